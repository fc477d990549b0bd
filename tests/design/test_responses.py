"""Tables as people have them: types, gaps, outcomes and fixed effects."""

import numpy as np
import pandas as pd
import pytest

from jaxglmm.design import Errors, Response, build_design
from jaxglmm.exceptions import DataWarning, InputError
from tests.design.examples import arrays, assert_same, small_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    return small_table()


def test_one_mask_covers_every_column_used(table):
    table = table.assign(t=2.0, unused=np.nan).sample(frac=1, random_state=1).astype({"g": float})
    for row, name in enumerate(["y", "x", "g", "w", "t"]):
        table.loc[row, name] = np.nan
    formula = "y ~ scale(x) + offset(log(t)) + (1 | g)"
    got, kept = arrays(formula, table, weights="w"), table[table.index > 4]
    assert_same(got, arrays(formula, kept, weights="w"))
    assert got.n_dropped == 5
    assert got.predictors.index.equals(kept.index)


@pytest.mark.parametrize("as_dict", [False, True])
def test_later_changes_to_the_table_do_not_reach_the_model(table, as_dict):
    original = table.copy()
    data = {name: values.to_numpy(copy=True) for name, values in table.items()} if as_dict else table
    response = Response("y ~ x", data)
    for name in ("x", "g"):
        if as_dict:
            data[name][:] = 0
        else:
            data.loc[:, name] = 0
    design, encoder = build_design({"y": response})
    np.testing.assert_array_equal(design.responses[0].predictors.X.values[:, 1], original.x)
    pd.testing.assert_series_equal(encoder.column("y", "g"), original.g)


def test_weights_are_frequencies(table):
    table.loc[[0, 1], "w"] = [3, 0]
    table.loc[8, "n"] = 0
    formula = "count ~ scale(x) + poly(y, 2)"
    weighted = arrays(formula, table, family="binomial", trials="n", weights="w")
    repeated = arrays(formula, table.loc[[0, 0, 0, *range(2, 24)]].drop(8), family="binomial", trials="n")
    assert list(weighted.predictors.index) == [0, *range(2, 8), *range(9, 24)]
    assert weighted.weights[0] == 3
    np.testing.assert_allclose(weighted.predictors.X.values, repeated.predictors.X.values[2:])


def test_cbind_is_successes_and_failures(table):
    got = arrays("cbind(count, n - count) ~ x", table, family="binomial")
    np.testing.assert_array_equal(got.y, table["count"])
    np.testing.assert_array_equal(got.predictors.columns["trials"], table.n)


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        ((0, 1), int),
        ((False, True), bool),
        ((False, True), "boolean"),
        ((False, True), object),
        (("no", "yes"), object),
        (("no", "Yes"), object),
        (("false", "true"), "string"),
        (("well", "ill"), pd.CategoricalDtype(["unused", "well", "ill"])),
    ],
)
def test_binary_outcomes(table, labels, dtype):
    got = arrays(
        "z ~ x", table.assign(z=table.won.map(dict(enumerate(labels))).astype(dtype)), family="binomial"
    )
    np.testing.assert_array_equal(got.y, table.won)
    assert repr(got.outcome_labels) == repr(labels)


def test_ordinal_outcomes_follow_a_stated_order(table):
    table["grade"] = pd.Categorical(table.arm, ["c", "unused", "a", "b"], ordered=True)
    got = arrays("grade ~ 0 + C(won)", table, family="ordinal")
    assert got.outcome_labels == ("c", "a", "b")
    assert list(got.y[:3]) == [2, 0, 1]
    assert got.predictors.X.names == ("C(won)[T.1]",)
    assert got.family.parameters[0].shape == (2,)
    text = arrays("visit ~ x", table.astype({"visit": str}), family="ordinal")
    assert text.outcome_labels == ("1", "2", "5", "10")


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ cuont", None, {}, "no column 'cuont'. Did you mean 'count'"),
        ("y ~ x", ("x", "1,5"), {}, "'x' holds numbers stored as text, such as '1,5'"),
        ("y ~ x", ("x", "n/a"), {}, "'x' holds numbers stored as text, such as 'n/a'"),
        ("y ~ x", ("y", "3 "), {}, "'y' must hold numbers"),
        ("y ~ x", ("x", np.inf), {}, "'x' must be finite, but row 3"),
        ("y ~ x", ("y", np.inf), {}, "'y' must be finite, but row 3"),
        ("y ~ log(count)", None, {}, r"'log\(count\)' must be finite, but row 0"),
        ("y ~ I(log(w) > 0)", ("w", -1), {}, "must be finite, but row 3"),
        ("y ~ x", ("w", -1), {"weights": "w"}, "'w' are frequencies.*row 3 has -1"),
        ("count ~ x", None, {"family": "binomial"}, "'count', but row 1 has 2.*trials="),
        ("count ~ x", ("n", 2), {"family": "binomial", "trials": "n"}, "'count', but row 3 has 4"),
        ("count ~ x", ("n", 0), {"family": "binomial", "trials": "n"}, "'count', but row 3 has 4"),
        ("count ~ x", ("n", 6.5), {"family": "binomial", "trials": "n"}, "'n', but row 3 has 6.5"),
        ("count ~ x", ("count", -1), {"family": "poisson"}, "'count', but row 3 has -1"),
        ("count ~ x", ("count", 2.5), {"family": "poisson"}, "'count', but row 3 has 2.5"),
        ("count ~ x", None, {"family": "gamma"}, "'count', but row 0 has 0"),
        ("count ~ x", None, {"family": "poisson", "trials": "n"}, "takes no trials"),
        ("arm ~ x", None, {"family": "binomial"}, "3 labels"),
        ("arm ~ x", None, {"family": "ordinal"}, "no stated order"),
        ("n ~ x", None, {}, "constant"),
        ("y ~ C(n)", None, {}, "one level"),
        ("y ~ (1 | n)", None, {}, "only one level"),
        ("x ~ (1 | y)", None, {}, "one row .* for each level"),
        ("y ~ x + offset(x)", None, {"offset": "x"}, "Give it once"),
        ("y ~ x", None, {"weights": np.ones(24)}, "name of a column"),
        ("y ~ x", None, {"params": {"sigma": -1}}, "above 0"),
        ("y ~ x", None, {"params": {"sigam": 1}}, "Did you mean 'sigma'"),
        ("y ~ x", ("w", 0), {"columns": {"precision": "w"}}, "positive.*row 3"),
    ],
)
def test_bad_input_is_named(table, formula, change, options, message):
    if change:
        table = table.astype({change[0]: object})
        table.loc[3, change[0]] = change[1]
    with pytest.raises(InputError, match=message):
        arrays(formula, table, **options)


def test_no_rows(table):
    with pytest.raises(InputError, match="no rows"):
        arrays("y ~ x", table.iloc[:0])
    with pytest.raises(InputError, match=r"Every row lacks.*'x'"):
        arrays("y ~ x", table.assign(x=None))


def test_a_fixed_level_with_one_outcome_gets_a_warning_and_a_random_one_does_not(table):
    with pytest.warns(DataWarning, match=r"'C\(g\)'.*only successes"):
        arrays("won ~ C(g)", table, family="binomial")
    with pytest.warns(DataWarning, match=r"'arm'.*'c' has only zero counts"):
        arrays("count ~ arm", table.assign(count=table["count"] * (table.arm != "c")), family="poisson")
    assert arrays("won ~ (1 | g)", table, family="binomial").n_dropped == 0


@pytest.mark.parametrize("scale", [1e-200, 1e-6, 1, 1e9])
def test_aliasing_does_not_depend_on_scale(table, scale):
    table = table.assign(x=table.x * scale, x2=2 * table.x, year=np.arange(1995, 2019))
    with pytest.warns(DataWarning, match="aliased columns 'x2'"):
        got = arrays("y ~ x + x2 + year + I(year^2)", table)
    assert got.predictors.X.names == ("Intercept", "x", "year", "I(year ** 2)")


def test_an_empty_cell_is_dropped_in_new_data_too(table):
    kept = table[(table.arm != "c") | (table.won == 0)]
    with pytest.warns(DataWarning, match="aliased"):
        design, encoder = build_design({"y": Response("y ~ arm * C(won)", kept)})
    assert design.responses[0].aliased == ("arm[T.c]:C(won)[T.1]",)
    assert encoder.locate("y", table)[0].X.names == design.responses[0].predictors.X.names


def test_parameters_are_held_or_get_a_formula(table):
    held = arrays("x ~ (1 | y)", table, params={"sigma": 2}, columns={"precision": "visit"})
    assert held.family.parameters == ()
    np.testing.assert_array_equal(held.predictors.columns["sigma"], 2)
    np.testing.assert_array_equal(held.predictors.columns["precision"], table.visit)
    modelled = arrays("y ~ x", table, params={"sigma": "~ arm"})
    assert modelled.predictors.parameter_designs["sigma"].names == ("Intercept", "arm[T.b]", "arm[T.c]")


@pytest.mark.parametrize("dtype", [int, str])
def test_visits_lie_at_their_values(table, dtype):
    table = table.sample(frac=1, random_state=0)
    got = arrays("y ~ x", table.astype({"visit": dtype}), errors=Errors("ar1", "g", "visit"))
    assert got.errors.visit_labels == ("1", "2", "5", "10")
    np.testing.assert_array_equal(got.errors.positions[got.errors.visits], table.visit)
    np.testing.assert_array_equal(got.errors.subjects, table.g // 10 - 1)
    assert got.family.parameters == ()


def test_visits_by_category_keep_their_gaps(table):
    names = table.visit.map({1: "start", 2: "early", 5: "late", 10: "end"})
    table["visit"] = pd.Categorical(names, ["start", "early", "middle", "late", "end"])
    assert list(arrays("y ~ x", table, errors=Errors("ar1", "g", "visit")).errors.positions) == [0, 1, 3, 4]
    with pytest.raises(InputError, match="no stated order"):
        arrays("y ~ x", table.assign(visit=names), errors=Errors("ar1", "g", "visit"))


def test_errors_refuse_what_they_cannot_mean(table):
    assert list(arrays("y ~ x", table, errors=Errors("compound_symmetry", "g")).errors.visits[:5]) == [
        0,
        1,
        2,
        3,
        0,
    ]
    with pytest.raises(InputError, match="need visit="):
        Errors("ar1", "g")
    errors = Errors("ar1", "g", "visit")
    with pytest.raises(InputError, match="g 40 has visit 1 twice"):
        arrays("y ~ x", table.replace({"visit": {2: 1}}), errors=errors)
    with pytest.raises(InputError, match="0 or 1"):
        arrays("y ~ x", table, errors=errors, weights="n")
    with pytest.raises(InputError, match="normal family"):
        arrays("count ~ x", table, errors=errors, family="poisson")
    with pytest.raises(InputError, match="fixed terms and offsets only"):
        arrays("y ~ x", table, errors=errors, params={"sigma": "~ (1 | g)"})


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("visit ~ x", "weibull", "censored"),
        ("y ~ x", "normal", "Precision"),
        ("won ~ x", "binomial", "trials"),
    ],
)
def test_an_unused_column_named_like_an_optional_one_gets_a_warning(table, formula, family, name):
    table[name] = 1
    with pytest.warns(DataWarning, match=f"columns={{'{name.lower()}': '{name}'}}"):
        assert arrays(formula, table, family=family).predictors.columns == {}
    assert list(arrays(formula, table, family=family, columns={name.lower(): "w"}).predictors.columns) == [
        name.lower()
    ]
    assert arrays(formula, table, family=family, weights=name).predictors.columns == {}
    assert arrays(f"{formula} + 0 + {name}", table, family=family).predictors.columns == {}
