"""What remains of H once groups are eliminated: their Schur complement, applied but never formed.

It is whitened by each level's own block, so that its diagonal blocks are the identity. That is S.
"""

from dataclasses import replace
from math import prod

import jax
import jax.numpy as jnp

from jaxglmm.linalg.dense import invert_blocks, root_blocks
from jaxglmm.linalg.direct.couplings import block_product
from jaxglmm.linalg.direct.solver import DirectSolver
from jaxglmm.linalg.iterative.bundles import BundledCoupling
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.prior import Prior
from jaxglmm.linalg.shapes import EffectColumns, PerRow, PerSlot
from jaxglmm.linalg.system import Factor
from jaxglmm.linalg.tools import add_at, pytree, static
from jaxglmm.tiers import total

Blocks = tuple[jax.Array, ...]  # (levels, dimensions, dimensions) for each of some groups


@pytree
class Schur:
    """The values of one complement."""

    factor: Factor  # of the incomplete solver, laid out for its bundled couplings
    pivots: Blocks  # of the eliminated groups
    roots: Blocks  # R, with R R' the inverse of each remaining level's block
    rows: tuple[jax.Array, ...]  # the remainder's A and W; or A'WA's blocks, if no row links two levels


@pytree
class Remainder:
    """The groups that are not eliminated, and what gives their complement."""

    incomplete: DirectSolver  # exact, but for leaving out every entry that links two remaining levels
    bundled: tuple[BundledCoupling, ...]  # the eliminated groups' couplings again
    operator: Operator  # of these groups alone
    prior: Prior
    rows_link_levels: bool = static()

    @property
    def n_eliminated(self) -> int:
        return len(self.bundled)

    @property
    def eliminator(self) -> DirectSolver:
        """For the products of a `Schur`'s factor."""
        return replace(self.incomplete, layout=replace(self.incomplete.layout, couplings=self.bundled))

    def complement(self, factor: Factor, A: PerSlot, weights: PerRow) -> Schur:
        """From the incomplete solver's factor."""
        inverses, A = factor.parts.inverses, A[-len(self.operator.effects) :]
        laid_out = tuple(map(BundledCoupling.lay_out, self.bundled, factor.parts.multipliers))
        factor = factor._replace(parts=factor.parts._replace(multipliers=laid_out))
        pivots = tuple(invert_blocks(blocks)[0] for blocks in inverses[: self.n_eliminated])
        roots = tuple(map(root_blocks, inverses[self.n_eliminated :]))
        if self.rows_link_levels:
            return Schur(factor, pivots, roots, (A, weights))
        ((levels, k),) = self.operator.shapes
        products = weights[:, None, None] * A.T[:, :, None] * A.T[:, None]
        blocks = add_at(jnp.zeros((levels, k, k)), self.operator.effects[0] // k, products)
        return Schur(factor, pivots, roots, (total(blocks),))

    def times(self, schur: Schur, whitened: jax.Array) -> jax.Array:
        """S times columns."""
        effects = self.by_level(schur.roots, whitened)
        if self.rows_link_levels:
            A, weights = schur.rows
            product = self.operator.transposed_times(A, weights[:, None] * self.operator.times(A, effects))
        else:
            product = self.by_level(schur.rows, effects)
        product += self.prior.times(self.operator, effects)
        product = self.eliminator.less_eliminated(schur.factor, schur.pivots, effects, product)
        return self.whiten(schur, product)

    def whiten(self, schur: Schur, right: jax.Array) -> jax.Array:
        """R' times right sides."""
        return self.by_level(tuple(root.swapaxes(1, 2) for root in schur.roots), right)

    def extend(
        self, schur: Schur, whitened: jax.Array, scaled: list[jax.Array] | None = None
    ) -> EffectColumns:
        """All effects, with each eliminated one at its mean given the remainder's, plus `scaled`."""
        if scaled is None:
            stages = self.incomplete.layout.stages[: self.n_eliminated]
            scaled = [jnp.zeros((*shape, whitened.shape[1])) for shape in stages]
        return self.eliminator.back_substitute(schur.factor, scaled, self.by_level(schur.roots, whitened))

    def by_level(self, blocks: Blocks, columns: jax.Array) -> jax.Array:
        pairs = zip(blocks, self.operator.split(columns), strict=True)
        return jnp.concatenate([block_product(*pair).reshape(prod(pair[1].shape[:2]), -1) for pair in pairs])
