"""Inverses of dense symmetric matrices. One that is not positive definite gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_LARGEST_SWEPT_BLOCK = 4
_SMALLEST_PANEL = 256
_MOST_PANELS = 4


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The inverse, the lower Cholesky factor and the log-determinant."""
    size = len(matrix)
    if size == 0:
        return matrix, matrix, jnp.zeros(())
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    # A trailing block of the inverse needs only the trailing block of the factor. Solving for one
    # panel of columns at a time skips half of the work.
    width = -(-size // min(max(size // _SMALLEST_PANEL, 1), _MOST_PANELS))
    columns: list[jax.Array] = []
    for start in range(0, size, width):
        below = _solve(lower[start:, start:], jnp.eye(size - start, min(width, size - start)))
        columns.append(jnp.concatenate([*(earlier[start : start + width].T for earlier in columns), below]))
    return jnp.concatenate(columns, axis=1), lower, 2 * jnp.log(jnp.diagonal(lower)).sum()


def invert_blocks(blocks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverses of a stack of small matrices, and the sum of their log-determinants."""
    inverses, logdets = jax.vmap(_sweep if blocks.shape[-1] <= _LARGEST_SWEPT_BLOCK else _by_cholesky)(blocks)
    return inverses, logdets.sum()


def root_blocks(blocks: jax.Array) -> jax.Array:
    """The lower Cholesky factors of a stack of small matrices."""
    return jnp.sqrt(blocks) if blocks.shape[1] == 1 else jnp.linalg.cholesky(blocks)


def _solve(lower: jax.Array, right: jax.Array) -> jax.Array:
    half = lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(lower, half, left_side=True, lower=True, transpose_a=True)


def _by_cholesky(block: jax.Array) -> tuple[jax.Array, jax.Array]:
    inverse, _, logdet = invert(block)
    return inverse, logdet


def _sweep(block: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sweep operator: elementwise, so it vectorises where a LAPACK call for each block would not."""
    logdet = jnp.zeros(())
    for k in range(len(block)):
        pivot, unit = block[k, k], np.arange(len(block)) == k
        column = jnp.where(unit, -1.0, block[k])
        block = jnp.where(unit[:, None] | unit, 0.0, block) - column[:, None] * column / pivot
        logdet += jnp.log(pivot)
    return -block, logdet
