"""A location-scale and a multinomial model, with their exact likelihoods on a plain grid."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import log_softmax, logsumexp

LOCATION_SCALE = {"formula": "y ~ x + (1 |g| g)", "params": {"sigma": "~ x + (1 |g| g)"}}
MULTINOMIAL = {"formula": "choice ~ x + (1 | g)", "family": "multinomial"}
_AXIS = np.linspace(-6, 6, 61)
_GRID = np.stack(np.meshgrid(_AXIS, _AXIS)).reshape(2, -1)
_LOG_PRIOR = log_softmax(-(_GRID**2).sum(0) / 2)


@cache
def table(levels=40, size=8):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.repeat(np.arange(levels), size), "x": rng.normal(size=levels * size)})
    first, second = rng.multivariate_normal([0, 0], [[0.5, 0.15], [0.15, 0.25]], levels)[data.g].T
    data["y"] = 1 + 0.5 * data.x + first + np.exp(0.2 * data.x + second) * rng.normal(size=len(data))
    log_odds = np.column_stack([0 * first, 0.3 + 0.6 * data.x + 1.5 * first, -0.4 * data.x + 2 * second])
    data["choice"] = np.array(["bus", "car", "foot"])[
        np.argmax(log_odds + rng.gumbel(size=log_odds.shape), 1)
    ]
    return data


def parameters(fit):
    """Two coefficients of each predictor, then the Cholesky factor of G."""
    return np.r_[fit.coef, fit.family_params, np.linalg.cholesky(fit.covariance["g"])[np.tril_indices(2)]]


def on_the_grid(theta, x):
    """The effects at each node, and both predictors, (2, rows, nodes)."""
    effects = np.array([[theta[4], 0], theta[5:]]) @ _GRID
    fixed = theta[[0, 2], None] + theta[[1, 3], None] * np.asarray(x)
    return effects, fixed[:, :, None] + effects[:, None]


def prior_weights():
    return np.exp(_LOG_PRIOR)


def log_joint(theta, model):
    """(levels, nodes)."""
    data = table()
    first, second = on_the_grid(theta, data.x)[1]
    if model is LOCATION_SCALE:
        rows = (
            -second
            - ((data.y.to_numpy()[:, None] - first) * np.exp(-second)) ** 2 / 2
            - np.log(2 * np.pi) / 2
        )
    else:
        choice = data.choice.to_numpy()[:, None]
        rows = (
            first * (choice == "car") + second * (choice == "foot") - np.log1p(np.exp(first) + np.exp(second))
        )
    return rows.reshape(data.g.nunique(), -1, len(_LOG_PRIOR)).sum(1) + _LOG_PRIOR


def loglik(theta, model):
    return logsumexp(log_joint(theta, model), axis=1).sum()


def newton_step(theta, model):
    """From theta to the exact maximum, and the standard errors."""

    def slope(theta):
        return optimize.approx_fprime(theta - 5e-7, loglik, 1e-6, model)

    information = -optimize.approx_fprime(theta, slope, 1e-3)
    covariance = np.linalg.inv((information + information.T) / 2)
    return covariance @ slope(theta), np.sqrt(np.diag(covariance))
