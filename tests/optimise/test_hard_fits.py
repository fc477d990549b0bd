"""Small simulated models that are hard to fit. Expected values are glmmTMB 1.1.5's and lme4 1.1-31's."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxglmm as jg
from benchmarks.stress import run
from benchmarks.stress_models import make_case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")]


@pytest.mark.parametrize("seed, loglik", [(961, -28.597943), (318, -80.218545)])
def test_a_boundary_maximum_does_not_hide_a_higher_one(seed, loglik):
    fit = make_case(seed).model().fit("laplace")
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize("seed, loglik", [(1090, -47.051495), (1270, -147.039055)])
def test_zero_inflation_does_not_end_below_the_peer(seed, loglik):
    fit = make_case(seed).model().fit("laplace")
    assert fit.converged and fit.loglik > loglik - 1e-4


def test_the_mode_is_found_afresh_when_outcomes_span_nine_decades():
    model = make_case(1393).model()
    again = model.fit("laplace", start=model.fit("laplace"))
    assert again.converged and again.loglik == pytest.approx(-8600.284146, abs=1e-4)
    with jax.enable_x64(True):
        functional = jg.functional.Functional(again)
        assert float(functional.loglik(functional.params)) == pytest.approx(-8600.284146, abs=1e-4)


@pytest.mark.parametrize("seed", [202, 404])
def test_a_singular_matrix_with_a_tiny_first_variance_is_reached_directly(seed):
    record = run(make_case(seed))
    assert record["ending"] == "converged on a boundary" and record["iterations"] < 25


def test_ep_goes_on_from_a_fit_with_wide_marginals():
    assert run(make_case(768))["ending"] == "converged"


def slopes_of_low_rank(seed):
    """Five effects a level, of rank two, with the second a multiple of the first."""
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(60), 14)
    Z, loadings = np.c_[np.ones(840), rng.normal(size=(840, 4))], 0.5 * rng.normal(size=(5, 2))
    loadings[1] = 0.8 * loadings[0]
    y = (Z * (rng.normal(size=(60, 2)) @ loadings.T)[level]).sum(1) + rng.normal(size=840)
    return pd.DataFrame(Z[:, 1:], columns=list("abcd")).assign(y=y, level=level)


@pytest.mark.parametrize("covariance", ["unstructured", jg.covariance.reduced_rank(3)])
@pytest.mark.parametrize("seed, loglik, variance", [(5, -1312.19985, 1.089257), (8, -1314.13474, 1.768864)])
def test_a_small_inner_pivot_does_not_slow_the_fit(seed, loglik, variance, covariance):
    response = jg.Response("y ~ a + (1 + a + b + c + d | level)", slopes_of_low_rank(seed))
    model = jg.Model({"y": response}, covariance={"level": covariance})
    fit = model.fit()
    assert fit.converged and len(fit.history) < 25
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert fit.covariance["level"].loc["d", "d"] == pytest.approx(variance, rel=1e-4)
    with jax.enable_x64(True):  # the estimates are back in the model's own basis
        again = jg.functional.Functional(model).loglik(jg.functional.Functional(fit).params)
    assert float(again) == pytest.approx(loglik, abs=1e-4)
