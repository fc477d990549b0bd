"""What estimation hands on: plain NumPy, in the design's units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglmm.marginal.coordinates import Estimates


class Iteration(NamedTuple):
    stage: str  # the method in use
    loglik: float
    distance: float  # to the root of the score, in standard errors


@dataclass(frozen=True)
class Solution:
    estimates: Estimates
    # The covariance of estimates.theta is root @ root.T. Forming it would square the loss of digits that
    # comes of a covariate far from its origin. NaN without standard errors.
    root: np.ndarray
    flat: np.ndarray  # (parameters, directions): whatever moves along one has no standard error
    limits: np.ndarray  # those of them in which the estimate lies at infinity
    loglik: float
    loglik_method: str  # "exact", "laplace", "ep", "quadrature" or "monte_carlo"
    effects: tuple[np.ndarray, ...]  # E[b] of each group, (levels, dimensions)
    effect_covariances: tuple[np.ndarray, ...]  # each level's var[b], given the parameters
    failure: str  # why the fit did not converge; empty if it did
    boundaries: tuple[str, ...]  # a sentence for each estimate on the edge of its range
    cautions: tuple[str, ...]  # about the standard errors
    advice: str  # what to use instead, if the approximation is poor
    expansion_size: float  # the root mean square of delta / sd(b)
    details: dict[str, str | float]  # variance_bias, and the method's own: draws, nodes
    history: tuple[Iteration, ...]

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def loglik_error(self) -> float:
        """Its Monte Carlo standard deviation; zero unless it was sampled."""
        return float(self.details.get("loglik_error", 0.0))

    @property
    def notes(self) -> tuple[str, ...]:
        failure = [f"The fit did NOT converge: {self.failure}."] if self.failure else []
        return (*failure, *self.boundaries, *self.cautions, *filter(None, [self.advice]))
