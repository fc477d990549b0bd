"""The operator A = Z L, from effects to rows. Rows and effects meet nowhere else."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from jaxglmm.linalg.shapes import EffectColumns, EffectOfSlot, PerSlot, RowColumns
from jaxglmm.linalg.tools import Cut, add_at, fold_rows, pytree, short_sum, static, take


@pytree
class Operator:
    """Where A is non-zero. Its values change with the parameters, so they are passed in.

    Effects are ordered group by group, and within a group level by level.
    """

    shapes: tuple[tuple[int, int], ...] = static()  # (levels, dimensions) of each group
    effects: EffectOfSlot

    @property
    def n_effects(self) -> int:
        return sum(map(prod, self.shapes))

    def split(self, effects: Any) -> list[Any]:
        """A vector or matrix over the effects, as a (levels, dimensions, ...) array for each group."""
        parts, start = [], 0
        for shape in self.shapes:
            parts.append(effects[start : start + prod(shape)].reshape(*shape, *effects.shape[1:]))
            start += prod(shape)
        return parts

    def at_slots(self, effects: EffectColumns) -> jax.Array:
        """Each slot's effect, (slots, rows, ...)."""
        return take(effects, self.effects)

    def times(self, A: PerSlot, effects: EffectColumns) -> RowColumns:
        return short_sum(_align(A, effects) * self.at_slots(effects))

    def transposed_times(self, A: PerSlot, rows: RowColumns) -> EffectColumns:
        def add(total: jax.Array, cut: Cut) -> jax.Array:
            piece = cut(rows, 0)
            return add_at(total, cut(self.effects, 1), _align(cut(A, 1), piece) * piece)

        return fold_rows(add, jnp.zeros((self.n_effects, *rows.shape[1:])), len(rows), len(A) * rows.size)


def _align(A: PerSlot, other: jax.Array) -> jax.Array:
    return A if other.ndim == 1 else A[:, :, None]
