"""Where the entries of H lie in the direct solver's one flat vector.

The groups that are eliminated come first, then the remainder. If that is dissected, its subdomains are
one more stage of elimination. The vector holds each stage's diagonal blocks and its coupling, then the
dense part, then one spare entry that padding points at. Symmetric parts are accumulated as a half S,
with H = S + S'. In an incomplete factor each remaining group is a stage with no coupling, and whatever
would link two of their levels goes to the spare entry.
"""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import EffectColumns, LevelBlocks, PerRow, PerSlot
from jaxglmm.linalg.system import SelectedInverse
from jaxglmm.linalg.tools import Cut, add_at, fold_rows, peel, pytree, short_sum, static, take


@pytree
class EntryLayout:
    stages: tuple[tuple[int, int], ...] = static()  # (levels, dimensions) of each stage of elimination
    n_dense: int = static()
    couplings: tuple[Any, ...]  # one for each stage
    # (leading slots, slots, rows): the entry of H that two slots share. When rows are wide, the
    # remainder's slots are not leading, and meet each other in a matrix product.
    shared: jax.Array
    remainder_blocks: tuple[jax.Array, ...]  # the entries of each level's block, for each group
    places: jax.Array | None  # of the effects in the factor's order, if that differs

    @property
    def n_entries(self) -> int:
        stages = zip(self.stages, self.couplings, strict=True)
        return sum(m * k * k + prod(c.shape(m, k)) for (m, k), c in stages) + self.n_dense**2 + 1

    def to_factor_order(self, effects: EffectColumns) -> jax.Array:
        if self.places is None:
            return effects
        size = sum(map(prod, self.stages)) + self.n_dense
        return add_at(jnp.zeros((size, *effects.shape[1:])), self.places, effects)

    def from_factor_order(self, placed: jax.Array) -> EffectColumns:
        return placed if self.places is None else take(placed, self.places)

    def assemble(self, operator: Operator, A: PerSlot, weights: PerRow) -> jax.Array:
        """The entries of A' W A."""
        leading = len(self.shared)
        # Two leading slots meet twice, once in each order.
        share = jnp.where(jnp.arange(len(A)) < leading, 0.5, 1.0)[:, None]

        def add(entries: jax.Array, cut: Cut) -> jax.Array:
            piece = cut(A, 1)
            products = (cut(weights, 0) * piece[:leading])[:, None] * (share * piece)
            return add_at(entries, cut(self.shared, 2), products)

        entries = fold_rows(add, jnp.zeros(self.n_entries), len(weights), self.shared.size)
        if leading < len(A):
            wide = self._wide_rows(operator, A)
            entries = entries.at[-1 - self.n_dense**2 : -1].add(0.5 * ((wide.T * weights) @ wide).ravel())
        return entries

    def outer(self, left: EffectColumns, right: EffectColumns) -> jax.Array:
        """The entries of left @ right'."""
        parts, left, right = [], self.to_factor_order(left), self.to_factor_order(right)
        for shape, coupling in zip(self.stages, self.couplings, strict=True):
            (first, left), (second, right) = peel(left, shape), peel(right, shape)
            parts += [short_sum(first[:, :, None] * second[:, None], -1), coupling.outer(first, right)]
        return jnp.concatenate([part.ravel() for part in (*parts, left @ right.T, jnp.zeros(1))])

    def select(self, operator: Operator, A: PerSlot, entries: jax.Array) -> SelectedInverse:
        """What a fit needs of the symmetric matrix that has these entries."""
        rows = self._rows_times(operator, A, entries)
        return SelectedInverse(rows, short_sum(rows * A), self._level_blocks(operator, entries))

    def _rows_times(self, operator: Operator, A: PerSlot, entries: jax.Array) -> PerSlot:
        leading = len(self.shared)
        shared = take(entries, self.shared)
        product = short_sum(shared * A, 1)
        if leading == len(A):
            return product
        remainder = entries[-1 - self.n_dense**2 : -1].reshape(self.n_dense, self.n_dense)
        wide = (self._wide_rows(operator, A) @ remainder)[self._wide_index(operator)]
        return jnp.concatenate([product, wide + (shared[:, leading:] * A[:leading, None]).sum(0)])

    def _level_blocks(self, operator: Operator, entries: jax.Array) -> LevelBlocks:
        blocks, start = [], 0
        eliminated = operator.shapes[: len(operator.shapes) - len(self.remainder_blocks)]
        for (levels, k), coupling in zip(eliminated, self.couplings, strict=False):
            blocks.append(entries[start : start + levels * k * k].reshape(levels, k, k))
            start += levels * k * k + prod(coupling.shape(levels, k))
        return *blocks, *(take(entries, places) for places in self.remainder_blocks)

    def _wide_index(self, operator: Operator) -> tuple[jax.Array, jax.Array]:
        effects = operator.effects[len(self.shared) :] - (operator.n_effects - self.n_dense)
        return jnp.arange(effects.shape[1]), effects

    def _wide_rows(self, operator: Operator, A: PerSlot) -> jax.Array:
        rows = jnp.zeros((A.shape[1], self.n_dense))
        return rows.at[self._wide_index(operator)].add(A[len(self.shared) :])
