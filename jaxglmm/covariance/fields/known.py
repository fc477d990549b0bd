"""A known, dense covariance among levels."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.prior import LevelPrior, Precision
from jaxglmm.linalg.tools import any_root

_LEAST_UNEXPLAINED = 1e-6  # the share of a level's variance that the others must leave, for an exact inverse


class KnownLevels(LevelPrior):
    links_levels = True

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix  # positive semi-definite up to rounding

    def precision(self, size: int) -> Precision:
        padded = self.variance * np.eye(size)
        padded[: len(self.matrix), : len(self.matrix)] = self.matrix
        if (inverse := _inverse(padded)) is not None:
            return Precision(inverse, float(np.linalg.slogdet(inverse)[1]), (inverse,))
        values, vectors = np.linalg.eigh(padded)
        is_kept = values > tolerances.ROUNDING * self.variance
        # In two factors, since the rounding error of their product would swamp the rest.
        inverse_root = vectors / np.sqrt(np.where(is_kept, values, np.inf))
        return Precision(factors=(inverse_root, inverse_root.T), root=vectors * np.sqrt(values * is_kept))

    @cached_property
    def is_singular(self) -> bool:
        return _inverse(self.matrix) is None

    @property
    def entries_a_level(self) -> float:
        return len(self.matrix) / 20  # a dense product is that much quicker than a gather

    @property
    def variance(self) -> float:
        return float(self.matrix.diagonal().mean())

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.matrix[first, second]

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix @ columns

    def draw(self, noise: np.ndarray) -> np.ndarray:
        return self._root @ noise

    def saved(self) -> dict[str, Any]:
        return {"level_covariance": self.matrix}

    @cached_property
    def _root(self) -> np.ndarray:
        try:
            return np.linalg.cholesky(self.matrix)
        except np.linalg.LinAlgError:  # it is singular
            return any_root(self.matrix)


def _inverse(covariance: np.ndarray) -> np.ndarray | None:
    """None unless it is good to many digits."""
    try:
        np.linalg.cholesky(covariance)
        precision = np.linalg.inv(covariance)
    except np.linalg.LinAlgError:
        return None
    is_sound = np.max(np.abs(np.diag(precision)) * np.diag(covariance)) < 1 / _LEAST_UNEXPLAINED
    return precision if is_sound else None
