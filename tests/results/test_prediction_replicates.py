"""The data sets that a parametric bootstrap refits: frequency weights and censoring."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxglmm as jg
from jaxglmm.results.prediction.simulation import simulate_design


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(np.arange(12), 10), "x": rng.normal(size=120)})
    y = table.x + rng.normal(size=12)[table.g] + rng.normal(size=120)
    return table.assign(y=y, w=rng.integers(1, 4, 120)).sample(frac=1, random_state=0)


def test_a_replicate_has_the_same_rows_and_the_simulated_outcomes(table):
    fit = jg.fit("y ~ x + (1 | g)", table)
    (response,) = simulate_design(fit._record, np.random.default_rng(1)).responses
    assert response.predictors is fit._record.design.responses[0].predictors
    assert_array_equal(response.y, fit.simulate(seed=1)[0])
    reference = weakref.ref(fit)
    del fit
    gc.collect()
    assert reference() is None


def test_a_weighted_row_becomes_independent_rows(table):
    weighted = jg.fit("y ~ x + (1 | g)", table, weights="w")
    repeated = jg.fit("y ~ x + (1 | g)", table.loc[table.index.repeat(table.w)])
    found, expected = (
        simulate_design(fit._record, np.random.default_rng(1)).responses[0] for fit in (weighted, repeated)
    )
    assert found.predictors.index.equals(expected.predictors.index)
    assert (found.weights == 1).all()
    assert_allclose(found.y, expected.y, atol=1e-4)
    assert weighted.simulate().index.equals(table.index)


@pytest.mark.parametrize(("factor", "message"), [(0.5, "whole numbers"), (1e6, "can be simulated")])
def test_weights_that_cannot_be_rows_are_refused(table, factor, message):
    fit = jg.fit("y ~ x + (1 | g)", table.assign(w=factor * table.w), weights="w")
    with pytest.raises(jg.InputError, match=message):
        simulate_design(fit._record, np.random.default_rng(1))


@pytest.mark.slow
def test_censored_rows_are_bounds_and_not_outcomes(table):
    censored = table.assign(y=table.y.clip(-1, 1), censored=np.sign(table.y) * (table.y.abs() > 1))
    fit = jg.fit("y ~ x", censored, family="censored_normal")
    assert fit.residuals().isna().equals(censored.censored != 0)
    residuals, sigma = fit.residuals("quantile"), fit.family_params["sigma"]
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert 0.85 < residuals.std() < 1.15
    observed = censored.censored == 0
    assert_allclose(residuals[observed], ((censored.y - fit.fitted()) / sigma)[observed], atol=0.3)
    with pytest.raises(jg.InputError, match="'censored'"):
        simulate_design(fit._record, np.random.default_rng(1))
