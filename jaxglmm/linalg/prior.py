"""The prior of the standardised effects u: independent, but for a known covariance among a group's levels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxglmm import tolerances
from jaxglmm.linalg.levels import LevelCovariance
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.pedigree import UNKNOWN, Pedigree
from jaxglmm.linalg.shapes import EffectColumns, Square
from jaxglmm.linalg.tools import add_at, pytree, short_sum, take


@pytree
class PedigreePrecision:
    """(I - B)' F^-1 (I - B), with unrelated animals added as padding."""

    parents: jax.Array  # (2, levels)
    shares: jax.Array  # (2, levels): a half, or zero for an unknown parent
    precisions: jax.Array  # (levels,), of the Mendelian terms

    @staticmethod
    def of(pedigree: Pedigree, size: int) -> "PedigreePrecision":
        padding = 0, size - len(pedigree)
        parents = np.pad(pedigree.parents.T, ((0, 0), padding), constant_values=UNKNOWN)
        precisions = np.pad(1 / pedigree.mendelian_variances, padding, constant_values=1.0)
        arrays: tuple[Any, ...] = (
            np.maximum(parents, 0).astype(np.int32),
            0.5 * (parents != UNKNOWN),
            precisions,
        )
        return PedigreePrecision(*arrays)

    def times(self, effects: jax.Array) -> jax.Array:
        columns, shares = effects.reshape(len(effects), -1), self.shares[:, :, None]
        scaled = self.precisions[:, None] * (columns - short_sum(shares * take(columns, self.parents)))
        return add_at(scaled, self.parents, -shares * scaled).reshape(effects.shape)


class Relationship(NamedTuple):
    """A covariance K among levels, as u = root v with v of this precision.

    A singular K has no inverse, so its v is independent. Any other has v = u, which saves two products.
    """

    precision: Any  # dense, or sparse for a pedigree; None for the identity
    root: np.ndarray | None  # None for the identity; its columns are orthogonal, and some are zero
    pedigree: Pedigree | None = None

    @staticmethod
    def of(covariance: LevelCovariance, size: int) -> "Relationship":
        """With independent levels added up to `size`."""
        if isinstance(covariance, Pedigree):
            padding = sparse.eye_array(size - len(covariance))
            return Relationship(sparse.block_diag([covariance.precision(), padding], "csr"), None, covariance)
        typical = np.diag(covariance).mean()
        padded = typical * np.eye(size)
        padded[: len(covariance), : len(covariance)] = covariance
        if (precision := _inverse(padded)) is not None:
            return Relationship(precision, None)
        values, vectors = np.linalg.eigh(padded)
        return Relationship(
            None, vectors * np.sqrt(np.where(values > tolerances.NULL_LEVELS * typical, values, 0))
        )

    @property
    def logdet(self) -> float:
        """Of the precision."""
        if self.pedigree is not None:
            return -float(np.log(self.pedigree.mendelian_variances).sum())
        return 0.0 if self.precision is None else float(np.linalg.slogdet(self.precision)[1])

    @property
    def precision_factors(self) -> tuple[Any, ...]:
        """Their product is K's pseudo-inverse. Multiplied out, its rounding error would swamp the rest."""
        if self.pedigree is not None:
            return (PedigreePrecision.of(self.pedigree, self.precision.shape[0]),)
        if self.root is None:
            return () if self.precision is None else (self.precision,)
        variances = np.square(self.root).sum(0)
        inverse_root = self.root / np.where(variances > 0, variances, np.inf)
        return inverse_root, inverse_root.T


INDEPENDENT = Relationship(None, None)


def is_singular(covariance: LevelCovariance | None) -> bool:
    return isinstance(covariance, np.ndarray) and _inverse(covariance) is None


def _inverse(covariance: np.ndarray) -> np.ndarray | None:
    """None unless it is good to many digits."""
    try:
        np.linalg.cholesky(covariance)
        precision = np.linalg.inv(covariance)
    except np.linalg.LinAlgError:
        return None
    is_sound = np.max(np.abs(np.diag(precision)) * np.diag(covariance)) < 1 / tolerances.SINGULAR_LEVELS
    return precision if is_sound else None


@pytree
class Prior:
    precision_factors: tuple[tuple[Square | PedigreePrecision, ...], ...]  # for each group

    def times(self, operator: Operator, effects: EffectColumns) -> EffectColumns:
        """The prior precision times a vector or a matrix."""
        if not any(self.precision_factors):
            return effects
        parts: list[Any] = []
        for factors, part in zip(self.precision_factors, operator.split(effects), strict=True):
            for factor in reversed(factors):
                part = (
                    factor.times(part)
                    if isinstance(factor, PedigreePrecision)
                    else jnp.tensordot(factor, part, 1)
                )
            parts.append(part.reshape(-1, *effects.shape[1:]))
        return jnp.concatenate(parts)
