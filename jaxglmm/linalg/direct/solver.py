"""The block LDL' factor of H = prior + A' W A, and the parts of V = H^-1 that a fit needs."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglmm.linalg.direct.couplings import block_product
from jaxglmm.linalg.dense import invert, invert_blocks
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import add_at, peel, short_sum


class Factor(NamedTuple):
    inverses: tuple[jax.Array, ...]  # D^-1 of each stage, (levels, k, k)
    multipliers: tuple[jax.Array, ...]  # D^-1 C, in the shape of its coupling
    remainder_inverse: jax.Array
    remainder_lower: jax.Array
    logdet: jax.Array  # NaN unless H is positive definite


class SelectedInverse(NamedTuple):
    rows: jax.Array  # A V where A is non-zero, (slots, rows)
    leverage: jax.Array  # h = diag(A V A')
    blocks: tuple[jax.Array, ...]  # each level's own block of V, (levels, k, k) for each group


@jax.jit
def factorise(pattern: Pattern, loadings: jax.Array, weights: jax.Array) -> tuple[Factor, SelectedInverse]:
    factor = _eliminate(pattern, pattern.assemble(loadings, weights))
    entries = extend(pattern, factor, jnp.append(factor.remainder_inverse.ravel(), 0.0), factor.inverses)
    rows = pattern.rows_times(loadings, entries)
    return factor, SelectedInverse(rows, short_sum(rows * loadings), pattern.blocks(entries))


def solve(pattern: Pattern, factor: Factor, right: jax.Array) -> jax.Array:
    """V times a vector or a matrix."""
    later = pattern.to_factor_order(right[:, None] if right.ndim == 1 else right)
    scaled = []
    for index, coupling in enumerate(pattern.couplings):
        own, later = peel(later, pattern.stages[index])
        later = coupling.subtract_transposed(factor.multipliers[index], own, later)
        scaled.append(block_product(factor.inverses[index], own))
    return _back_substitute(pattern, factor, scaled, factor.remainder_inverse @ later).reshape(right.shape)


def colour(pattern: Pattern, factor: Factor, noise: jax.Array) -> jax.Array:
    """Turn columns of white noise into draws with covariance V."""
    scaled, noise = [], pattern.to_factor_order(noise)
    for shape, inverses in zip(pattern.stages, factor.inverses, strict=True):
        own, noise = peel(noise, shape)
        roots = jnp.sqrt(inverses) if shape[1] == 1 else jnp.linalg.cholesky(inverses)
        scaled.append(block_product(roots, own))
    if pattern.n_dense:
        lower = factor.remainder_lower
        noise = lax.linalg.triangular_solve(lower, noise, left_side=True, lower=True, transpose_a=True)
    return _back_substitute(pattern, factor, scaled, noise)


def after_groups(pattern: Pattern, factor: Factor, count: int) -> tuple[Pattern, Factor]:
    """What gives V among the effects after some eliminated groups, for rows that touch none of those."""
    start = sum(map(prod, pattern.shapes[:count]))
    later = replace(
        pattern,
        shapes=pattern.shapes[count:],
        stages=pattern.stages[count:],
        couplings=pattern.couplings[count:],
        effects=jnp.maximum(pattern.effects - start, 0),
        places=None if pattern.places is None else pattern.places[start:] - start,
    )
    return later, factor._replace(inverses=factor.inverses[count:], multipliers=factor.multipliers[count:])


def extend(
    pattern: Pattern, factor: Factor, entries: jax.Array, own: Sequence[jax.Array | float]
) -> jax.Array:
    """Takahashi's recursion, back through the first stages from the `entries` of the later ones.

    `own` is what each of those stages adds to its blocks: D^-1 for V, and nothing for a change in V
    that starts among the later effects.
    """
    for index in reversed(range(len(own))):
        product, outer = pattern.couplings[index].invert(
            factor.multipliers[index], entries, pattern.stages[index][0]
        )
        entries = jnp.concatenate([(own[index] + outer).ravel(), -product.ravel(), entries])
    return entries


def _eliminate(pattern: Pattern, entries: jax.Array) -> Factor:
    inverses, multipliers, logdet = [], [], jnp.zeros(())
    for (levels, k), coupling in zip(pattern.stages, pattern.couplings, strict=True):
        half, entries = peel(entries, (levels, k, k))
        values, entries = peel(entries, coupling.shape(levels, k))
        inverse, block_logdet = invert_blocks(half + half.swapaxes(1, 2) + np.eye(k))
        multiplier, entries = coupling.eliminate(inverse, values, entries)
        inverses.append(inverse)
        multipliers.append(multiplier)
        logdet += block_logdet
    size, prior = pattern.n_dense, pattern.remainder_prior
    if prior is None:
        # Not half + half.T + jnp.eye(size): JAX 0.10 takes many minutes to compile that at some sizes.
        entries = add_at(entries, (size + 1) * jnp.arange(size), jnp.full(size, 0.5))
    half = entries[:-1].reshape(size, size)
    inverse, lower, dense_logdet = invert(half + half.T if prior is None else half + half.T + prior)
    return Factor(tuple(inverses), tuple(multipliers), inverse, lower, logdet + dense_logdet)


def _back_substitute(
    pattern: Pattern, factor: Factor, scaled: Sequence[jax.Array], later: jax.Array
) -> jax.Array:
    for index, coupling in reversed(list(enumerate(pattern.couplings))):
        own = scaled[index] - coupling.times(factor.multipliers[index], later, len(scaled[index]))
        later = jnp.concatenate([own.reshape(-1, own.shape[-1]), later])
    return pattern.from_factor_order(later)
