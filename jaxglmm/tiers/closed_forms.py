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
from jax.typing import ArrayLike

from jaxglmm.tiers import internals
from jaxglmm.tiers.settings import numpy_promotion

Orders = tuple[int, ...]  # how often a function is differentiated in each of its arguments
Formula = Callable[..., jax.Array]  # (orders, *arguments), from elementwise operations alone unless `Summed`


class Summed:
    """Marks a formula that sums over terms of its own for each element, and so is traced for each shape."""

    def __init__(self, formula: Formula) -> None:
        self._jitted = jax.jit(formula, static_argnums=0)

    def __call__(self, orders: Orders, *arguments: jax.Array) -> jax.Array:
        rank = max(map(jnp.ndim, arguments))  # the same for all, so that the terms' axis lines up
        return self._jitted(orders, *(jax.lax.broadcast_to_rank(argument, rank) for argument in arguments))


def along_terms(constants: np.ndarray, like: jax.Array) -> np.ndarray:
    """One constant for each term, on an axis before the arguments' own, where NumPy sums most quickly."""
    return constants.astype(like.dtype).reshape(-1, *[1] * like.ndim)


def closed_form(formula: Formula, orders: Orders, *arguments: ArrayLike) -> jax.Array:
    """`formula(orders, *arguments)`, which JAX differentiates by raising the orders."""
    dtype = jnp.result_type(*arguments, float)
    floats = (jax.lax.convert_element_type(argument, dtype) for argument in arguments)
    return _bind(*floats, formula=formula, orders=orders)


def formula_jaxpr(formula: Formula, orders: Orders, dtype: np.dtype, shapes: Sequence[tuple]) -> Any:
    """One trace of an elementwise formula serves arrays of every shape, since NumPy broadcasts."""
    return _trace(formula, orders, dtype, *(shape if isinstance(formula, Summed) else () for shape in shapes))


@lru_cache(maxsize=512)
def _trace(formula: Formula, orders: Orders, dtype: np.dtype, *shapes: tuple) -> Any:
    return jax.make_jaxpr(partial(formula, orders))(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))


@numpy_promotion()  # JAX calls the rules later, perhaps from the caller's own code
def _evaluate(*arguments: jax.Array, formula: Formula, orders: Orders) -> jax.Array:
    shape = np.broadcast_shapes(*map(jnp.shape, arguments))
    return jnp.broadcast_to(formula(orders, *arguments), shape).astype(arguments[0].dtype)


def _result_type(*avals: Any, **_: Any) -> Any:
    shape = np.broadcast_shapes(*(aval.shape for aval in avals))
    widest = max(avals, key=lambda aval: (aval.shape == shape, aval.ndim))  # whose sharding it keeps
    return widest.update(shape=shape, weak_type=False)


@numpy_promotion()
def _jvp(arguments: Sequence[Any], tangents: Sequence[Any], *, formula: Formula, orders: Orders) -> tuple:
    derivative = partial(_bind, *arguments, formula=formula)
    changes = (
        derivative(orders=(*orders[:index], orders[index] + 1, *orders[index + 1 :])) * tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, _ZEROS)
    )
    value = derivative(orders=orders)
    return value, reduce(add, changes)


def _batch(arguments: Sequence[Any], axes: Sequence[int | None], **parameters: Any) -> tuple[jax.Array, int]:
    rank = max(argument.ndim - (axis is not None) for argument, axis in zip(arguments, axes, strict=True))

    def batch_first(argument: Any, axis: int | None) -> Any:
        if axis is None or (axis == 0 and argument.ndim == rank + 1):
            return argument
        return jnp.expand_dims(jnp.moveaxis(argument, axis, 0), range(1, rank + 2 - argument.ndim))

    return _bind(*map(batch_first, arguments, axes), **parameters), 0


def _as_primitive() -> Callable[..., jax.Array]:
    primitive = internals.Primitive("closed_form")
    primitive.def_impl(_evaluate)
    primitive.def_abstract_eval(_result_type)
    internals.register_lowering(primitive, internals.lower_fun(_evaluate, multiple_results=False))
    internals.primitive_jvps[primitive] = _jvp
    internals.primitive_batchers[primitive] = _batch
    return primitive.bind


def _as_custom_jvp(*arguments: jax.Array, **parameters: Any) -> jax.Array:
    """The same by JAX's stable interface, which takes longer to trace."""
    function = jax.custom_jvp(lambda *given: _evaluate(*given, **parameters))
    function.defjvp(partial(_jvp, **parameters), symbolic_zeros=True)
    return function(*arguments)


_bind: Callable[..., jax.Array] = _as_custom_jvp
if not internals.faults:
    try:
        _bind = _as_primitive()
    except (AttributeError, TypeError) as error:
        internals.give_up(f"a primitive cannot be defined: {error}")
_ZEROS = jax.custom_derivatives.SymbolicZero if internals.faults else internals.Zero
