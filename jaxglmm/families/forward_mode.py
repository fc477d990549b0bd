"""Reverse mode for a function of one row that JAX can differentiate only forwards, such as an ODE's solve.

A row has few inputs, so its whole Jacobian is cheap. The tangent is then a product that JAX can transpose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxglmm.tiers import kernel

Function = Callable[..., Any]  # hashable, from arrays to a tree of arrays


@kernel(static_argnums=0)
def by_forward_mode(function: Function, *arguments: Any) -> Any:
    """`function(*arguments)`, whose derivatives of every order are all taken in forward mode."""
    wrapped = jax.custom_jvp(lambda *given: function(*given))
    wrapped.defjvp(partial(_change, function), symbolic_zeros=True)
    return wrapped(*arguments)


@dataclass(frozen=True)
class _WithJacobians:
    function: Function
    places: tuple[int, ...]  # of the arguments that move

    def __call__(self, *arguments: Any) -> tuple[Any, Any]:
        def twice(*given: Any) -> tuple[Any, Any]:
            return (value := self.function(*given)), value

        return jax.jacfwd(twice, self.places, has_aux=True)(*arguments)


def _change(function: Function, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
    places = tuple(place for place, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
    jacobians, values = by_forward_mode(_WithJacobians(function, places), *arguments)

    def change(value: jax.Array, slopes: tuple) -> Any:
        pairs = zip(slopes, places, strict=True)
        return sum(jnp.sum(slope * tangents[place], range(value.ndim, slope.ndim)) for slope, place in pairs)

    return values, jax.tree.map(change, values, jacobians)
