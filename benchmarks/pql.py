"""Penalised quasi-likelihood with REML for a probit model of one variance, in dense algebra.

This is the estimator that SAS calls RSPL: linearise about the current predictor, fit the working normal
model by REML with its residual variances held at the binomial ones, and repeat.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

_LARGEST_VARIANCE = 1e3


class Estimate(NamedTuple):
    beta: np.ndarray
    beta_se: np.ndarray
    variance: float
    variance_se: float  # NaN at a variance of zero
    converged: bool


def fit_probit(y: np.ndarray, X: np.ndarray, Z: np.ndarray, max_iterations: int = 500) -> Estimate:
    """y is 0 or 1, and the effects of Z's columns are independent with one variance."""
    eta = np.zeros(len(y))
    for _ in range(max_iterations):
        working, root_weights = _linearise(y, eta)
        scale = root_weights[:, None]
        estimate, effects = _fit_normal(root_weights * working, scale * X, scale * Z)
        previous, eta = eta, X @ estimate.beta + Z @ effects
        if np.abs(eta - previous).max() < 1e-8:
            return estimate
    return estimate._replace(converged=False)


def _linearise(y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The working response, and the square roots of its precisions."""
    sign, log_density = 2 * y - 1, -(eta**2 + np.log(2 * np.pi)) / 2
    working = eta + sign * np.exp(log_ndtr(-sign * eta) - log_density)
    return working, np.exp(log_density - (log_ndtr(eta) + log_ndtr(-eta)) / 2)


def _fit_normal(y: np.ndarray, X: np.ndarray, Z: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """REML with errors of variance one, and the effects' predictions.

    With X projected out and Z'Z diagonalised, minus twice the restricted log-likelihood of the variance v
    is the sum of log(1 + v d) - v c^2 / (1 + v d), over eigenvalues d and the coordinates c of Z'y.
    """
    explained = np.linalg.solve(X.T @ X, X.T @ Z)
    residual_Z = Z - X @ explained
    d, axes = np.linalg.eigh(residual_Z.T @ residual_Z)
    c = axes.T @ (residual_Z.T @ y)

    def score(v: float) -> float:
        return np.sum(c**2 / (1 + v * d) ** 2 - d / (1 + v * d)) / 2

    is_bounded = score(_LARGEST_VARIANCE) < 0
    v = 0.0 if score(0.0) <= 0 else brentq(score, 0, _LARGEST_VARIANCE) if is_bounded else _LARGEST_VARIANCE
    information = np.sum(d * c**2 / (1 + v * d) ** 3 - d**2 / (1 + v * d) ** 2 / 2)
    effects_covariance = (axes * (v / (1 + v * d))) @ axes.T
    effects = axes @ (v * c / (1 + v * d))
    beta = np.linalg.solve(X.T @ X, X.T @ (y - Z @ effects))
    beta_covariance = np.linalg.inv(X.T @ X) + explained @ effects_covariance @ explained.T
    se = information**-0.5 if v > 0 else np.nan
    return Estimate(beta, np.sqrt(np.diag(beta_covariance)), v, se, bool(is_bounded)), effects
