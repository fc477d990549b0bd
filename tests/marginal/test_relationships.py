"""Singular relationship matrices, and AR(1) errors at each subject's times, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import block_diag

import jaxglmm as jg


def generalised_least_squares(y, X, V):
    """The coefficients, their covariance and the maximised log-likelihood for this V."""
    vcov = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    beta = vcov @ X.T @ np.linalg.solve(V, y)
    return beta, vcov, stats.multivariate_normal(X @ beta, V).logpdf(y)


@pytest.fixture(scope="module")
def markers():
    """Sixty animals with 25 centred markers, so their relationship has rank 25."""
    rng = np.random.default_rng(2)
    W = rng.binomial(2, 0.4, (60, 25)).astype(float)
    W = (W - W.mean(0)) / 3
    data = pd.DataFrame({"g": np.tile(np.arange(60), 2), "x": rng.normal(size=120)})
    eta = 0.4 * data.x + (W @ rng.normal(0, 0.6, 25))[data.g]
    return data.assign(y=eta + rng.normal(size=120), count=rng.poisson(np.exp(eta))), W


@pytest.mark.parametrize("jitter", [0, 1e-12, 1e-8])
def test_a_singular_relationship_gives_the_dense_fit(markers, jitter):
    data, W = markers
    K, X = W @ W.T + jitter * np.eye(60), np.column_stack([np.ones(120), data.x])
    fit = jg.fit("y ~ x + (1 | g)", data, level_covariance={"g": pd.DataFrame(K)})

    def V(variances):
        return variances[0] * K[np.ix_(data.g, data.g)] + variances[1] * np.eye(120)

    best = optimize.minimize(lambda logs: -generalised_least_squares(data.y, X, V(np.exp(logs)))[2], [0, 0])
    variances = np.exp(best.x)
    beta, vcov, loglik = generalised_least_squares(data.y, X, V(variances))
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert_allclose(fit.vcov, vcov, rtol=1e-3, atol=1e-7)
    effects = variances[0] * K[:, data.g] @ np.linalg.solve(V(variances), data.y - X @ beta)
    assert_allclose(fit.effects["g"].iloc[:, 0], effects, atol=1e-4)
    assert fit.bootstrap(3).n_failed == 0


@pytest.mark.parametrize("method", ["laplace", "fully_exponential", "ep"])
def test_a_singular_relationship_is_a_regression_on_its_markers(markers, method):
    data, W = markers
    options = {"family": "poisson", "method": method}
    fit = jg.fit("count ~ x + (1 | g)", data, level_covariance={"g": pd.DataFrame(W @ W.T)}, **options)
    X = np.column_stack([np.ones(120), data.x])
    ridge = jg.Model({"count": jg.Response.from_arrays(data["count"], X, W[data.g], family="poisson")}).fit(
        method
    )
    assert fit.loglik == pytest.approx(ridge.loglik, abs=1e-5)
    assert_allclose([fit.coef, fit.se], [ridge.coef, ridge.se], rtol=1e-3)
    assert_allclose(fit.effects["g"], W @ ridge.effects["effects"], atol=1e-4)
    assert_allclose(fit.predict(interval=0.9), ridge.predict(interval=0.9), rtol=1e-3)


@pytest.mark.parametrize("as_dates", [False, True])
def test_ar1_at_each_subjects_own_times(as_dates, tmp_path):
    rng = np.random.default_rng(4)
    times = [np.sort(rng.uniform(0, 10, rng.integers(2, 8))) for _ in range(130)]
    lags = [np.abs(np.subtract.outer(at, at)) for at in times]
    y = np.concatenate([2 * np.linalg.cholesky(0.6**lag) @ rng.normal(size=len(lag)) for lag in lags])
    data = pd.DataFrame(
        {"s": np.repeat(np.arange(130), list(map(len, times))), "t": np.concatenate(times), "y": y}
    )
    data["when"] = pd.Timestamp("2020") + pd.to_timedelta(data.t, "D") if as_dates else data.t
    fit = jg.fit("y ~ t", data.sample(frac=1, random_state=0), errors=jg.Errors("ar1", "s", "when"))
    variance, rho = fit.variance_components.estimate["Residual"][["var", "rho"]]
    X = np.column_stack([np.ones(len(y)), data.t])

    def dense(variance, rho):
        return generalised_least_squares(y, X, variance * block_diag(*(rho**lag for lag in lags)))

    beta, vcov, loglik = dense(variance, rho)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert_allclose([fit.coef, fit.se], [beta, np.sqrt(np.diag(vcov))], rtol=1e-5)
    assert all(
        dense(variance * a, rho * b)[2] < loglik for a, b in [(1.01, 1), (0.99, 1), (1, 1.01), (1, 0.99)]
    )

    fit.save(tmp_path / "fit")
    draws = jg.load(tmp_path / "fit").simulate(4000, seed=0).sort_index().to_numpy()
    for subject in (0, 7):
        assert_allclose(np.corrcoef(draws[data.s == subject]), rho ** lags[subject], atol=0.06)
    without = jg.fit(
        "y ~ t",
        data[data.s % 3 != 0].assign(when=lambda rows: rows.t.round(9)),
        errors=jg.Errors("ar1", "s", "when"),
    )
    thirds = jg.fit("y ~ t", data.assign(third=data.s % 3), errors=jg.Errors("ar1", "s", "when"))
    assert_allclose(thirds.jackknife("third").replicates.loc[0, "t"], without.coef["t"], atol=1e-5)
