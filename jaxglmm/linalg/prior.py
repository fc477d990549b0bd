"""The prior of the standardised effects u: independent, but for a known covariance among a group's levels."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import EffectColumns, Square
from jaxglmm.linalg.tools import pytree


class Relationship(NamedTuple):
    """A covariance K among levels, as u = root v with v of this precision.

    A singular K has no inverse, so its v is independent. Any other has v = u, which saves two products.
    """

    precision: np.ndarray | None  # None for the identity
    root: np.ndarray | None  # None for the identity; its columns are orthogonal, and some are zero

    @staticmethod
    def of(covariance: np.ndarray, size: int) -> "Relationship":
        """With independent levels added up to `size`."""
        typical = np.diag(covariance).mean()
        padded = typical * np.eye(size)
        padded[: len(covariance), : len(covariance)] = covariance
        try:
            np.linalg.cholesky(padded)
            precision = np.linalg.inv(padded)
            if np.max(np.abs(np.diag(precision)) * np.diag(padded)) < 1 / tolerances.SINGULAR_LEVELS:
                return Relationship(precision, None)
        except np.linalg.LinAlgError:
            pass
        values, vectors = np.linalg.eigh(padded)
        return Relationship(
            None, vectors * np.sqrt(np.where(values > tolerances.NULL_LEVELS * typical, values, 0))
        )

    @property
    def precision_factors(self) -> tuple[np.ndarray, ...]:
        """Their product is K's pseudo-inverse. Multiplied out, its rounding error would swamp the rest."""
        if self.root is None:
            return () if self.precision is None else (self.precision,)
        variances = np.square(self.root).sum(0)
        inverse_root = self.root / np.where(variances > 0, variances, np.inf)
        return inverse_root, inverse_root.T


INDEPENDENT = Relationship(None, None)


@pytree
class Prior:
    precision_factors: tuple[tuple[Square, ...], ...]  # for each group

    def times(self, operator: Operator, effects: EffectColumns) -> EffectColumns:
        """The prior precision times a vector or a matrix."""
        if not any(self.precision_factors):
            return effects
        parts: list[Any] = []
        for factors, part in zip(self.precision_factors, operator.split(effects), strict=True):
            for factor in reversed(factors):
                part = jnp.tensordot(factor, part, 1)
            parts.append(part.reshape(-1, *effects.shape[1:]))
        return jnp.concatenate(parts)
