"""Small pieces that every kernel uses."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field of a `pytree` that selects the compiled kernel and is not traced."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


def bucket(size: int, minimum: int = 1) -> int:
    """Round up, by at most 12% and less when large, so that similar models share compiled kernels."""
    if size <= minimum:
        return minimum
    step = 1 << max(size.bit_length() - (4 if size < 1024 else 6), 0)
    return -(-size // step) * step


def take(array: jax.Array, index: jax.Array) -> jax.Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    return array.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
