"""Structures in which each dimension has a variance of its own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.covariance.checks import Dimension, Held, bind_held, checked_rank, read_held
from jaxglmm.covariance.constrained import Constrained
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.tools import qr_triangle


def unstructured(
    *, zero: Iterable[tuple[Dimension, Dimension]] = (), fixed: Mapping[Any, float] | None = None
) -> Structure:
    """Any covariance matrix, with chosen entries held. Dimensions are given by name or index.

    `zero=[("a", "b")]` holds covariances at zero. `fixed={"a": 1.0, ("a", "b"): 0.3}` holds
    variances and covariances at values.
    """
    held = read_held(zero, fixed)
    return Constrained(held) if held else Unstructured()


def diagonal(*, fixed: Mapping[Any, float] | None = None) -> Structure:
    """Independent dimensions, each with its own variance. `fixed={"a": 1.0}` holds variances at values."""
    held = read_held((), fixed)
    if any(first != second for first, second, _ in held):
        raise InputError("A diagonal matrix has no covariances to hold. Use unstructured(fixed=...).")
    return Diagonal(held)


def reduced_rank(rank: int) -> Structure:
    """Any covariance matrix of at most this rank: the effects are multiples of `rank` shared factors."""
    if isinstance(rank, bool) or not isinstance(rank, Integral) or rank < 1:
        raise InputError(f"The rank must be a whole number, at least 1, not {rank!r}.")
    return ReducedRank(int(rank))


def known(matrix: Any) -> Structure:
    """A matrix with nothing to estimate, or a number for one dimension. A DataFrame is matched by name."""
    try:
        values = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"known() takes a square matrix of numbers: {error}") from error
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.size == 0:
        raise InputError(f"known() takes a square matrix, not an array of shape {np.shape(matrix)}.")
    labels: tuple[str, ...] = ()
    if hasattr(matrix, "index") and list(getattr(matrix, "columns", [])) not in ([], [*range(len(values))]):
        if list(matrix.index) != list(matrix.columns):
            raise InputError("The known matrix must have the same labels on its rows as on its columns.")
        labels = tuple(map(str, matrix.columns))
    checked_rank(values, "The known matrix")
    return Known(tuple(map(tuple, (0.5 * (values + values.T)).tolist())), labels)


@cache
def _triangle(size: int, n_factors: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(size, m=n_factors)


def loadings_of(theta: Any, size: int, n_factors: int) -> tuple[tuple[np.ndarray, ...], Any]:
    """The places that theta fills, row by row, in a lower triangle of loadings; and those loadings."""
    triangle, places = _triangle(size, n_factors), np.zeros((size, n_factors), dtype=int)
    places[triangle] = np.arange(len(theta))
    return triangle, np.tri(size, n_factors) * theta[places]


def triangular_parameters(factor: np.ndarray) -> np.ndarray:
    """The theta whose loadings give factor @ factor'. Unlike Cholesky's method, QR allows a singular one."""
    return qr_triangle(factor.T).T[_triangle(*factor.shape)]


def _from_loadings(theta: jax.Array, axes: Axes, n_factors: int) -> jax.Array:
    root = axes.basis @ loadings_of(jnp.asarray(theta), len(axes.basis), n_factors)[1]
    return root @ root.T


@dataclass(frozen=True)
class Unstructured(Structure):
    name = "unstructured"
    is_basis_free = True

    def start(self, axes: Axes) -> np.ndarray:
        size = len(axes.basis)
        return np.eye(size)[np.tril_indices(size)]

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        return _from_loadings(theta, axes, len(axes.basis))

    def parameters_of(self, matrix: np.ndarray, axes: Axes) -> np.ndarray:
        scaled = np.linalg.solve(axes.basis, np.linalg.solve(axes.basis, matrix).T)
        eigenvalues, vectors = np.linalg.eigh(scaled)
        return triangular_parameters(vectors * np.sqrt(np.maximum(eigenvalues, 0.0)))


@dataclass(frozen=True)
class Diagonal(Structure):
    """theta holds the free standard deviations, as multiples of their rough guesses."""

    held: Held = ()

    name = "diagonal"
    is_diagonal = True

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        return Diagonal(bind_held(self.held, dimensions))

    def start(self, axes: Axes) -> np.ndarray:
        return np.ones(len(self._free(axes)))

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        variances, free = np.zeros(len(axes.basis)), self._free(axes)
        for index, _, value in self.held:
            variances[index] = value
        return jnp.diag(jnp.asarray(variances).at[free].set(theta**2 * (axes.basis**2).sum(1)[free]))

    def rank(self, size: int) -> int:
        return size - sum(value == 0 for _, _, value in self.held)

    def parameters_of(self, matrix: np.ndarray, axes: Axes) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(matrix), 0.0) / np.square(axes.basis).sum(1))[self._free(axes)]

    def _free(self, axes: Axes) -> np.ndarray:
        return np.setdiff1d(np.arange(len(axes.basis)), [index for index, _, _ in self.held])


@dataclass(frozen=True)
class ReducedRank(Structure):
    """Any loadings can be rotated into a lower triangle, so that shape loses no matrix."""

    n_factors: int

    name = "reduced_rank"
    has_several_maxima = True
    is_basis_free = True

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        if self.n_factors > len(dimensions):
            raise InputError(
                f"A matrix of the dimensions {list(dimensions)} cannot have rank {self.n_factors}. "
                f"Choose a rank of at most {len(dimensions)}."
            )
        return self

    def start(self, axes: Axes) -> np.ndarray:
        # Every dimension loads on every factor that it can: a zero row or column may be a saddle.
        size = len(axes.basis)
        loadings = np.linalg.cholesky(np.eye(size) + 1.0)[:, : self.n_factors]
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        return loadings[np.tril_indices(size, m=self.n_factors)]

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        return _from_loadings(theta, axes, self.n_factors)

    def rank(self, size: int) -> int:
        return self.n_factors


@dataclass(frozen=True)
class Known(Structure):
    values: tuple[tuple[float, ...], ...]
    labels: tuple[str, ...] = ()  # of rows that have yet to be put in the order of the dimensions

    name = "known"

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        if len(self.values) != len(dimensions):
            raise InputError(
                f"The known matrix is {len(self.values)} x {len(self.values)}, but needs a row and a column "
                f"for each of {list(dimensions)}."
            )
        if not self.labels:
            return self
        if set(self.labels) != set(dimensions):
            raise InputError(
                f"The known matrix has the labels {list(self.labels)}, but needs {list(dimensions)}."
            )
        order = [self.labels.index(dimension) for dimension in dimensions]
        return Known(tuple(tuple(self.values[i][j] for j in order) for i in order))

    def start(self, axes: Axes) -> np.ndarray:
        return np.zeros(0)

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        return jnp.asarray(np.array(self.values))

    def rank(self, size: int) -> int:
        return checked_rank(np.array(self.values), "The known matrix")

    def parameters_of(self, matrix: np.ndarray, axes: Axes) -> np.ndarray:
        return np.zeros(0)
