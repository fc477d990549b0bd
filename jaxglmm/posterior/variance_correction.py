"""The paper's trace correction to the variance, in closed form.

    var[u] = V + V A' M A V / 2,    M = diag(d4 h + 2 d3 (A delta)) + (d3 d3') * P * P,    P = A V A'

M has a row and a column for each row of data, so it is never formed whole. It is a sum of outer
products p q', taken a tile at a time or drawn at random, and each costs two solves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.linalg.factor import colour, factorise, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import take
from jaxglmm.posterior.expansion import Expansion, Laplace, Moments

_NUDGE = 1e-4  # of W along M's diagonal; the difference quotient is good to about five digits


class Tiles(NamedTuple):
    """Rows of non-normal responses, merged into classes that share their row of Z."""

    class_of: jax.Array  # (rows,); one past the last tile's end for rows of normal responses
    representatives: jax.Array  # (tiles, width): a row of each class


@jax.jit
def correct_exactly(
    pattern: Pattern, loadings: jax.Array, laplace: Laplace, expansion: Expansion, tiles: Tiles
) -> Moments:
    """Sum over the columns of M: p is a class's merged column, and q its unit vector."""
    width = tiles.representatives.shape[1]
    classes = jnp.arange(tiles.representatives.size).reshape(-1, width)
    merged_d3 = jax.ops.segment_sum(expansion.d3, tiles.class_of, classes.size).reshape(-1, width)

    def add_tile(moments: Moments, tile: tuple[jax.Array, ...]) -> tuple[Moments, None]:
        rows, own_classes, own_d3 = tile
        rows_of_a = jnp.zeros((pattern.n_effects, width))
        rows_of_a = rows_of_a.at[pattern.effects[:, rows], jnp.arange(width)].add(loadings[:, rows])
        solved_q = solve(pattern, laplace.factor, rows_of_a)
        p = expansion.d3[:, None] * own_d3 * pattern.times(loadings, solved_q) ** 2
        p += jnp.where(tiles.class_of[:, None] == own_classes, expansion.diagonal[:, None], 0.0)
        solved_p = solve(pattern, laplace.factor, pattern.transposed_times(loadings, p))
        return _add_products(moments, pattern, loadings, laplace.mode.weights, p, solved_p, solved_q), None

    return lax.scan(add_tile, expansion.moments, (tiles.representatives, classes, merged_d3))[0]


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
    """Add some draws' share of the term in P * P: p = q = d3 x x*, for independent x, x* of covariance P.

    `signs` has two columns of +1 and -1 for each draw. Signs leave less noise than normal draws,
    since their squares do not vary.
    """
    draws = pattern.times(loadings, colour(pattern, laplace.factor, signs.astype(float)))
    first, second = jnp.split(draws, 2, axis=1)
    p = d3[:, None] * first * second / jnp.sqrt(total_draws)
    solved = solve(pattern, laplace.factor, pattern.transposed_times(loadings, p))
    return _add_products(moments, pattern, loadings, laplace.mode.weights, p, solved, solved)


def _add_products(
    moments: Moments,
    pattern: Pattern,
    loadings: jax.Array,
    weights: jax.Array,
    p: jax.Array,
    solved_p: jax.Array,
    solved_q: jax.Array,
) -> Moments:
    """The part of M that is p q', given V A' p and V A' q. The score of A gains (I - W P) M A V / 2."""
    projected = pattern.times(loadings, solved_p)
    by_slot = take(solved_q, pattern.effects)
    blocks = zip(moments.blocks, pattern.split(solved_p), pattern.split(solved_q), strict=True)
    through_p, through_projected = (by_slot * p).sum(-1), (by_slot * projected).sum(-1)
    return Moments(
        moments.loading_score + 0.5 * (through_p - weights * through_projected),
        moments.extra_leverage + 0.5 * (loadings * through_projected).sum(0),
        tuple(block + 0.5 * (left[:, :, None] * right[:, None]).sum(-1) for block, left, right in blocks),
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
