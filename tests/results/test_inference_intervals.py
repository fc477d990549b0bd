"""Wald and profile intervals, against lme4 1.1, closed forms and dense likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxglmm as jg

LIMITS = ["lower", "upper"]
SLOPES = "Reaction ~ Days + (Days | Subject)"
CORRELATION = "Subject: cor(Intercept, Days)"
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def boundary(r_data):
    return jg.fit("Yield ~ 1 + (1 | Batch)", r_data("lme4", "Dyestuff2"))


def dense_maximum(y, X, covariance, start):
    """The normal log-likelihood, maximised over beta and the arguments of `covariance`."""

    def deviance(free):
        root = np.linalg.cholesky(covariance(*free))
        white_X, white_y = np.linalg.solve(root, X), np.linalg.solve(root, y)
        residuals = white_y - white_X @ np.linalg.lstsq(white_X, white_y)[0]
        return residuals @ residuals + 2 * np.log(np.diag(root)).sum() + len(y) * np.log(2 * np.pi)

    return -0.5 * optimize.minimize(deviance, start, method="Nelder-Mead", options={"fatol": 1e-7}).fun


def test_wald_intervals_are_symmetric_on_the_scale_of_each_range(slopes):
    table = slopes.confint()
    assert_allclose(table.loc["Days", LIMITS].tolist(), 10.467286 + Z * 1.5022368 * np.array([-1, 1]), 1e-5)
    sd, se = slopes.variance_components.loc["Subject", "sd(Days)"]
    assert_allclose(table.loc["Subject: sd(Days)", LIMITS].tolist(), sd * np.exp([-Z * se / sd, Z * se / sd]))
    r, se = slopes.variance_components.loc["Subject", "cor(Intercept, Days)"]
    fisher = np.arctanh(r) + np.array([-Z, Z]) * se / (1 - r**2)
    assert_allclose(table.loc[CORRELATION, LIMITS].tolist(), np.tanh(fisher))


def test_an_estimate_on_a_boundary_has_no_wald_interval(boundary):
    row = boundary.confint().loc["Batch: sd(Intercept)"]
    assert row[LIMITS].isna().all() and "boundary" in row["note"]


def test_sleepstudy_profile_intervals_match_lme4(slopes):
    expected = [
        [237.68069, 265.12952],
        [7.358652, 13.575920],
        [22.898257, 28.857999],
        [14.381385, 37.716055],
        [3.801177, 8.753392],
        [-0.481493, 0.685019],
    ]
    assert_allclose(slopes.confint(method="profile")[LIMITS], expected, rtol=1e-4)


def test_cbpp_is_refitted_by_laplace_and_matches_lme4(r_data):
    fit = jg.fit(
        "incidence ~ C(period) + (1 | herd)", r_data("lme4", "cbpp"), family="binomial", trials="size"
    )
    with pytest.warns(UserWarning, match="refitted by laplace in place of fully_exponential"):
        table = fit.confint(method="profile")
    expected = [  # with tolPwrss = 1e-13
        [-1.901156, -0.947795],
        [-1.616679, -0.407840],
        [-1.800918, -0.511610],
        [-2.500601, -0.800831],
        [0.346094, 1.099882],
    ]
    assert_allclose(table[LIMITS], expected, atol=1e-3)
    assert "laplace" in table.attrs["notes"][0]


def test_profile_intervals_end_on_a_boundary_as_lme4s_do(boundary, sleep):
    table = boundary.confint(method="profile", parameters=["Batch: sd(Intercept)", "sigma"])
    assert_allclose(table[LIMITS], [[0.0, 2.084043], [2.892831, 4.815833]], rtol=2e-4)
    row = jg.fit(SLOPES, sleep.iloc[:80]).confint(method="profile", parameters=CORRELATION).iloc[0]
    assert row["lower"] == pytest.approx(-0.573774, abs=2e-4)
    assert row["upper"] == 1.0 and "upper limit is the end" in row["note"]


def test_any_correlation_fits_when_a_variance_may_be_zero(sleep):
    noise = np.random.default_rng(1).normal(size=len(sleep))
    fit = jg.fit(SLOPES, sleep.assign(Reaction=noise + sleep["Subject"] % 5))
    table = fit.confint(method="profile", parameters=["Subject: sd(Days)", CORRELATION])
    assert table["lower"].tolist() == [0.0, -1.0] and table["upper"].iloc[1] == 1.0


def test_a_profile_is_the_dense_likelihood_maximised_over_the_rest(slopes, sleep):
    curve = slopes.profile(CORRELATION)
    assert list(curve.columns) == ["parameter", "value", "loglik", "zeta"]
    assert curve["zeta"].is_monotonic_increasing
    assert curve["zeta"].iloc[0] <= -3 and curve["value"].iloc[-1] == 1.0  # it ends at 3, or on the boundary
    X = np.column_stack([np.ones(len(sleep)), sleep["Days"]])
    same = np.equal.outer(*[sleep["Subject"].to_numpy()] * 2)
    point = curve.iloc[1]

    def covariance(a, b, sigma):
        G = np.outer([a, b], [a, b]) * [[1, point["value"]], [point["value"], 1]]
        return same * (X @ G @ X.T) + sigma**2 * np.eye(len(X))

    best = dense_maximum(sleep["Reaction"], X, covariance, [25, 6, 25])
    assert point["loglik"] == pytest.approx(best, abs=1e-4)


def test_a_reml_fit_is_profiled_by_maximum_likelihood(sleep):
    with pytest.warns(UserWarning, match="maximum likelihood in place of REML"):
        table = jg.fit(SLOPES, sleep, reml=True).confint(method="profile", parameters="Subject: sd(Days)")
    assert_allclose(table[LIMITS], [[3.801177, 8.753392]], rtol=1e-4)


def test_bad_arguments_are_refused(slopes, sleep):
    with pytest.raises(jg.InputError, match="Did you mean 'Days'"):
        slopes.confint(parameters=["days"])
    with pytest.raises(jg.InputError, match="between 0 and 1"):
        slopes.confint(95)
    with pytest.raises(jg.InputError, match="'wald' or 'profile'"):
        slopes.confint(method="boot")
    with pytest.raises(jg.InputError, match="standard_errors=True"):
        jg.fit(SLOPES, sleep, standard_errors=False).confint()


@pytest.mark.slow
def test_the_profile_of_an_error_correlation_is_the_dense_one(sleep):
    fit = jg.fit("Reaction ~ Days", sleep, errors=jg.Errors("ar1", subject="Subject", visit="Days"))
    X = np.column_stack([np.ones(len(sleep)), sleep["Days"]])
    same = np.equal.outer(*[sleep["Subject"].to_numpy()] * 2)
    lags = np.abs(np.subtract.outer(X[:, 1], X[:, 1]))
    for rho in fit.confint(method="profile", parameters="Residual: rho").iloc[0][LIMITS]:
        best = dense_maximum(sleep["Reaction"], X, lambda sd, rho=rho: sd**2 * same * rho**lags, [45])
        assert 2 * (fit.loglik - best) == pytest.approx(Z**2, abs=2e-3)


@pytest.mark.slow
def test_a_dispersion_that_may_be_infinite_has_an_open_interval():
    y = np.random.default_rng(3).poisson(4.0, 200)
    fit = jg.fit("y ~ 1", pd.DataFrame({"y": y}), family="negative_binomial")
    row = fit.confint(method="profile").iloc[1]
    at_lower = stats.nbinom.logpmf(y, row["lower"], row["lower"] / (row["lower"] + y.mean())).sum()
    assert row["upper"] == np.inf
    assert 2 * (fit.loglik - at_lower) == pytest.approx(Z**2, abs=2e-3)


def test_a_profile_leaves_the_singular_matrix_at_which_it_starts(sleep):
    rng, subject = np.random.default_rng(9), np.arange(180) // 10
    effects, X = rng.normal(size=(18, 2)) * [1, 0.05], np.column_stack([np.ones(180), sleep["Days"]])
    y = rng.normal(size=180) + (effects[subject] * X).sum(1)
    fit = jg.fit(SLOPES, sleep.assign(Reaction=y))
    upper = fit.confint(method="profile", parameters="Subject: sd(Days)")["upper"].item()

    def covariance(a, angle, sigma):
        G = np.outer([a, upper], [a, upper]) * [[1, np.sin(angle)], [np.sin(angle), 1]]
        return np.equal.outer(subject, subject) * (X @ G @ X.T) + sigma**2 * np.eye(180)

    assert fit.at_boundary
    assert 2 * (fit.loglik - dense_maximum(y, X, covariance, [1, -0.3, 1])) == pytest.approx(Z**2, abs=3e-3)
