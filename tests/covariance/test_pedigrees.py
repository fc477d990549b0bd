"""Pedigrees against the tabular method, and fits with them against the dense matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from jaxglmm.covariance.fields import pedigree as algebra
from tests.pedigrees import random_parents, random_pedigree, tabular


def as_table(parents, rng):
    names = np.array([f"id{place}" for place in range(len(parents))] + [None], dtype=object)
    table = pd.DataFrame({"animal": names[:-1], "sire": names[parents[:, 0]], "dam": names[parents[:, 1]]})
    return table.iloc[rng.permutation(len(table))], names[:-1]


@pytest.mark.parametrize("cells", [0, 1e9], ids=["by ancestors", "by columns"])
def test_the_algebra_matches_the_tabular_method(cells, monkeypatch):
    monkeypatch.setattr(algebra, "_CELLS_AN_ANCESTOR", cells)
    monkeypatch.setattr(algebra, "_AT_ONCE", 500)
    rng = np.random.default_rng(0)
    pedigree = random_pedigree(rng, 300, window=15)
    K, identity = tabular(pedigree.parents), np.eye(300)
    assert K.diagonal().max() > 1.5
    assert_allclose(1 + pedigree.inbreeding, K.diagonal())
    assert_allclose(pedigree.precision(300).matrix @ K, identity, atol=1e-10)
    assert_allclose(pedigree.times(identity), K, atol=1e-12)
    assert_allclose((root := pedigree.draw(identity)) @ root.T, K, atol=1e-12)
    first, second = rng.integers(0, 300, (2, 40, 3))
    assert_allclose(pedigree.covariances(first, second[:, :1]), K[first, second[:, :1]], atol=1e-12)


def test_mrodes_example():
    """Mrode, Linear Models for the Prediction of Animal Breeding Values, Example 2.1."""
    table = {"calf": [6, 3, 5, 4], "sire": [5, 1, 4, 1], "dam": [2, 2, 3, np.nan]}
    inbreeding = jg.covariance.pedigree(table).inbreeding
    assert inbreeding.sort_index().to_dict() == {1: 0, 2: 0, 3: 0, 4: 0, 5: 0.125, 6: 0.125}


@pytest.mark.parametrize("unknown", [None, "", " ", "0", "NA", ".", "*"])
def test_marks_of_an_unknown_parent(unknown):
    table = {"id": ["a", "b", "c"], "sire": [unknown, unknown, "a"], "dam": [unknown, unknown, "b"]}
    assert jg.covariance.pedigree(table).inbreeding.to_dict() == {"a": 0, "b": 0, "c": 0}


def test_zero_is_an_animal_if_it_has_a_row():
    table = {"id": [0, 1, 2], "sire": [None, 0, 0], "dam": [None, None, 1]}
    assert jg.covariance.pedigree(table).inbreeding.tolist() == [0, 0, 0.25]
    assert (
        len(jg.covariance.pedigree({"id": ["a", "b"], "sire": [0, 0], "dam": [np.nan] * 2}).inbreeding) == 2
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ((["a", "b", "a"], [None] * 3, [None] * 3), "repeats 'a'"),
        ((["a", "b"], ["a", None], [None] * 2), "'a' is its own parent"),
        (
            (["x", "a", "b", "c"], ["a", "c", "a", None], [None, None, None, "b"]),
            "'a' is its own ancestor, through 'c', 'b'",
        ),
        ((["a", None], [None] * 2, [None] * 2), "row 1 has no 'id'"),
        (([1, 2], [999, 999], [999, 1]), "999 is both a 'sire' and a 'dam'"),
        ((["07", "007", "8"], [None, None, 7], [None] * 3), "7 could be '07' or '007'"),
        (([2**60, 2**60 + 1, 3], [np.nan, np.nan, 2.0**60], [None] * 3), "too long to be exact.*dtype=str"),
        ((["a"], ["b"]), "first three columns"),
        ((range(1, 1200), range(1199), [0] * 1199), "more than 1,000 generations"),
    ],
)
def test_bad_pedigrees_are_refused_by_name(columns, message):
    with pytest.raises(jg.InputError, match=message):
        jg.covariance.pedigree(dict(zip(["id", "sire", "dam"], map(list, columns), strict=False)))


@pytest.fixture(scope="module")
def herd():
    rng = np.random.default_rng(1)
    parents = random_parents(rng, 400, window=120)
    (table, names), K = as_table(parents, rng), tabular(parents)
    effects = np.linalg.cholesky(K) @ rng.normal(size=(400, 2))
    animal = rng.choice(np.flatnonzero(parents[:, 1] >= 0), 900)
    data = pd.DataFrame(
        {"animal": names[animal], "dam": names[parents[animal, 1]], "x": rng.normal(size=900)}
    )
    data["y"] = data.x + effects[animal, 0] + 0.7 * effects[parents[animal, 1], 1] + rng.normal(size=900)
    return data, table, pd.DataFrame(K, names, names)


MATERNAL = "y ~ x + (1 |animal| animal) + (1 |animal| dam)"


@pytest.fixture(scope="module")
def dense(herd):
    return jg.fit(MATERNAL, herd[0], level_covariance={"animal": herd[2]}, reml=True)


@pytest.mark.parametrize(
    ("solver", "close"), [("direct", 1e-5), pytest.param("iterative", 0.03, marks=pytest.mark.slow)]
)
def test_a_fit_and_all_that_follows_match_the_dense_matrix(herd, dense, solver, close, tmp_path):
    data, table, K = herd
    fit = jg.fit(
        MATERNAL, data, level_covariance={"animal": jg.covariance.pedigree(table)}, reml=True, solver=solver
    )
    fit.save(tmp_path / "fit")
    ours, theirs = fit.variance_components, dense.variance_components
    assert np.all(abs(ours.estimate - theirs.estimate) < 2 * close * theirs.se)
    assert_allclose(fit.loglik, dense.loglik, atol=1e-6 + 4 * fit.details.get("loglik_error", 0))
    assert_allclose(fit.effects["animal"].loc[K.index], dense.effects["animal"], atol=close)
    for each in (fit, jg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        for effects in ("fitted", "average"):
            given = {"data": data[:20], "effects": effects, "interval": 0.9}
            assert_allclose(each.predict(**given), dense.predict(**given), atol=close)
    variances = fit.simulate(2000, seed=0).var(axis=1)
    assert_allclose(variances, dense.simulate(2000, seed=1).var(axis=1), rtol=0.25)


def test_models_with_a_pedigree_are_compared(herd):
    data, known = herd[0], {"animal": jg.covariance.pedigree(herd[1])}
    fits = [jg.fit(formula, data, level_covariance=known) for formula in ("y ~ x + (1 | animal)", MATERNAL)]
    assert jg.compare(*fits).df.iloc[1] == 2


def test_a_table_of_parents_is_not_taken_for_a_matrix(herd):
    with pytest.raises(jg.InputError, match=r"jaxglmm\.covariance\.pedigree"):
        jg.fit("y ~ (1 | animal)", herd[0], level_covariance={"animal": herd[1]})
    with pytest.raises(jg.InputError, match="lacks the levels"):
        jg.fit("y ~ (1 | animal)", herd[0], level_covariance={"animal": jg.covariance.pedigree(herd[1][:5])})
