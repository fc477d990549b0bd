"""What a covariance structure is: one function from parameters to a matrix."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

Range = Literal["free", "positive", "unit", "correlation"] | tuple[float, float]


class Axes(NamedTuple):
    """What a structure knows of its k dimensions. Kernels take these as arguments."""

    # (k, k): basis @ basis.T is a rough guess of the matrix, in the data's units. It is lower
    # triangular, and diagonal unless the structure `is_basis_free`.
    basis: Any
    # (k,): where the dimensions lie in time; 0, 1, ... unless the structure `needs_positions`. In space,
    # (k, coordinates).
    positions: Any


class Structure(ABC):
    """A family of positive semi-definite matrices, for a group's G or a subject's R.

    Parameters are unconstrained and of order one. A singular matrix lies at finite parameters where
    `matrix` is smooth and stationary (a variance is a square, a correlation a sine), so that Newton
    steps reach the boundary. Subclasses are frozen dataclasses: equal ones share compiled kernels.
    """

    name: str
    needs_positions: bool = False
    is_homogeneous: bool = False  # one variance, with correlations that `named_parameters` gives
    is_diagonal: bool = False
    has_several_maxima: bool = False  # often, so that a start from another fit cannot be trusted
    is_basis_free: bool = False  # theta is the lower triangle of loadings on the basis, so any basis will do

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> "Structure":
        """This structure, checked against the dimensions, with their names turned into indices."""
        return self

    @abstractmethod
    def start(self, axes: Axes) -> np.ndarray:
        """Parameters of an interior matrix near the rough guess. May be empty."""

    def starts(self, axes: Axes) -> list[np.ndarray]:
        """Several, if the likelihood often has several maxima."""
        return [self.start(axes)]

    def faces(self, axes: Axes) -> list[np.ndarray]:
        """A start near each part of the boundary that can hold a maximum of its own."""
        return []

    def limits(self, axes: Axes) -> list[np.ndarray]:
        """Parameters that stand for the matrices which it only approaches, as at a range of zero."""
        return []

    @abstractmethod
    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        """The (k, k) matrix, twice differentiable at every theta."""

    def rank(self, size: int) -> int:
        """The rank at an interior point; less is a boundary fit."""
        return size

    def parameters_of(self, matrix: np.ndarray, axes: Axes) -> np.ndarray | None:
        """The M step in closed form: the theta that maximises -log|G| - tr(G^-1 matrix), if known."""
        return None

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        """Scalars worth reporting that the matrix does not show at a glance, such as `rho`."""
        return {}

    def powers(self) -> dict[str, tuple[str, float]]:
        """For each named parameter that is a power of a better scaled one: that one, and the power."""
        return {}

    def range_of(self, name: str, axes: Axes) -> Range:
        """That of a named parameter."""
        return "correlation" if self.is_homogeneous else "free"

    def correlation_range(self, a: int, b: int, axes: Axes) -> Range:
        """That of the correlation between two dimensions."""
        return "correlation"
