"""Quadrature and expectation propagation against integrals that SciPy can do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxglmm as jg

pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")


def simulate(levels, rows, sd, seed=0):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(levels), rows), rng.normal(size=levels * rows)
    effects = sd * rng.normal(size=(2, levels))
    return rng, pd.DataFrame({"g": g, "x": x, "b": effects[0][g], "slope": 0.6 * effects[1][g]})


def test_quadrature_with_slopes_matches_a_fine_grid():
    rng, data = simulate(16, 20, 1.2)
    data["y"] = rng.random(len(data)) < special.expit(data.b + (0.5 + data.slope) * data.x)
    fit = jg.fit("y ~ x + (1 + x | g)", data, family="binomial", method="quadrature")
    axis = np.linspace(-8, 8, 161)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    b = grid @ np.linalg.cholesky(fit.covariance["g"].to_numpy() + 1e-14 * np.eye(2)).T
    loglik = 0.0
    for level, rows in data.groupby("g"):
        eta = (b + fit.coef.to_numpy()) @ np.array([np.ones(len(rows)), rows.x])
        mass = (
            np.exp(special.log_expit(eta * (2 * rows.y.to_numpy() - 1)).sum(1))
            * stats.norm.pdf(grid).prod(1)
            / 100
        )
        loglik += np.log(mass.sum())
        mean = mass @ b / mass.sum()
        assert_allclose(fit.effects["g"].loc[level], mean, atol=1e-3)
        assert_allclose(
            fit.effect_se["g"].loc[level], np.sqrt(mass @ (b - mean) ** 2 / mass.sum()), atol=1e-3
        )
    assert fit.loglik == pytest.approx(loglik, abs=5e-4) and fit.loglik_method == "quadrature"


@pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
@pytest.mark.parametrize("log_mean", [0.5, 14.0], ids=["small counts", "counts of a million"])
def test_ep_is_exact_with_one_row_a_level(log_mean):
    rng, data = simulate(32, 1, 1.0)
    data["y"] = rng.poisson(np.exp(log_mean + data.b))
    fit = jg.fit("y ~ 1 + (1 | g)", data, family="poisson", method="ep")
    sd = np.sqrt(fit.covariance["g"].iloc[0, 0])

    def marginal(y):
        eta = np.log(y + 0.5) + np.linspace(-12, 12, 4001) / np.sqrt(y + 0.5)
        return integrate.trapezoid(
            stats.poisson.pmf(y, np.exp(eta)) * stats.norm.pdf(eta, fit.coef.iloc[0], sd), eta
        )

    assert fit.converged and fit.loglik == pytest.approx(np.log(data.y.map(marginal)).sum(), abs=1e-4)


def test_ep_copes_with_negative_site_precisions():
    rng, data = simulate(30, 8, 1.0)
    data["y"] = data.b + 0.5 * data.x + rng.standard_t(2.5, len(data))
    model = jg.Model({"y": jg.Response("y ~ x + (1 | g)", data, family="student_t")})
    ep, exact = model.fit("ep"), model.fit("quadrature")
    residuals = (data.y - ep.fitted()) / ep.family_params["sigma"]
    assert (residuals**2 > ep.family_params["df"]).sum() > 10  # where the log-likelihood is convex
    assert ep.converged and ep.loglik == pytest.approx(exact.loglik, abs=0.1)
    assert_allclose(ep.covariance["g"], exact.covariance["g"], rtol=0.02)
    assert_allclose(ep.family_params, exact.family_params, rtol=0.02)


def test_ep_says_when_its_sweeps_do_not_settle(monkeypatch):
    monkeypatch.setattr("jaxglmm.marginal.methods.ep.SWEEPS", 1)
    rng, data = simulate(30, 4, 1.5)
    data["y"] = rng.poisson(np.exp(data.b))
    with pytest.warns(jg.ConvergenceWarning, match="E step of ep does not settle"):
        fit = jg.fit("y ~ 1 + (1 | g)", data, family="poisson", method="ep")
    assert not fit.converged and fit.loglik_method == "laplace"


def test_quadrature_refuses_a_crossed_design():
    rng, data = simulate(10, 6, 1.0)
    data = data.assign(y=rng.poisson(2.0, 60), item=np.arange(60) % 6)
    with pytest.raises(jg.InputError, match=r"link 16 effects of 'g' and 'item'.*method='ep'"):
        jg.fit("y ~ 1 + (1 | g) + (1 | item)", data, family="poisson", method="quadrature")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["first_order", "corrected_mean", "fully_exponential", "laplace"])
def test_pairs_of_binary_rows_get_advice(method, seed):
    rng, data = simulate(40, 2, 3.0, seed)
    data["y"] = rng.random(80) < special.expit(data.b)
    with pytest.warns((jg.ApproximationWarning, jg.ConvergenceWarning), match="method='quadrature'"):
        jg.fit("y ~ 1 + (1 | g)", data, family="binomial", method=method)
