"""A small table, and the comparisons that the tests of awkward inputs share."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

import jaxglmm as jg

# Each has four coefficients, and most models here have as many, so that they share kernels.
NORMAL = "y ~ x + arm + (1 | g)"
COUNT = "count ~ x + arm + (1 | g)"
BINARY = "won ~ x + arm + (1 | g)"


def make_table(seed=0):
    """Twenty groups of unequal sizes. x and y are exact in float32."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(20), np.tile([6, 8, 10, 12], 5))
    n = len(g)
    x, arm, h = rng.integers(-32, 33, n) / 16, rng.integers(0, 3, n), rng.integers(0, 12, n)
    effects, slopes, crossed = rng.normal(size=(3, 20))
    exposure = rng.integers(1, 5, n).astype(float)
    eta = 0.4 * x + 0.3 * arm + 0.7 * effects[g]
    y = 2 + eta + 0.5 * slopes[g] * x + 0.6 * crossed[h] + 0.5 * rng.normal(size=n)
    chance = 1 / (1 + np.exp(0.3 - 1.3 * eta))
    return pd.DataFrame(
        {
            "y": np.round(1024 * y) / 1024,
            "count": rng.poisson(exposure * np.exp(eta)),
            "won": rng.binomial(1, chance),
            "wins": rng.binomial(6, chance),
            "cost": rng.gamma(5, np.exp(eta) / 5),
            "x": x,
            "z": rng.normal(size=n),
            "arm": np.array(["a", "b", "c"])[arm],
            "g": g,
            "h": h,
            "exposure": exposure,
            "log_exposure": np.log(exposure),
        }
    )


def close(got, expected, tolerance=1e-4):
    assert np.isfinite(np.asarray(got, dtype=float)).all()
    np.testing.assert_allclose(got, expected, rtol=tolerance, atol=tolerance)


def assert_same_fit(got, expected):
    """Everything that a fit reports, matched by label."""
    assert got.converged and expected.converged
    assert (got.n_obs, got.n_params) == (expected.n_obs, expected.n_params)
    close(got.loglik - expected.loglik, 0)
    for name in ("coef", "se", "family_params", "family_params_se"):
        close(getattr(got, name).loc[getattr(expected, name).index], getattr(expected, name))
    for name in ("covariance", "effects", "effect_se"):
        assert getattr(got, name).keys() == getattr(expected, name).keys()
        for group, frame in getattr(expected, name).items():
            assert getattr(got, name)[group].shape == frame.shape
            close(getattr(got, name)[group].loc[frame.index, frame.columns], frame)


def reloaded(fit, folder):
    fit.save(folder / "fit.jaxglmm")
    return jg.load(folder / "fit.jaxglmm")


def fixed_matrix(table):
    return np.column_stack([np.ones(len(table)), table.x, table.arm == "b", table.arm == "c"])


def same_level(*columns):
    """Z Z' of a random intercept."""
    return np.all([np.equal.outer(*[np.asarray(column)] * 2) for column in columns], axis=0)


def assert_dense_maximum(fit, table, covariance, start):
    """Maximises the normal likelihood whose V is `covariance(*parameters)`, and returns the parameters."""
    X, y = fixed_matrix(table), table.y.to_numpy()

    def profile(parameters):
        root = np.linalg.cholesky(covariance(*parameters))
        white = np.linalg.solve(root, np.column_stack([X, y]))
        beta = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=None)[0]
        residuals = white[:, -1] - white[:, :-1] @ beta
        return stats.norm.logpdf(residuals).sum() - np.log(np.diag(root)).sum(), beta

    bounds = [(0.01, 0.99)] * len(start)  # of standard deviations and correlations alike
    best = optimize.minimize(lambda own: -profile(own)[0], start, bounds=bounds, tol=1e-12)
    assert fit.converged
    close(fit.loglik + best.fun, 0)
    close(fit.coef, profile(best.x)[1])
    return best.x
