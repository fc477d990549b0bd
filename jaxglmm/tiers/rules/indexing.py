"""Reading and writing at indices that are known only during the call.

XLA never wraps a negative index and never fails on one out of range. It moves a window that it reads
back inside the array, and skips a window that it would write outside.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from jaxglmm.tiers.rules.registry import Function, Operation, Shape, Value, require, rule

_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")
_COMBINED: dict[str, np.ufunc] = {
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}


class _Windows:
    """Where in the flattened operand each element of a gather's result, or of a scatter's updates, lies.

    That array has the `window_axes`, which run over one window, and an axis for each of the indices'
    axes but the last. Along their last axis the indices hold a window's start in the `indexed_axes`.
    """

    def __init__(
        self,
        operand: Value,
        indices: Value,
        sizes: Sequence[int],
        window_axes: Shape,
        dropped_axes: Shape,
        indexed_axes: Shape,
        operand_batch_axes: Shape,
        indices_batch_axes: Shape,
    ) -> None:
        require(operand.size, "indexing an empty array")
        require(np.can_cast(indices.dtype, np.intp), f"indices of {indices.dtype}")
        strides = [prod(operand.shape[axis + 1 :]) for axis in range(operand.ndim)]
        self._strides = [strides[axis] for axis in indexed_axes]
        self._last_starts = np.array([operand.shape[axis] - sizes[axis] for axis in indexed_axes], np.intp)
        rank = len(window_axes) + indices.ndim - 1
        index_axes = [axis for axis in range(rank) if axis not in window_axes]
        lengths = dict(zip(index_axes, indices.shape, strict=False))
        self._start_shape = tuple(lengths.get(axis, 1) for axis in range(rank))

        spanned = [axis for axis in range(operand.ndim) if axis not in (*dropped_axes, *operand_batch_axes)]
        runs = [
            (axis, sizes[source], strides[source]) for axis, source in zip(window_axes, spanned, strict=True)
        ]
        for source, batch in zip(operand_batch_axes, indices_batch_axes, strict=True):
            runs.append((index_axes[batch], operand.shape[source], strides[source]))
        offsets = [
            (stride * np.arange(length)).reshape(length, *[1] * (rank - 1 - axis))
            for axis, length, stride in runs
            if length != 1
        ]
        self._offsets = sum(offsets) if offsets else None

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """For indices that are in range."""
        indices = indices.astype(np.intp, copy=False)
        starts = indices[..., 0] if self._strides == [1] else indices @ np.array(self._strides, np.intp)
        starts = starts.reshape(self._start_shape)
        return starts if self._offsets is None else starts + self._offsets

    def clipped(self, indices: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(indices, 0), self._last_starts)

    def are_inside(self, indices: np.ndarray) -> np.ndarray:
        return np.reshape(((indices >= 0) & (indices <= self._last_starts)).all(-1), self._start_shape)

    def all_inside(self, indices: np.ndarray) -> bool:
        if len(self._last_starts) == 1 and indices.dtype.kind == "i" and indices.itemsize >= 4:
            # Read as unsigned, a negative index is huge, so one pass checks both ends.
            largest = np.maximum.reduce(indices.view(f"u{indices.itemsize}"), None, initial=0)
            return largest <= self._last_starts[0]
        return bool(self.are_inside(indices).all())


@rule("gather", passes=4)
def _gather(
    operation: Operation,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
) -> Function:
    require(mode.name in _MODES, f"gathering in mode {mode}")
    (operand, indices), numbers = operation.operands, dimension_numbers
    windows = _Windows(
        operand,
        indices,
        slice_sizes,
        numbers.offset_dims,
        numbers.collapsed_slice_dims,
        numbers.start_index_map,
        numbers.operand_batching_dims,
        numbers.start_indices_batching_dims,
    )
    axis = _axis_taken(operand, indices, numbers, slice_sizes)

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        if axis is not None:
            return x.take(indices[..., 0], axis, mode="clip")
        return x.take(windows.positions(windows.clipped(indices)))

    if mode.name != "FILL_OR_DROP":
        return gather
    require(fill_value is not None, "gathering with no value to fill")
    filling = np.asarray(fill_value, operand.dtype)
    return lambda x, indices: np.where(windows.are_inside(indices), gather(x, indices), filling)


def _axis_taken(operand: Value, indices: Value, numbers: Any, sizes: Shape) -> int | None:
    """The axis along which the gather is a plain `take`, if it is one."""
    if len(numbers.start_index_map) != 1 or numbers.operand_batching_dims:
        return None
    (axis,), extra = numbers.start_index_map, indices.ndim - 2
    is_take = (
        tuple(numbers.collapsed_slice_dims) == (axis,)
        and tuple(sizes) == (*operand.shape[:axis], 1, *operand.shape[axis + 1 :])
        and tuple(numbers.offset_dims) == (*range(axis), *range(axis + 1 + extra, operand.ndim + extra))
    )
    return axis if is_take else None


@rule("scatter", *_COMBINED, passes=8)
def _scatter(
    operation: Operation,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    update_consts: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
) -> Function:
    require(mode.name in _MODES, f"scattering in mode {mode}")
    combine = _COMBINED.get(operation.primitive)
    require(combine is not None or update_jaxpr is None, "scattering through a function")
    (operand, indices, updates), numbers = operation.operands, dimension_numbers
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = (updates.shape[axis] for axis in numbers.update_window_dims)
    windows = _Windows(
        operand,
        indices,
        [1 if axis in dropped else next(lengths) for axis in range(operand.ndim)],
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    write, clips = np.put if combine is None else combine.at, mode.name == "CLIP"

    def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        if windows.all_inside(indices):
            positions = windows.positions(indices)
        else:
            positions = windows.positions(windows.clipped(indices))
            if not clips:
                kept = np.broadcast_to(windows.are_inside(indices), updates.shape)
                positions, updates = positions[kept], updates[kept]
        flat = x.flatten()
        write(flat, positions.ravel(), updates.ravel())  # `at` is quick only in one dimension
        return flat.reshape(x.shape)

    return scatter


def _window(starts: Sequence[Any], sizes: Shape, shape: Shape) -> tuple[slice, ...]:
    ends = zip(starts, sizes, shape, strict=True)
    return tuple(
        slice(first := min(max(int(start), 0), whole - size), first + size) for start, size, whole in ends
    )


@rule("dynamic_slice", passes=0)
def _dynamic_slice(operation: Operation, *, slice_sizes: Shape) -> Function:
    return lambda x, *starts: x[_window(starts, slice_sizes, x.shape)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(operation: Operation) -> Function:
    def update(x: np.ndarray, part: np.ndarray, *starts: Any) -> np.ndarray:
        updated = np.array(x)
        updated[_window(starts, part.shape, x.shape)] = part
        return updated

    return update
