"""Satterthwaite's degrees of freedom, for models in which every response is normal."""

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.results.inference.yardstick import SmallSample
from jaxglmm.results.record import Record
from jaxglmm.tiers import jax_settings

_STEP = 1e-3  # in standard errors


class Satterthwaite(SmallSample):
    """Matches a chi-square to the estimated variance of a contrast: df = 2 variance^2 / var(variance)."""

    def __init__(self, fit: Record) -> None:
        basis, self._changes = _basis_and_changes(fit)
        super().__init__(fit, basis, np.eye(len(basis)))

    def _of_gamma(self, matrix: np.ndarray) -> tuple[float, float]:
        """Fai and Cornelius's: the F whose mean is that of the squared t's of independent contrasts."""
        contrasts = np.linalg.svd(matrix, full_matrices=False)[2]  # each of variance 1
        noise = np.square(((contrasts @ self._changes) * contrasts).sum(2)).sum(0)
        with np.errstate(divide="ignore"):
            dfs = 2 / noise
        if len(dfs) == 1 or np.allclose(dfs, dfs[0], rtol=1e-6):
            return 1.0, float(dfs.mean())
        return 1.0, 2.0 if dfs.min() <= 2 else float(2 + 1 / np.mean(1 / (dfs - 2)))


def _basis_and_changes(fit: Record) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of var(gamma) are along independent directions of one standard error in the variances.

    Differences are taken in the problem's coordinates, where no covariate has an origin or a unit.
    """
    problem = fit.problem
    coordinates, is_beta = problem.coordinates, problem.layout.is_beta
    theta, back = coordinates.theta_of(fit.solution.estimates), coordinates.from_natural
    of_variances = (back @ fit.solution.root)[~is_beta]
    variances, axes = np.linalg.eigh(of_variances @ of_variances.T)
    units, block = coordinates.scales.units[~is_beta], np.ix_(is_beta, is_beta)

    def information(move: np.ndarray | float) -> np.ndarray:
        moved = theta.copy()
        moved[~is_beta] += move
        point = problem.evaluate(moved, LaplaceLikelihood(), None, 1e-6)
        if point is None:
            raise InputError(
                "The likelihood is undefined beside these estimates, so there are no degrees of freedom. "
                "Simplify the covariance structure."
            )
        return problem.information(point)[block]

    with jax_settings():
        root = np.linalg.cholesky(information(0.0))
        changes = np.zeros((len(variances), *root.shape))
        for change, direction in zip(changes, (axes * np.sqrt(np.maximum(variances, 0.0))).T, strict=True):
            step = _STEP / max(np.abs(direction / units).max(), 1.0)
            above, below = (np.linalg.solve(information(side * step * direction), root) for side in (1, -1))
            change[:] = root.T @ (above - below) / (2 * step)
    return coordinates.to_natural[block] @ np.linalg.inv(root.T), changes
