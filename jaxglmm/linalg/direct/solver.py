"""The block LDL' factor of H = prior + A' W A."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglmm.linalg.dense import invert, invert_blocks, root_blocks
from jaxglmm.linalg.direct.couplings import block_product
from jaxglmm.linalg.direct.entries import EntryLayout
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import EffectColumns, PerRow, PerSlot, Scalar, Square
from jaxglmm.linalg.system import Factor, PackingSolver, SelectedInverse
from jaxglmm.linalg.tools import add_at, peel, pytree
from jaxglmm.tiers import is_split, kernel, total


class _BlockFactor(NamedTuple):
    inverses: tuple[jax.Array, ...]  # D^-1 of each stage, (levels, k, k)
    multipliers: tuple[jax.Array, ...]  # D^-1 C, in the shape of its coupling
    remainder_inverse: Square
    remainder_lower: Square


@pytree
class DirectSolver(PackingSolver):
    layout: EntryLayout
    # The remainder's prior, as in `Precision`. Related levels are never eliminated.
    precision: Square | None
    root: Square | None
    precision_logdet: Scalar
    level_precisions: tuple[jax.Array | None, ...]  # the prior's diagonal in each stage, unless that is one

    def invert(self, operator: Operator, A: PerSlot, weights: PerRow) -> tuple[Factor, SelectedInverse]:
        return _invert(self, operator, A, weights)

    def can_precondition(self, factor: Factor) -> bool:
        return isinstance(factor.parts, _BlockFactor)

    def factorise(self, operator: Operator, A: PerSlot, weights: PerRow) -> Factor:
        entries = self.layout.assemble(operator, A, weights)
        entries = entries if operator.n_private else total(entries)
        inverses, multipliers, logdet = [], [], -self.precision_logdet
        stages = zip(self.layout.stages, self.layout.couplings, self.level_precisions, strict=True)
        for index, ((levels, k), coupling, precisions) in enumerate(stages):
            half, entries = peel(entries, (levels, k, k))
            values, entries = peel(entries, coupling.shape(levels, k))
            prior = np.eye(k) if precisions is None else precisions[:, None, None] * np.eye(k)
            inverse, block_logdet = invert_blocks(half + half.swapaxes(1, 2) + prior)
            multiplier, entries = coupling.eliminate(inverse, values, entries)
            if operator.n_private and index == 0:
                entries, block_logdet = total((entries, block_logdet))
            inverses.append(inverse)
            multipliers.append(multiplier)
            logdet += block_logdet
        inverse, lower, dense_logdet = invert(self._remainder(entries))
        parts = _BlockFactor(tuple(inverses), tuple(multipliers), inverse, lower)
        return Factor(logdet + dense_logdet, parts)

    def solve(self, factor: Factor, right: EffectColumns) -> EffectColumns:
        scaled, later = self.eliminate(factor, right, len(self.layout.stages))
        later = factor.parts.remainder_inverse @ (later if self.root is None else self.root.T @ later)
        return self.back_substitute(factor, scaled, later).reshape(right.shape)

    def draw(self, factor: Factor, noise: EffectColumns) -> EffectColumns:
        scaled, noise = self.scale_noise(factor, noise, len(self.layout.stages))
        if self.layout.n_dense:
            lower = factor.parts.remainder_lower
            noise = lax.linalg.triangular_solve(lower, noise, left_side=True, lower=True, transpose_a=True)
        return self.back_substitute(factor, scaled, noise)

    def eliminate(
        self, factor: Factor, right: EffectColumns, count: int
    ) -> tuple[list[jax.Array], jax.Array]:
        """The first stages' solutions if all later effects were zero, and the later right sides."""
        layout, parts, scaled = self.layout, factor.parts, []
        later = layout.to_factor_order(right[:, None] if right.ndim == 1 else right)
        for index, coupling in enumerate(layout.couplings[:count]):
            stage, later = peel(later, layout.stages[index])
            later = _less_transposed(coupling, parts.multipliers[index], stage, later)
            scaled.append(block_product(parts.inverses[index], stage))
        return scaled, later

    def scale_noise(
        self, factor: Factor, noise: EffectColumns, count: int
    ) -> tuple[list[jax.Array], jax.Array]:
        """The first stages' draws if all later effects were zero, and the later noise."""
        scaled, noise = [], self.layout.to_factor_order(noise)
        for shape, inverses in zip(self.layout.stages[:count], factor.parts.inverses, strict=False):
            stage, noise = peel(noise, shape)
            scaled.append(block_product(root_blocks(inverses), stage))
        return scaled, noise

    def back_substitute(self, factor: Factor, scaled: Sequence[jax.Array], later: jax.Array) -> jax.Array:
        later = later if self.root is None else self.root @ later
        for index, stage in reversed(list(enumerate(scaled))):
            coupling, multipliers = self.layout.couplings[index], factor.parts.multipliers[index]
            stage = stage - coupling.times(multipliers, later, len(stage))
            later = jnp.concatenate([stage.reshape(-1, stage.shape[-1]), later])
        return self.layout.from_factor_order(later)

    def selected_inverse(self, operator: Operator, A: PerSlot, factor: Factor) -> SelectedInverse:
        remainder = factor.parts.remainder_inverse
        if self.root is not None:
            remainder = self.root @ remainder @ self.root.T
        entries = self._extend(factor.parts, jnp.append(remainder.ravel(), 0.0), factor.parts.inverses)
        return self.layout.select(operator, A, entries)

    def select_with_last(
        self, operator: Operator, A: PerSlot, factor: Factor, blocks: Sequence[jax.Array]
    ) -> SelectedInverse:
        """The selected inverse of an incomplete factor, with these blocks for those of its last stages."""
        blocks = [*factor.parts.inverses[: -len(blocks)], *blocks]
        return self.layout.select(operator, A, self._extend(factor.parts, jnp.zeros(1), blocks))

    def less_eliminated(
        self, factor: Factor, pivots: Sequence[jax.Array], effects: jax.Array, product: jax.Array
    ) -> jax.Array:
        """From H times the effects after the stages of these pivots, to the Schur complement times them."""
        for index, pivot in enumerate(pivots):
            coupling, multipliers = self.layout.couplings[index], factor.parts.multipliers[index]
            between = sum(map(prod, self.layout.stages[index + 1 : len(pivots)]))
            later, padded = (jnp.pad(x, ((between, 0), (0, 0))) if between else x for x in (effects, product))
            stage = block_product(pivot, coupling.times(multipliers, later, len(pivot)))
            product = _less_transposed(coupling, multipliers, stage, padded)[between:]
        return product

    def after_groups(self, factor: Factor, count: int) -> tuple["DirectSolver", Factor]:
        layout, parts = self.layout, factor.parts
        start = sum(map(prod, layout.stages[:count]))
        later = replace(
            layout,
            stages=layout.stages[count:],
            couplings=layout.couplings[count:],
            places=None if layout.places is None else layout.places[start:] - start,
        )
        parts = parts._replace(inverses=parts.inverses[count:], multipliers=parts.multipliers[count:])
        solver = replace(self, layout=later, level_precisions=self.level_precisions[count:])
        return solver, factor._replace(parts=parts)

    @property
    def solve_operations(self) -> float:
        dense = self.layout.n_dense**2
        return dense / 2 + 5 * (self.layout.n_entries - dense)

    def outer(self, left: EffectColumns, right: EffectColumns) -> jax.Array:
        return self.layout.outer(left, right)

    def select_change(
        self, operator: Operator, A: PerSlot, factor: Factor, count: int, change: jax.Array
    ) -> SelectedInverse:
        return self.layout.select(operator, A, self._extend(factor.parts, change, [0.0] * count))

    def _remainder(self, entries: jax.Array) -> Square:
        size = self.layout.n_dense
        if self.precision is None:
            # Not half + half.T + jnp.eye(size): JAX 0.10 takes many minutes to compile that at some sizes.
            entries = add_at(entries, (size + 1) * jnp.arange(size), jnp.full(size, 0.5))
            half = entries[:-1].reshape(size, size)
            return half + half.T
        half = entries[:-1].reshape(size, size)
        if self.root is not None:
            half = self.root.T @ half @ self.root
        return half + half.T + self.precision

    def _extend(
        self, parts: _BlockFactor, entries: jax.Array, blocks: Sequence[jax.Array | float]
    ) -> jax.Array:
        """Takahashi's recursion, back through the first stages, each of which adds `blocks` to its own."""
        for index in reversed(range(len(blocks))):
            coupling, (levels, _) = self.layout.couplings[index], self.layout.stages[index]
            product, outer = coupling.invert(parts.multipliers[index], entries, levels)
            entries = jnp.concatenate([(blocks[index] + outer).ravel(), -product.ravel(), entries])
        return entries


def _less_transposed(coupling: Any, multipliers: Any, stage: jax.Array, later: jax.Array) -> jax.Array:
    """On several devices, the one stage that has a coupling is private, so all add to the later effects."""
    if not is_split():
        return coupling.subtract_transposed(multipliers, stage, later)
    return later + total(coupling.subtract_transposed(multipliers, stage, jnp.zeros_like(later)))


@kernel
def _invert(
    solver: DirectSolver, operator: Operator, A: PerSlot, weights: PerRow
) -> tuple[Factor, SelectedInverse]:
    factor = solver.factorise(operator, A, weights)
    return factor, solver.selected_inverse(operator, A, factor)
