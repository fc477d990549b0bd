"""Operations that move elements by a plan that is known before the call."""

from itertools import accumulate, pairwise
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from jaxglmm.tiers.rules.registry import Function, Operation, Shape, rule


@rule("reshape", passes=0)
def _reshape(operation: Operation, *, new_sizes: Shape, dimensions: Shape | None) -> Function:
    if dimensions is None:
        return methodcaller("reshape", new_sizes)
    return lambda x: x.transpose(dimensions).reshape(new_sizes)


@rule("expand")
def _expand(operation: Operation) -> Function:
    """What is left of `broadcast_in_dim` once the axes are in place. On small arrays a copy beats a view."""
    shape, dtype = operation.result.shape, operation.result.dtype

    def expand(x: Any) -> np.ndarray:
        expanded = np.empty(shape, dtype)
        expanded[...] = x
        return expanded

    return expand


@rule("transpose", passes=0)
def _transpose(operation: Operation, *, permutation: Shape) -> Function:
    return methodcaller("transpose", permutation)


@rule("slice", passes=0)
def _slice(operation: Operation, *, start_indices: Shape, limit_indices: Shape, strides: Any) -> Function:
    return itemgetter(tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices))))


@rule("rev", passes=0)
def _reverse(operation: Operation, *, dimensions: Shape) -> Function:
    steps = (-1 if axis in dimensions else 1 for axis in range(operation.result.ndim))
    return itemgetter(tuple(slice(None, None, step) for step in steps))


@rule("split", passes=0)
def _split(operation: Operation, *, sizes: Shape, axis: int) -> Function:
    parts = [(*[slice(None)] * axis, slice(*ends)) for ends in pairwise(accumulate(sizes, initial=0))]
    return _parts(parts)


@rule("unstack", passes=0)
def _unstack(operation: Operation, *, axis: int) -> Function:
    return _parts([(*[slice(None)] * axis, index) for index in range(len(operation.results))])


def _parts(indices: list[tuple]) -> Function:
    return itemgetter(*indices) if len(indices) == 1 else lambda x: [x[index] for index in indices]


@rule("concatenate")
def _concatenate(operation: Operation, *, dimension: int) -> Function:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(operation: Operation, *, axis: int) -> Function:
    return lambda *parts: np.stack(parts, axis)


@rule("tile")
def _tile(operation: Operation, *, reps: Shape) -> Function:
    return lambda x: np.tile(x, reps)


@rule("iota")
def _iota(operation: Operation, *, dtype: np.dtype, shape: Shape, dimension: int) -> Function:
    along = [size if axis == dimension else 1 for axis, size in enumerate(shape)]
    return lambda: np.broadcast_to(np.arange(shape[dimension]).astype(dtype).reshape(along), shape)


@rule("empty", "empty2")
def _empty(operation: Operation, *, dtype: np.dtype, shape: Shape = (), memory_space: Any = None) -> Function:
    return lambda: np.zeros(shape, dtype)


@rule("pad", passes=2)
def _pad(operation: Operation, *, padding_config: Any) -> Function:
    """Negative padding crops, so the operand is placed in a larger array that is then cut."""
    sizes, places, kept = [], [], []
    for (low, high, interior), size in zip(padding_config, operation.operands[0].shape, strict=True):
        end = max(low, 0) + size + max(size - 1, 0) * interior
        sizes.append(end + max(high, 0))
        places.append(slice(max(low, 0), end, interior + 1))
        kept.append(slice(max(-low, 0), end + high))
    place, keep, dtype = tuple(places), tuple(kept), operation.result.dtype

    def pad(x: Any, filling: Any) -> np.ndarray:
        padded = np.empty(sizes, dtype)
        padded[...] = filling
        padded[place] = x
        return padded[keep]

    return pad
