"""The difference between results with many probes and with few. It changes slowly, so it is reused nearby."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglmm.marginal.matrices import Matrix


@dataclass(frozen=True)
class Tilt:
    """A linear term for the log-likelihood. It is linear in each G, not its root, to hold on a boundary."""

    coefficients: np.ndarray  # those of the responses, where it was measured
    matrices: list[np.ndarray]  # each group's scaled matrix there
    loglik: float
    score: np.ndarray  # of the coefficients
    gradients: list[np.ndarray]  # in the scaled matrices
    moments: tuple[Any, Any]  # the changes in E[u] and in each level's block of var[u]

    def height(self, theta: np.ndarray, matrices: list[Matrix]) -> float:
        parts = zip(self.gradients, matrices, self.matrices, strict=True)
        by_groups = sum(np.sum(gradient * (matrix.scaled - anchor)) for gradient, matrix, anchor in parts)
        return self.loglik + self.score @ (theta[: len(self.score)] - self.coefficients) + by_groups
