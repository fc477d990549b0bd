"""A design survives JSON and numeric arrays, and pickle."""

import dataclasses
import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from jaxglmm.design import Errors, Response, build_design
from jaxglmm.exceptions import FormulaError, InputError
from jaxglmm.families.base import Family
from jaxglmm.linalg.prior import LevelPrior
from jaxglmm.storage.design import from_plain, to_plain


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 2, 30) for name in "yxzu"}
    labels = {
        "g": np.repeat(np.arange(10), 3),
        "visit": np.tile([1, 2, 5], 10),
        "grade": rng.integers(3, size=30),
    }
    return pd.DataFrame(numbers | labels)


def round_trip(design, encoder, **custom):
    plain, arrays = to_plain(design, encoder)
    assert all(array.dtype.kind in "biuf" for array in arrays.values())
    return from_plain(json.loads(json.dumps(plain, allow_nan=False)), arrays, **custom)


def assert_equal(left, right):
    if isinstance(left, pd.Index):
        pd.testing.assert_index_equal(left, right)
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, strict=True)
    elif isinstance(left, dict):
        assert_equal(tuple(left.items()), tuple(right.items()))
    elif isinstance(left, tuple):
        for pair in zip(left, right, strict=True):
            assert_equal(*pair)
    elif isinstance(left, LevelPrior):
        assert type(left) is type(right)
        assert_equal(left.saved(), right.saved())
    elif type(left).__module__.startswith(("jaxglmm.design", "jaxglmm.tables")):
        assert_equal(vars(left), vars(right))
    else:
        assert left == right


@pytest.mark.parametrize("restore", [round_trip, lambda *both: pickle.loads(pickle.dumps(both))])
def test_a_joint_design_comes_back_whole(table, restore):
    formula = (
        "y ~ poly(x, 2) + bs(z, df=4) + cr(u, df=3, constraints='center') + C(visit, Sum) + (scale(x) |s| g)"
    )
    raw = {"X": table[["x"]], "Z": np.eye(10)[table.g]}
    responses = {
        "first": Response(formula, table, errors=Errors("ar1", "g", "visit")),
        "second": Response(
            "grade ~ x + (1 |s| g) + (0 + C(visit) | g)", table, family="ordinal", link="probit"
        ),
        "third": Response("z ~ 1 + (1 | visit:grade)", table, params={"sigma": "~ center(x)"}, offset="u"),
        "fourth": Response.from_arrays(table.grade, **raw, family="binomial", trials=3),
    }
    design, encoder = build_design(responses, {"g": "ar1"}, {"effects": np.eye(10) + 1})
    loaded, decoder = restore(design, encoder)
    assert_equal(design, loaded)
    assert decoder.formulas == encoder.formulas
    for response in design.responses:
        assert_equal(
            decoder.locate(response.name, raw if response.name == "fourth" else table)[0],
            response.predictors,
        )
    alone = decoder.locate("first", table.iloc[[4]])[0]
    np.testing.assert_allclose(alone.X.values[0], design.responses[0].predictors.X.values[4])


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2],
        [2**70, 2**70 + 1],
        [0.1, 0.25],
        ["1", "é"],
        [False, True],
        [1, "a"],
        [(1, "a"), (2, "b")],
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        pd.date_range("2020", periods=2, tz="Europe/Berlin"),
        pd.to_timedelta([1, 2], unit="D"),
        pd.period_range("2020", periods=2, freq="Q"),
        pd.cut([1, 9], [0, 5, 10]),
        pd.array([1, 2], dtype="Int64"),
    ],
    ids=lambda labels: str(labels[1]),
)
def test_labels_keep_their_types(table, labels):
    values = pd.Series(labels).iloc[np.arange(30) % 2]
    table = table.assign(g=values.array).set_axis(pd.Index(values.array, name="id"))
    design, encoder = build_design({"y": Response("y ~ C(g) + (1 | g)", table)})
    loaded, decoder = round_trip(design, encoder)
    assert_equal(design, loaded)
    assert_equal(decoder.locate("y", table)[0], design.responses[0].predictors)


def test_a_custom_family_is_passed_back_in(table):
    squares = Family("squares", lambda y, eta: -((y - eta) ** 2))
    built = build_design({"y": Response("y ~ x", table, family=squares)})
    with pytest.raises(InputError, match="families="):
        round_trip(*built)
    loaded = round_trip(*built, families={"squares": squares})[0].responses[0].family
    assert loaded == built[0].responses[0].family and loaded.log_likelihood is squares.log_likelihood
    with pytest.raises(InputError, match="not the one"):
        round_trip(*built, families={"squares": dataclasses.replace(squares, link="log")})


def test_a_damaged_model_is_refused(table):
    plain, arrays = to_plain(*build_design({"y": Response("y ~ x + (1 | g)", table)}))
    key = plain["responses"][0]["memberships"][0]["levels"]
    for damaged in ({}, arrays | {key: arrays[key] + 1}, arrays | {key: arrays[key][:5]}):
        with pytest.raises(InputError, match="damaged"):
            from_plain(plain, damaged)
    plain["recipes"][0]["formula"] = "y ~ print(x) + (1 | g)"
    with pytest.raises(FormulaError, match="cannot call print"):
        from_plain(plain, arrays)


@pytest.mark.parametrize(
    ("family", "outcome", "options"),
    [
        ("negative_binomial", "grade", {}),
        ("binomial", "cbind(grade, 2 - grade)", {"link": "cloglog"}),
        ("student_t", "y", {"params": {"df": 4}}),
    ],
)
def test_built_in_families_are_rebuilt(table, family, outcome, options):
    built = build_design({"y": Response(f"{outcome} ~ x", table, family=family, **options)})
    assert_equal(built[0], round_trip(*built)[0])


def test_a_loaded_formula_means_what_it_meant_on_the_fitted_table(table):
    formula = "y ~ . - g - visit - grade - x + ns(x, 3) + sin(pi * z) + relevel(visit, '5')"
    design, encoder = build_design({"y": Response(f"{formula} + (1 | interaction(g, grade))", table)})
    loaded, decoder = round_trip(design, encoder)
    assert_equal(design, loaded)
    new = decoder.locate("y", table.assign(pi=0.0, other=1.0).iloc[[4]])[0]
    np.testing.assert_allclose(new.X.values[0], design.responses[0].predictors.X.values[4], atol=1e-14)


def test_each_subjects_own_times_are_kept_under_a_key_that_format_1_lacks(table):
    rng = np.random.default_rng(0)
    long = {"y": rng.normal(size=600), "g": np.arange(600) // 3, "visit": rng.uniform(size=600)}
    for data, has_times in ((long, True), (table, False)):
        built = build_design({"y": Response("y ~ 1", data, errors=Errors("ar1", "g", "visit"))})
        assert ("times" in to_plain(*built)[0]["responses"][0]["errors"]) == has_times
        assert_equal(built[0], round_trip(*built)[0])
