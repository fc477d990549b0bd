"""Reductions, running totals and sorting."""

from typing import Any

import numpy as np

from jaxglmm.tiers.rules.registry import Function, Operation, Shape, require, rule

_REDUCED: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}
_ACCUMULATED: dict[str, np.ufunc] = {
    "cumsum": np.add,
    "cumprod": np.multiply,
    "cummax": np.maximum,
    "cummin": np.minimum,
}


@rule(*_REDUCED, passes=2)
def _reduce(operation: Operation, *, axes: Shape) -> Function:
    ufunc, dtype, axes = _REDUCED[operation.primitive], operation.result.dtype, tuple(axes)
    require(operation.operands[0].size or ufunc.identity is not None, "the extreme of an empty array")
    return lambda x: ufunc.reduce(x, axes, dtype)


@rule(*_ACCUMULATED, passes=4)
def _accumulate(operation: Operation, *, axis: int, reverse: bool) -> Function:
    ufunc, dtype = _ACCUMULATED[operation.primitive], operation.result.dtype
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return lambda x: ufunc.accumulate(x[order], axis, dtype)[order]


@rule("argmax", "argmin", passes=2)
def _position(operation: Operation, *, axes: Shape, index_dtype: np.dtype) -> Function:
    find, (axis,) = getattr(np, operation.primitive), axes
    return lambda x: find(x, axis).astype(index_dtype)


@rule("sort", passes=30)
def _sort(operation: Operation, *, dimension: int, is_stable: bool, num_keys: int) -> Function:
    require(is_stable or num_keys == len(operation.operands), "the order of ties in an unstable sort")

    def sort(*arrays: np.ndarray) -> Any:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        ordered = [np.take_along_axis(array, order, dimension) for array in arrays]
        return ordered if len(ordered) > 1 else ordered[0]

    return sort
