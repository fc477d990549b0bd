"""Where A = Z L and H = prior + A' W A are non-zero, as index arrays for the kernels.

Effects are ordered group by group and level by level: first the groups that are eliminated, then
the remainder. The factor has the same order, unless the remainder is dissected: then its districts are
one more stage of elimination. The entries of H lie in one flat vector: for each stage its diagonal
blocks and its coupling, then the dense part, then one spare entry that padding points at. Symmetric
parts are accumulated as a half S, with H = S + S'.
"""

from math import prod

import jax
import jax.numpy as jnp

from jaxglmm.linalg.direct.couplings import FullCoupling, SparseCoupling
from jaxglmm.linalg.tools import Cut, add_at, fold_rows, peel, pytree, short_sum, static, take


@pytree
class Pattern:
    shapes: tuple[tuple[int, int], ...] = static()  # (levels, dimensions) of each group
    stages: tuple[tuple[int, int], ...] = static()  # and of each stage of elimination
    n_dense: int = static()
    couplings: tuple[FullCoupling | SparseCoupling, ...]  # one for each stage
    effects: jax.Array  # (slots, rows): the effect that each of a row's values multiplies
    # (leading slots, slots, rows): the entry of H that two slots share. When rows are wide, the
    # remainder's slots are not leading, and meet each other in a matrix product.
    entries: jax.Array
    remainder_blocks: tuple[jax.Array, ...]  # the entries of each level's own block, for each group
    places: jax.Array | None  # of the effects in the factor's order, if that differs
    remainder_prior: jax.Array | None  # the prior precision of the remainder, unless it is the identity

    @property
    def n_effects(self) -> int:
        return sum(map(prod, self.shapes))

    @property
    def n_entries(self) -> int:
        stages = zip(self.stages, self.couplings, strict=True)
        return sum(m * k * k + prod(c.shape(m, k)) for (m, k), c in stages) + self.n_dense**2 + 1

    def split(self, effects: jax.Array) -> list[jax.Array]:
        """A vector over the effects as a (levels, dimensions, ...) array for each group."""
        parts, start = [], 0
        for shape in self.shapes:
            parts.append(effects[start : start + prod(shape)].reshape(*shape, *effects.shape[1:]))
            start += prod(shape)
        return parts

    def to_factor_order(self, effects: jax.Array) -> jax.Array:
        if self.places is None:
            return effects
        size = sum(map(prod, self.stages)) + self.n_dense
        return add_at(jnp.zeros((size, *effects.shape[1:])), self.places, effects)

    def from_factor_order(self, placed: jax.Array) -> jax.Array:
        return placed if self.places is None else take(placed, self.places)

    def times(self, loadings: jax.Array, effects: jax.Array) -> jax.Array:
        """A u, for A's non-zero values `loadings`, and u a vector or a matrix."""
        return short_sum(_align(loadings, effects) * take(effects, self.effects))

    def transposed_times(self, loadings: jax.Array, rows: jax.Array) -> jax.Array:
        """A' r."""
        total = jnp.zeros((self.n_effects, *rows.shape[1:]))

        def add(total: jax.Array, cut: Cut) -> jax.Array:
            own = cut(rows, 0)
            return add_at(total, cut(self.effects, 1), _align(cut(loadings, 1), own) * own)

        return fold_rows(add, total, len(rows), len(loadings) * rows.size)

    def prior_times(self, effects: jax.Array) -> jax.Array:
        if self.remainder_prior is None:
            return effects
        start = self.n_effects - self.n_dense
        return effects.at[start:].set(self.remainder_prior @ effects[start:])

    def assemble(self, loadings: jax.Array, weights: jax.Array) -> jax.Array:
        """The entries of A' W A."""
        leading = len(self.entries)
        # Two leading slots meet twice, once in each order.
        share = jnp.where(jnp.arange(len(loadings)) < leading, 0.5, 1.0)[:, None]

        def add(entries: jax.Array, cut: Cut) -> jax.Array:
            own = cut(loadings, 1)
            return add_at(
                entries, cut(self.entries, 2), (cut(weights, 0) * own[:leading])[:, None] * (share * own)
            )

        entries = fold_rows(add, jnp.zeros(self.n_entries), len(weights), self.entries.size)
        if leading < len(loadings):
            wide = self._wide_rows(loadings)
            entries = entries.at[-1 - self.n_dense**2 : -1].add(0.5 * ((wide.T * weights) @ wide).ravel())
        return entries

    def rows_times(self, loadings: jax.Array, entries: jax.Array) -> jax.Array:
        """A V where A is non-zero, for a symmetric V given by its entries."""
        leading = len(self.entries)
        shared = take(entries, self.entries)
        product = short_sum(shared * loadings, 1)
        if leading == len(loadings):
            return product
        remainder = entries[-1 - self.n_dense**2 : -1].reshape(self.n_dense, self.n_dense)
        wide = (self._wide_rows(loadings) @ remainder)[self._wide_index()]
        return jnp.concatenate([product, wide + (shared[:, leading:] * loadings[:leading, None]).sum(0)])

    def outer(self, left: jax.Array, right: jax.Array) -> jax.Array:
        """The entries of left @ right'."""
        parts, left, right = [], self.to_factor_order(left), self.to_factor_order(right)
        for shape, coupling in zip(self.stages, self.couplings, strict=True):
            (own, left), (other, right) = peel(left, shape), peel(right, shape)
            parts += [short_sum(own[:, :, None] * other[:, None], -1), coupling.outer(own, right)]
        return jnp.concatenate([part.ravel() for part in (*parts, left @ right.T, jnp.zeros(1))])

    def blocks(self, entries: jax.Array) -> tuple[jax.Array, ...]:
        """Each level's own block of a symmetric matrix, (levels, k, k) for each group."""
        blocks, start = [], 0
        eliminated = self.shapes[: len(self.shapes) - len(self.remainder_blocks)]
        for (levels, k), coupling in zip(eliminated, self.couplings, strict=False):
            blocks.append(entries[start : start + levels * k * k].reshape(levels, k, k))
            start += levels * k * k + prod(coupling.shape(levels, k))
        return *blocks, *(take(entries, own) for own in self.remainder_blocks)

    def _wide_index(self) -> tuple[jax.Array, jax.Array]:
        effects = self.effects[len(self.entries) :] - (self.n_effects - self.n_dense)
        return jnp.arange(effects.shape[1]), effects

    def _wide_rows(self, loadings: jax.Array) -> jax.Array:
        rows = jnp.zeros((loadings.shape[1], self.n_dense))
        return rows.at[self._wide_index()].add(loadings[len(self.entries) :])


def _align(loadings: jax.Array, other: jax.Array) -> jax.Array:
    return loadings if other.ndim == 1 else loadings[:, :, None]
