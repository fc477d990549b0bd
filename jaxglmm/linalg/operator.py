"""The operator A = Z L, from effects to rows. Rows and effects meet nowhere else."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.linalg.shapes import EffectColumns, EffectOfSlot, PerSlot, RowColumns
from jaxglmm.linalg.tools import Cut, add_at, fold_rows, pytree, short_sum, static, take
from jaxglmm.tiers.split import AXIS, is_split, total


@pytree
class Operator:
    """Where A is non-zero. Its values change with the parameters, so they are passed in.

    Effects are ordered group by group, and within a group level by level.
    """

    shapes: tuple[tuple[int, int], ...] = static()  # (levels, dimensions) of each group
    effects: EffectOfSlot
    # On several devices, each has its own first effects and its own rows, and a copy of the other effects.
    n_private: int = static(default=0)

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
        def add(sums: jax.Array, cut: Cut) -> jax.Array:
            piece = cut(rows, 0)
            return add_at(sums, cut(self.effects, 1), _align(cut(A, 1), piece) * piece)

        sums = fold_rows(add, jnp.zeros((self.n_effects, *rows.shape[1:])), len(rows), len(A) * rows.size)
        if not is_split():
            return sums
        return jnp.concatenate([sums[: self.n_private], total(sums[self.n_private :])])

    def dot(self, left: EffectColumns, right: EffectColumns) -> jax.Array:
        """left' right, over the effects of all devices."""
        if not is_split():
            return left.T @ right
        first = self.n_private
        return total(left[:first].T @ right[:first]) + left[first:].T @ right[first:]

    def as_noise(self, signs: jax.Array) -> EffectColumns:
        """All devices are given the same signs, so each flips those of its own effects at random."""
        if not is_split():
            return signs.astype(float)
        seed = jnp.packbits(jnp.resize(signs > 0, (32,))).view(jnp.uint32)[0]
        key, private = jax.random.fold_in(jax.random.key(seed), lax.axis_index(AXIS)), signs[: self.n_private]
        flipped = private * jax.random.rademacher(key, private.shape, private.dtype)
        return jnp.concatenate([flipped, signs[self.n_private :]]).astype(float)


def _align(A: PerSlot, other: jax.Array) -> jax.Array:
    return A if other.ndim == 1 else A[:, :, None]
