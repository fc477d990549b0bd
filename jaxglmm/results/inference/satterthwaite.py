"""Satterthwaite's degrees of freedom, for models in which every response is normal."""

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.results.inference.yardstick import Yardstick
from jaxglmm.results.record import Record
from jaxglmm.tiers import jax_settings

_STEP = 1e-3  # in standard errors


class Satterthwaite(Yardstick):
    """Matches a chi-square to the estimated variance of a contrast: df = 2 variance^2 / var(variance)."""

    def __init__(self, fit: Record) -> None:
        super().__init__(fit)
        self._vcov, self._changes = self.covariance[self._beta_block], _vcov_changes(fit)

    def _of_beta(self, matrix: np.ndarray) -> tuple[float, float]:
        """Fai and Cornelius's: the F whose mean is that of the squared t's of independent contrasts."""
        axes = np.linalg.eigh(matrix @ self._vcov @ matrix.T)[1]
        dfs = np.array([self._of_one(weights) for weights in axes.T @ matrix])
        if np.allclose(dfs, dfs[0], rtol=1e-6):
            return 1.0, float(dfs.mean())
        return 1.0, 2.0 if dfs.min() <= 2 else float(2 + 1 / np.mean(1 / (dfs - 2)))

    def _of_one(self, weights: np.ndarray) -> float:
        noise = np.sum((self._changes @ weights @ weights) ** 2)
        return float(2 * (weights @ self._vcov @ weights) ** 2 / noise) if noise > 0 else np.inf


def _vcov_changes(fit: Record) -> np.ndarray:
    """The derivatives of var(beta) along independent directions of one standard error in the variances."""
    problem = fit.problem
    coordinates, is_beta = problem.coordinates, problem.layout.is_beta
    theta, back = coordinates.theta_of(fit.solution.estimates), coordinates.from_natural
    variances, axes = np.linalg.eigh((back @ fit.solution.covariance @ back.T)[np.ix_(~is_beta, ~is_beta)])
    to_natural = coordinates.to_natural[np.ix_(is_beta, is_beta)]

    def vcov(move: np.ndarray) -> np.ndarray:
        moved = theta.copy()
        moved[~is_beta] += move
        point = problem.evaluate(moved, LaplaceLikelihood(), None, 1e-6)
        if point is None:
            raise InputError(
                "The likelihood is undefined beside these estimates, so there are no degrees of freedom. "
                "Simplify the covariance structure."
            )
        return to_natural @ np.linalg.solve(
            problem.information(point)[np.ix_(is_beta, is_beta)], to_natural.T
        )

    changes = np.zeros((len(variances), *to_natural.shape))
    with jax_settings():
        for change, direction in zip(changes, (axes * np.sqrt(np.maximum(variances, 0.0))).T, strict=True):
            step = _STEP / max(np.abs(direction).max(), 1.0)
            change[:] = (vcov(step * direction) - vcov(-step * direction)) / (2 * step)
    return changes
