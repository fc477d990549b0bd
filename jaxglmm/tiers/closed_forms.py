"""Elementwise functions whose partial derivatives are all given by a formula.

Each derivative is a single equation to JAX, however long its formula, so nested differentiation and `vmap`
have little to trace. The formula is read only when a kernel is compiled or prepared for NumPy.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

Orders = tuple[int, ...]  # how often a function is differentiated in each of its arguments
Formula = Callable[..., jax.Array]  # (orders, *arguments), from elementwise operations alone

closed_form_p = Primitive("closed_form")


def closed_form(formula: Formula, orders: Orders, *arguments: ArrayLike) -> jax.Array:
    """`formula(orders, *arguments)`, which JAX differentiates by raising the orders."""
    dtype = jnp.result_type(*arguments, float)
    floats = (jax.lax.convert_element_type(argument, dtype) for argument in arguments)
    return closed_form_p.bind(*floats, formula=formula, orders=orders)


@lru_cache(maxsize=512)
def scalar_jaxpr(formula: Formula, orders: Orders, dtype: np.dtype) -> ClosedJaxpr:
    """One trace serves arrays of every shape, since NumPy broadcasts."""
    return jax.make_jaxpr(partial(formula, orders))(*[jax.ShapeDtypeStruct((), dtype)] * len(orders))


def _evaluate(*arguments: jax.Array, formula: Formula, orders: Orders) -> jax.Array:
    result = _result_type(*map(jax.typeof, arguments))
    return jnp.broadcast_to(formula(orders, *arguments), result.shape).astype(result.dtype)


def _result_type(*avals: Any, **_: Any) -> Any:
    shape = np.broadcast_shapes(*(aval.shape for aval in avals))
    widest = max(avals, key=lambda aval: (aval.shape == shape, aval.ndim))  # whose sharding it keeps
    return widest.update(shape=shape, weak_type=False)


def _jvp(arguments: Sequence[Any], tangents: Sequence[Any], *, formula: Formula, orders: Orders) -> tuple:
    derivative = partial(closed_form_p.bind, *arguments, formula=formula)
    changes = (
        derivative(orders=(*orders[:index], orders[index] + 1, *orders[index + 1 :])) * tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero)
    )
    value = derivative(orders=orders)
    return value, reduce(add, changes)


def _batch(arguments: Sequence[Any], axes: Sequence[int | None], **parameters: Any) -> tuple[jax.Array, int]:
    rank = max(argument.ndim - (axis is not None) for argument, axis in zip(arguments, axes, strict=True))

    def batch_first(argument: Any, axis: int | None) -> Any:
        if axis is None or (axis == 0 and argument.ndim == rank + 1):
            return argument
        return jnp.expand_dims(jnp.moveaxis(argument, axis, 0), range(1, rank + 2 - argument.ndim))

    return closed_form_p.bind(*map(batch_first, arguments, axes), **parameters), 0


closed_form_p.def_impl(_evaluate)
closed_form_p.def_abstract_eval(_result_type)
mlir.register_lowering(closed_form_p, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[closed_form_p] = _jvp
batching.primitive_batchers[closed_form_p] = _batch
