"""The paper's trace correction to the variance, in closed form.

    var[u] = V + V A' M A V / 2,    M = diag(d4 h + 2 d3 (A delta)) + (d3 d3') * P * P,    P = A V A'

M has a row and a column for each row of data, so it is never formed whole. It is taken a tile of
columns at a time, or as the mean of random outer products p p'.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.linalg.factor import after_groups, colour, extend, factorise, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import pytree, short_sum, static, take
from jaxglmm.posterior.expansion import Expansion, Laplace, Moments

_NUDGE = 1e-4  # of W along M's diagonal; the difference quotient is good to about five digits


@pytree
class Tiles:
    """Rows of non-normal responses, merged into classes that share their row of Z."""

    class_of: jax.Array  # (rows,); one past the last tile's end for rows of normal responses
    representatives: jax.Array  # (tiles, width): a row of each class
    n_classes: jax.Array
    idle_groups: int = static()  # the first eliminated ones, which none of these rows touches


@jax.jit
def correct_exactly(
    pattern: Pattern, loadings: jax.Array, laplace: Laplace, expansion: Expansion, tiles: Tiles
) -> Moments:
    """Sum over the columns of M, with a row and a column for each class."""
    rows, (_, width) = tiles.representatives.ravel(), tiles.representatives.shape
    later, factor = after_groups(pattern, laplace.factor, tiles.idle_groups)
    merged, values = replace(later, effects=later.effects[:, rows]), loadings[:, rows]
    d3, diagonal = (
        jax.ops.segment_sum(own, tiles.class_of, len(rows)) for own in (expansion.d3, expansion.diagonal)
    )

    def add_tile(cubic: jax.Array, change: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        columns = jnp.zeros((later.n_effects, width))
        columns = columns.at[merged.effects[:, own], jnp.arange(width)].add(values[:, own])
        solved = solve(later, factor, columns)
        squares = merged.times(values, solved) ** 2 * d3[own]
        by_m = merged.transposed_times(values, d3[:, None] * squares) + columns * diagonal[own]
        cubic += (take(solved, merged.effects) * squares).sum(-1)
        return cubic, change + later.outer(solve(later, factor, by_m), solved)

    def unless_padding(sums: tuple, own: jax.Array) -> tuple[tuple, None]:
        return lax.cond(own[0] < tiles.n_classes, add_tile, lambda *given: given[:2], *sums, own), None

    nothing = (jnp.zeros_like(values), jnp.zeros(later.n_entries))
    cubic, change = lax.scan(unless_padding, nothing, jnp.arange(len(rows)).reshape(-1, width))[0]
    change = extend(pattern, laplace.factor, change, [0.0] * tiles.idle_groups)
    by_row = (
        expansion.d3 * cubic.at[:, tiles.class_of].get(mode="clip")
        + expansion.diagonal * laplace.selected.rows
    )
    return _add(expansion.moments, pattern, loadings, laplace.mode.weights, by_row, change)


def correct_diagonal_term(
    pattern: Pattern, loadings: jax.Array, laplace: Laplace, expansion: Expansion
) -> Moments:
    """V A' diag(c) A V is minus the change in V as W moves along c: one more factorisation."""
    nudged = _nudge(laplace.mode.weights, expansion.diagonal)
    return _add_difference(expansion.moments, laplace, nudged, factorise(pattern, loadings, nudged)[1])


@jax.jit
def correct_by_draws(
    pattern: Pattern,
    loadings: jax.Array,
    laplace: Laplace,
    d3: jax.Array,
    moments: Moments,
    signs: jax.Array,
    total_draws: int,
) -> Moments:
    """Add some draws' share of the term in P * P: p = d3 x x*, for independent x, x* of covariance P.

    `signs` has two columns of +1 and -1 for each draw. Signs leave less noise than normal draws,
    since their squares do not vary.
    """
    draws = colour(pattern, laplace.factor, signs.astype(float))
    first, second = (pattern.times(loadings, half) for half in jnp.split(draws, 2, axis=1))
    p = d3[:, None] * first * second / jnp.sqrt(total_draws)
    solved = solve(pattern, laplace.factor, pattern.transposed_times(loadings, p))
    by_row = short_sum(take(solved, pattern.effects) * p, -1)
    return _add(moments, pattern, loadings, laplace.mode.weights, by_row, pattern.outer(solved, solved))


def _add(
    moments: Moments,
    pattern: Pattern,
    loadings: jax.Array,
    weights: jax.Array,
    by_row: jax.Array,
    change: jax.Array,
) -> Moments:
    """From M A V where A is non-zero and the entries of V A' M A V: A's score gains (I - W P) M A V / 2."""
    projected = pattern.rows_times(loadings, change)
    return Moments(
        moments.loading_score + 0.5 * (by_row - weights * projected),
        moments.extra_leverage + 0.5 * short_sum(loadings * projected),
        tuple(block + 0.5 * more for block, more in zip(moments.blocks, pattern.blocks(change), strict=True)),
    )


@jax.jit
def _nudge(weights: jax.Array, diagonal: jax.Array) -> jax.Array:
    return weights + _NUDGE * diagonal


@jax.jit
def _add_difference(moments: Moments, laplace: Laplace, nudged_weights: jax.Array, nudged: tuple) -> Moments:
    change = jax.tree.map(lambda new, old: 0.5 * (new - old) / _NUDGE, nudged, laplace.selected)
    weight_change = 0.5 * (nudged_weights - laplace.mode.weights) / _NUDGE
    return Moments(
        moments.loading_score + nudged_weights * change.rows + weight_change * laplace.selected.rows,
        moments.extra_leverage - change.leverage,
        jax.tree.map(jnp.subtract, moments.blocks, change.blocks),
    )
