"""Kernels on several devices. Each device runs the same kernel on its own part of the rows.

A kernel that is given a `Split` runs under `shard_map`, and its sums over all rows go through `total`.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import lru_cache
from math import prod
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")
AXIS = "parts"
_LARGE = 2**19  # elements of an array on one device
_IS_SPLIT = ContextVar("is_split", default=False)


class Split:
    """An array of which each device has its own. Only one that they all agree on can be read as it is."""

    def __init__(self, stacked: jax.Array) -> None:
        self.stacked, self.shape, self.dtype = stacked, stacked.shape[1:], stacked.dtype

    def parts(self) -> list[np.ndarray]:
        """This process's, in the mesh's order."""
        shards = sorted(self.stacked.addressable_shards, key=lambda shard: shard.index[0].start or 0)
        return [np.asarray(shard.data)[0, ...] for shard in shards]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        first, *others = self.parts()
        assert all(np.array_equal(first, other, equal_nan=True) for other in others), "the devices differ"
        return np.array(first, dtype)

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __int__(self) -> int:
        return int(np.asarray(self))

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __len__(self) -> int:
        return self.shape[0]


def is_split() -> bool:
    """Whether the kernel that is being traced will see only one device's rows."""
    return _IS_SPLIT.get()


def total(tree: T) -> T:
    """Inside a kernel, the sum over the devices."""
    return lax.psum(tree, AXIS) if is_split() else tree


def local_devices(mesh: Mesh) -> list[Any]:
    return [device for device in mesh.devices.flat if device.process_index == jax.process_index()]


def join(trees: Sequence[T], mesh: Mesh) -> T:
    """From a tree of NumPy arrays for each of this process's devices. All must have the same shapes."""
    sharding, devices = NamedSharding(mesh, PartitionSpec(AXIS)), local_devices(mesh)

    def of_leaf(*parts: Any) -> Split:
        placed = [
            jax.device_put(np.asarray(part)[None], device)
            for part, device in zip(parts, devices, strict=True)
        ]
        shape = mesh.size, *np.shape(parts[0])
        return Split(jax.make_array_from_single_device_arrays(shape, sharding, placed))

    return jax.tree.map(of_leaf, *trees)


def apart(tree: T, count: int) -> list[T]:
    """The reverse of `join`. What is not split is the same in all."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [leaf.parts() if isinstance(leaf, Split) else [np.asarray(leaf)] * count for leaf in leaves]
    return [jax.tree.unflatten(structure, [arrays[index] for arrays in parts]) for index in range(count)]


def run_split(
    function: Callable[..., Any], statics: tuple[tuple[int, Any], ...], structure: Any, leaves: list[Any]
) -> Any:
    """`leaves` are those of (the other arguments, the keywords)."""
    are_split = tuple(isinstance(leaf, Split) for leaf in leaves)
    mesh = leaves[are_split.index(True)].stacked.sharding.mesh
    if any(isinstance(leaf, Split) and prod(leaf.shape) >= _LARGE for leaf in leaves):
        _release_freed_memory()
    given = (leaf.stacked if isinstance(leaf, Split) else jax.device_get(leaf) for leaf in leaves)
    return jax.tree.map(Split, program(function, statics, structure, are_split, mesh)(*given))


def _release_freed_memory() -> None:
    """glibc keeps freed arrays of under 32 MB, thread by thread, which undoes much of what a split saves."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@lru_cache(maxsize=64)
def program(
    function: Callable[..., Any],
    statics: tuple[tuple[int, Any], ...],
    structure: Any,
    are_split: tuple[bool, ...],
    mesh: Mesh,
) -> Any:
    def on_one_device(*leaves: jax.Array) -> Any:
        local = [leaf[0] if has_parts else leaf for leaf, has_parts in zip(leaves, are_split, strict=True)]
        others, keywords = structure.unflatten(local)
        arguments, token = list(others), _IS_SPLIT.set(True)
        for index, value in statics:
            arguments.insert(index, value)
        try:
            results = function(*arguments, **keywords)
            return jax.tree.map(lambda result: jax.numpy.asarray(result)[None], results)
        finally:
            _IS_SPLIT.reset(token)

    on_one_device.__name__ = function.__name__
    specs = tuple(PartitionSpec(AXIS) if has_parts else PartitionSpec() for has_parts in are_split)
    stacked = PartitionSpec(AXIS)
    return jax.jit(
        jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=stacked, check_vma=False)
    )
