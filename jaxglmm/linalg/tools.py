"""Small pieces that every kernel uses."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from math import prod
from operator import add
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

T = TypeVar("T")
Cut = Callable[[jax.Array, int], jax.Array]  # an array's part for some rows, along an axis
_LONGEST_WRITTEN_SUM = 8
_IN_CACHE = 1 << 16  # numbers


def static(**options: Any) -> Any:
    """A field of a `pytree` that selects the compiled kernel and is not traced."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can look inside.

    JAX compares two dataclasses by their fields alone, so its caches could now and then run one class's
    code for another. A hidden field names the class.
    """
    cls.__annotations__["_class_name"] = str
    cls._class_name = static(default=cls.__qualname__, kw_only=True, repr=False)  # type: ignore[attr-defined]
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


def bucket(size: int, minimum: int = 1) -> int:
    """Round up, by at most 12% and less when large, so that similar models share compiled kernels."""
    if size <= minimum:
        return minimum
    step = 1 << max(size.bit_length() - (4 if size < 1024 else 6), 0)
    return -(-size // step) * step


def take(array: jax.Array, index: ArrayLike) -> jax.Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    return array.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def peel(array: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """The head of the first axis, in `shape`, and the rest."""
    return array[: prod(shape)].reshape(*shape, *array.shape[1:]), array[prod(shape) :]


def fold_rows(
    step: Callable[[jax.Array, Cut], jax.Array], total: jax.Array, n_rows: int, n_values: int
) -> jax.Array:
    """Accumulate over the rows in pieces. XLA stores all the values of a scatter before it adds any."""
    if n_values <= 4 * _IN_CACHE:
        return step(total, lambda array, axis: array)
    pieces = max(count for count in range(1, min(n_values // _IN_CACHE, 1024) + 1) if n_rows % count == 0)
    length = n_rows // pieces

    def add_piece(piece: jax.Array, total: jax.Array) -> jax.Array:
        return step(total, lambda array, axis: lax.dynamic_slice_in_dim(array, piece * length, length, axis))

    return in_pieces_on_cpu(
        lambda: lax.fori_loop(0, pieces, add_piece, total), lambda: step(total, lambda array, axis: array)
    )


def fold_chunks(
    step: Callable[[jax.Array, tuple[jax.Array, ...]], jax.Array],
    total: jax.Array,
    chunks: tuple[jax.Array, ...],
) -> jax.Array:
    """The same for index arrays that come in chunks, as (chunks, length)."""

    def at_once() -> jax.Array:
        return step(total, tuple(array.ravel() for array in chunks))

    if len(chunks[0]) == 1:
        return at_once()
    return in_pieces_on_cpu(lambda: lax.scan(lambda *given: (step(*given), None), total, chunks)[0], at_once)


def in_pieces_on_cpu(in_pieces: Callable[[], jax.Array], at_once: Callable[[], jax.Array]) -> jax.Array:
    """A GPU fuses what a CPU would store, and would run a loop's small pieces one after another.

    The pieces suit XLA alone, so the NumPy tier has a branch too.
    """
    return lax.platform_dependent(cpu=in_pieces, numpy=at_once, default=at_once)


def short_sum(array: jax.Array, axis: int = 0) -> jax.Array:
    """A sum over slots or dimensions. Written out, it fuses with its neighbours, and a reduction does not."""
    if not 0 < array.shape[axis] <= _LONGEST_WRITTEN_SUM:
        return array.sum(axis)
    terms = (lax.index_in_dim(array, i, axis % array.ndim, keepdims=False) for i in range(array.shape[axis]))
    return reduce(add, terms)


def qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition, with no negative entry on its diagonal."""
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]


def any_root(covariance: np.ndarray) -> np.ndarray:
    """L with L L' equal to the matrix, or to each of a stack. It may be singular, and unevenly scaled."""
    sds = np.sqrt(np.maximum(np.einsum("...aa->...a", covariance), 0.0))[..., None]
    scales = np.where(sds > 0, sds, 1.0)
    values, vectors = np.linalg.eigh(covariance / (scales * scales.mT))
    return sds * (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT
