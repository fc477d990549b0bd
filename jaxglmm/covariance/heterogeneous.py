"""A structure's correlations apart from its variance: alone, or with a variance for each dimension."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Range, Structure
from jaxglmm.covariance.general import Unstructured, unstructured
from jaxglmm.exceptions import InputError


def correlation_of(structure: Structure, dimensions: Sequence[str] = ()) -> Structure:
    """The same structure, not yet bound, with every variance held at 1."""
    if structure == Unstructured():
        return unstructured(fixed=dict.fromkeys(dimensions, 1.0))
    homogeneous: Any = structure
    if not structure.is_homogeneous or homogeneous.variance is not None:
        raise InputError(
            f"The structure {structure.name!r} sets variances of its own, so params= cannot set 'sigma' too. "
            "Use 'unstructured', or a structure with one variance that is not held."
        )
    return replace(homogeneous, variance=1.0)


@dataclass(frozen=True)
class Heterogeneous(Structure):
    """Theta holds the roots of the standard deviations, and then the correlation's parameters."""

    correlation: Structure

    @staticmethod
    def of(structure: Structure) -> "Heterogeneous":
        return Heterogeneous(correlation_of(structure))

    def __post_init__(self) -> None:
        vars(self).update(
            name=f"heterogeneous_{self.correlation.name}", needs_positions=self.correlation.needs_positions
        )

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        return Heterogeneous(self.correlation.bind(dimensions, positions))

    def start(self, axes: Axes) -> np.ndarray:
        return np.r_[np.ones(len(axes.basis)), self.correlation.start(axes)]

    def faces(self, axes: Axes) -> list[np.ndarray]:
        """A dimension whose correlations the structure cannot match fits best with no variance."""
        start = self.start(axes)
        return list(start * (1 - 0.9 * np.eye(len(axes.basis), len(start))))

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        size = len(axes.basis)
        sds = jnp.diagonal(axes.basis) * theta[:size] ** 2
        return sds[:, None] * self.correlation.matrix(theta[size:], axes) * sds

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        return self.correlation.named_parameters(theta[len(axes.basis) :], axes)

    def powers(self) -> dict[str, tuple[str, float]]:
        return self.correlation.powers()

    def range_of(self, name: str, axes: Axes) -> Range:
        return self.correlation.range_of(name, axes)

    def correlation_range(self, a: int, b: int, axes: Axes) -> Range:
        return self.correlation.correlation_range(a, b, axes)
