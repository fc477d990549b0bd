"""The trace correction to the variance, equation (16) and Appendix B, in closed form.

    var[u] = V + V A' M A V / 2,    M = diag(d4 h + 2 d3 (A delta)) + (d3 d3') * P * P,    P = A V A'

M has a row and a column for each row of data, so it is never formed whole. It is taken a tile of
columns at a time, or as the mean of random outer products p p'.
"""

from math import prod

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import PerRow, PerSlot
from jaxglmm.linalg.system import SelectedInverse, System, factorise, select_product
from jaxglmm.linalg.tools import pytree, short_sum, static
from jaxglmm.posterior.expansion import Expansion, Moments
from jaxglmm.posterior.mode import Laplace
from jaxglmm.tiers import kernel

DIAGONAL_NUDGE = 1e-4  # times c: the difference quotient of V is then good to about five digits


@pytree
class Tiles:
    """Rows of non-normal responses, merged into classes that share their row of Z."""

    class_of: jax.Array  # (rows,); one past the last tile's end for rows of normal responses
    representatives: jax.Array  # (tiles, width): a row of each class
    n_classes: jax.Array
    idle_groups: int = static()  # the first eliminated ones, which none of these rows touches


@kernel
def correct_exactly(
    system: System, A: PerSlot, laplace: Laplace, expansion: Expansion, tiles: Tiles
) -> Moments:
    """Sum over the columns of M, with a row and a column for each class."""
    packer = system.solver.packer
    assert packer  # else no class is affordable
    rows, (_, width) = tiles.representatives.ravel(), tiles.representatives.shape
    solver, factor = packer.after_groups(laplace.factor, tiles.idle_groups)
    shapes, values = system.operator.shapes[tiles.idle_groups :], A[:, rows]
    skipped = system.operator.n_effects - sum(map(prod, shapes))
    merged = Operator(shapes, jnp.maximum(system.operator.effects[:, rows] - skipped, 0))
    d3 = jax.ops.segment_sum(expansion.d3, tiles.class_of, len(rows))
    diagonal = jax.ops.segment_sum(expansion.diagonal, tiles.class_of, len(rows))
    empty = jnp.zeros((merged.n_effects, width))

    def add_tile(cubic: jax.Array, change: jax.Array, tile: jax.Array) -> tuple[jax.Array, jax.Array]:
        columns = empty.at[merged.effects[:, tile], jnp.arange(width)].add(values[:, tile])
        solved = solver.solve(factor, columns)
        squares = merged.times(values, solved) ** 2 * d3[tile]
        by_m = merged.transposed_times(values, d3[:, None] * squares) + columns * diagonal[tile]
        cubic += (merged.at_slots(solved) * squares).sum(-1)
        return cubic, change + solver.outer(solver.solve(factor, by_m), solved)

    def unless_padding(sums: tuple, tile: jax.Array) -> tuple[tuple, None]:
        return lax.cond(tile[0] < tiles.n_classes, add_tile, lambda *given: given[:2], *sums, tile), None

    nothing = (jnp.zeros_like(values), jnp.zeros(jax.eval_shape(solver.outer, empty, empty).shape))
    cubic, change = lax.scan(unless_padding, nothing, jnp.arange(len(rows)).reshape(-1, width))[0]
    selected = packer.select_change(system.operator, A, laplace.factor, tiles.idle_groups, change)
    cubic = cubic.at[:, tiles.class_of].get(mode="clip")
    by_row = expansion.d3 * cubic + expansion.diagonal * laplace.selected.rows
    return _add(expansion.moments, laplace.mode.weights, by_row, selected)


def correct_diagonal_term(system: System, A: PerSlot, laplace: Laplace, expansion: Expansion) -> Moments:
    """V A' diag(c) A V is minus the change in V as W moves along c: one more factorisation."""
    nudged = _nudge(laplace.mode.weights, expansion.diagonal)
    return _add_difference(expansion.moments, laplace, nudged, factorise(system, A, nudged)[1])


@kernel
def correct_by_draws(
    system: System,
    A: PerSlot,
    laplace: Laplace,
    d3: PerRow,
    moments: Moments,
    signs: Int[jax.Array, "effects _columns"],
    total_draws: int,
) -> Moments:
    """Add some draws' share of the term in P * P: p = d3 x x*, for independent x, x* of covariance P.

    `signs` has two columns of +1 and -1 for each draw. Signs leave less noise than normal draws,
    since their squares do not vary.
    """
    operator, draws = system.operator, system.solver.draw(laplace.factor, system.operator.as_noise(signs))
    first, second = (operator.times(A, half) for half in jnp.split(draws, 2, axis=1))
    p = d3[:, None] * first * second / jnp.sqrt(total_draws)
    solved = system.solver.solve(laplace.factor, operator.transposed_times(A, p))
    by_row = short_sum(operator.at_slots(solved) * p, -1)
    return _add(moments, laplace.mode.weights, by_row, select_product(operator, A, solved, solved))


def _add(moments: Moments, weights: PerRow, by_row: PerSlot, change: SelectedInverse) -> Moments:
    """From M A V and the `change` V A' M A V. The score of A gains (I - W P) M A V / 2."""
    return Moments(
        moments.A_score + 0.5 * (by_row - weights * change.rows),
        moments.extra_leverage + 0.5 * change.leverage,
        tuple(block + 0.5 * more for block, more in zip(moments.blocks, change.blocks, strict=True)),
    )


@kernel
def _nudge(weights: PerRow, diagonal: PerRow) -> PerRow:
    return weights + DIAGONAL_NUDGE * diagonal


@kernel
def _add_difference(
    moments: Moments, laplace: Laplace, nudged_weights: PerRow, nudged: SelectedInverse
) -> Moments:
    change = jax.tree.map(lambda new, old: 0.5 * (new - old) / DIAGONAL_NUDGE, nudged, laplace.selected)
    weight_change = 0.5 * (nudged_weights - laplace.mode.weights) / DIAGONAL_NUDGE
    return Moments(
        moments.A_score + nudged_weights * change.rows + weight_change * laplace.selected.rows,
        moments.extra_leverage - change.leverage,
        jax.tree.map(jnp.subtract, moments.blocks, change.blocks),
    )
