"""A user's structure: one function from parameters to a matrix."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.covariance.checks import checked_rank, finite_number
from jaxglmm.exceptions import InputError
from jaxglmm.tiers import jax_settings, kernel, to_host


def structure(start: Sequence[float]) -> Callable[[Callable[[jax.Array], Any]], Structure]:
    """Make a structure of a function `theta -> (k, k) covariance matrix`, in the data's units.

    Write it with `jax.numpy`, so that any real theta gives a valid matrix. `start` is the first theta.
    """
    if isinstance(start, str) or not np.iterable(start):
        raise InputError("A structure needs starting values: write @structure(start=[...]).")
    initial = tuple(finite_number(value, "Each of start=") for value in np.asarray(start, dtype=object))

    def decorate(function: Callable[[jax.Array], Any]) -> Structure:
        if not callable(function):
            raise InputError(f"@structure(...) decorates a function of theta, not {function!r}.")
        return Custom(function=function, name=getattr(function, "__name__", "custom"), initial=initial)

    return decorate


@dataclass(frozen=True)
class Custom(Structure):
    """Large parameters are measured in units of their starting values, to be of order one."""

    function: Callable[[jax.Array], Any]
    name: str
    initial: tuple[float, ...]
    generic_rank: int | None = None

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        what, size = f"The matrix of the structure {self.name!r} at its start", len(dimensions)
        initial = np.array(self.initial)
        nearby = initial + 0.05 * self._units * np.random.default_rng(0).normal(size=(8, len(initial)))
        matrices, slopes = self._evaluate(np.vstack([initial, nearby]))
        if matrices.shape[1:] != (size, size):
            raise InputError(
                f"{what} has shape {matrices.shape[1:]}, but must be ({size}, {size}), "
                f"for the dimensions {list(dimensions)}."
            )
        ranks = [checked_rank(matrices[0], what)]
        if not np.isfinite(slopes).all():
            raise InputError(f"{what} has derivatives that are not finite. Choose another start.")
        for matrix in matrices[1:]:
            if np.isfinite(matrix).all() and np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
                raise InputError(f"{what} is symmetric, but not at other parameters. Fill both triangles.")
            try:
                ranks.append(checked_rank(matrix, what))
            except InputError:
                continue  # a fit steps back from such parameters too
        return replace(self, generic_rank=max(ranks))

    def start(self, axes: Axes) -> np.ndarray:
        return np.array(self.initial) / self._units

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        return self._call(theta * self._units)

    def rank(self, size: int) -> int:
        return size if self.generic_rank is None else self.generic_rank

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        return {f"theta[{index}]": value for index, value in enumerate(theta * self._units)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle finds a function by its name, which the decorator gave to the structure: point it inside.
        path = getattr(self.function, "__qualname__", "").split(".")
        module = sys.modules.get(getattr(self.function, "__module__", ""))
        owner = reduce(lambda scope, name: getattr(scope, name, None), path, module)
        if isinstance(owner, Custom) and owner.function is self.function:
            self.function.__qualname__ += ".function"
        return Custom, (self.function, self.name, self.initial, self.generic_rank)

    @property
    def _units(self) -> np.ndarray:
        return np.maximum(np.abs(self.initial), 1.0)

    def _call(self, parameters: jax.Array) -> jax.Array:
        return jnp.asarray(self.function(parameters), dtype=float)

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix at each point, and its derivatives at the first."""

        def evaluate(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.lax.map(self._call, points), jax.jacfwd(self._call)(points[0])

        try:
            with jax_settings():
                matrices, slopes = to_host(kernel(evaluate)(points))
                self._check_indices()
        except Exception as error:
            raise InputError(
                f"The structure {self.name!r} failed on its {len(self.initial)} starting values. Check their "
                f"number, and write it with jax.numpy, with no `if` on theta. {type(error).__name__}: {error}"
            ) from error
        return matrices, slopes

    def _check_indices(self) -> None:
        """JAX answers theta[5] with the last entry of a shorter theta, where NumPy raises."""
        with suppress(AttributeError, TypeError):  # it may need what only JAX arrays have, such as `.at`
            self.function(np.array(self.initial))  # type: ignore[arg-type]
