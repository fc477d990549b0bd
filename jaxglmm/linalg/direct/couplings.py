"""How an eliminated group's levels are coupled to the effects that come after it.

With C the coupling and D the group's block-diagonal part, each type forms T = D^-1 C, multiplies by
T and T', subtracts C'T from what remains, and runs that step backwards for the selected inverse.
Vectors carry a trailing axis of right-hand sides.
"""

import jax
import jax.numpy as jnp

from jaxglmm.linalg.tools import Cut, add_at, fold_chunks, fold_rows, pytree, short_sum, static, take

_LARGEST_FUSED_BLOCK = 8


def block_product(blocks: jax.Array, right: jax.Array) -> jax.Array:
    """blocks[j] @ right[j]. For small blocks a fused loop beats a batched matrix product."""
    if blocks.shape[1] > _LARGEST_FUSED_BLOCK:
        return blocks @ right
    return short_sum(blocks[:, :, :, None] * right[:, None, :, :], 2)


@pytree
class NoCoupling:
    """Of the last stages of an incomplete factor. The iterative solver does their solves."""

    def shape(self, levels: int, dimensions: int) -> tuple[int, ...]:
        return (0,)

    def eliminate(
        self, inverses: jax.Array, coupling: jax.Array, later: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return coupling, later

    def invert(self, multipliers: jax.Array, later: jax.Array, levels: int) -> tuple[jax.Array, float]:
        return multipliers, 0.0


@pytree
class FullCoupling:
    """Stored whole, as (levels, dimensions, later effects): for few or well-filled later levels.

    Only the last stage can have it, since the later effects are the dense part.
    """

    width: int = static()

    def shape(self, levels: int, dimensions: int) -> tuple[int, ...]:
        return levels, dimensions, self.width

    def eliminate(
        self, inverses: jax.Array, coupling: jax.Array, later: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        multipliers = block_product(inverses, coupling)
        update = jnp.einsum("jka,jkb->ab", coupling, multipliers)
        return multipliers, later - jnp.append(0.5 * update.ravel(), 0.0)

    def times(self, multipliers: jax.Array, later: jax.Array, levels: int) -> jax.Array:
        return jnp.einsum("jka,ar->jkr", multipliers, later)

    def subtract_transposed(self, multipliers: jax.Array, stage: jax.Array, later: jax.Array) -> jax.Array:
        return later - jnp.einsum("jka,jkr->ar", multipliers, stage)

    def outer(self, stage: jax.Array, later: jax.Array) -> jax.Array:
        """stage @ later', where the coupling is stored."""
        return jnp.einsum("jkr,ar->jka", stage, later)

    def invert(self, multipliers: jax.Array, later: jax.Array, levels: int) -> tuple[jax.Array, jax.Array]:
        """T V and T V T', for V the inverse's entries among the later effects."""
        product = jnp.einsum("jka,ab->jkb", multipliers, later[:-1].reshape(self.width, self.width))
        return product, block_product(product, multipliers.swapaxes(1, 2))


@pytree
class SparseCoupling:
    """Stored as edges (one level, one later effect), each holding a vector over the group's dimensions."""

    level: jax.Array  # (edges,)
    effect: jax.Array  # (edges,), counted from the first later effect
    # Each unordered pair of edges of one level, and the later entry that it fills. They come in
    # chunks, so that the temporaries stay in cache.
    pairs: tuple[jax.Array, jax.Array, jax.Array]

    def shape(self, levels: int, dimensions: int) -> tuple[int, ...]:
        return len(self.level), dimensions

    def eliminate(
        self, inverses: jax.Array, coupling: jax.Array, later: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        multipliers = short_sum(take(inverses, self.level) * coupling[:, None, :], -1)

        def subtract(later: jax.Array, chunk: tuple[jax.Array, ...]) -> jax.Array:
            first, second, entry = chunk
            products = short_sum(take(coupling, first) * take(multipliers, second), -1)
            return add_at(later, entry, jnp.where(first == second, -0.5, -1.0) * products)

        return multipliers, fold_chunks(subtract, later, self.pairs)

    def times(self, multipliers: jax.Array, later: jax.Array, levels: int) -> jax.Array:
        def add(total: jax.Array, cut: Cut) -> jax.Array:
            terms = cut(multipliers, 0)[:, :, None] * take(later, cut(self.effect, 0))[:, None, :]
            return add_at(total, cut(self.level, 0), terms)

        total = jnp.zeros((levels, multipliers.shape[1], later.shape[1]))
        return fold_rows(add, total, len(multipliers), multipliers.size * later.shape[1])

    def subtract_transposed(self, multipliers: jax.Array, stage: jax.Array, later: jax.Array) -> jax.Array:
        def subtract(later: jax.Array, cut: Cut) -> jax.Array:
            terms = cut(multipliers, 0)[:, :, None] * take(stage, cut(self.level, 0))
            return add_at(later, cut(self.effect, 0), -short_sum(terms, 1))

        return fold_rows(subtract, later, len(multipliers), len(multipliers) * later.shape[1])

    def outer(self, stage: jax.Array, later: jax.Array) -> jax.Array:
        return short_sum(take(stage, self.level) * take(later, self.effect)[:, None, :], -1)

    def invert(self, multipliers: jax.Array, later: jax.Array, levels: int) -> tuple[jax.Array, jax.Array]:
        """T V on the edges and T V T', for V the inverse's entries among the later effects."""

        def accumulate(product: jax.Array, chunk: tuple[jax.Array, ...]) -> jax.Array:
            first, second, entry = chunk
            shared = (jnp.where(first == second, 0.5, 1.0) * take(later, entry))[:, None]
            product = add_at(product, first, shared * take(multipliers, second))
            return add_at(product, second, shared * take(multipliers, first))

        product = fold_chunks(accumulate, jnp.zeros_like(multipliers), self.pairs)
        outer = product[:, :, None] * multipliers[:, None, :]
        return product, add_at(jnp.zeros((levels, *outer.shape[1:])), self.level, outer)
