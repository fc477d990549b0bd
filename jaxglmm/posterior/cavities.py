"""The parameters of the effects' distribution: their information, and their expected score.

At the mode alone, either would be a small difference of large terms. So each level's effect is integrated
out, under its own density and the normal approximation to all else that bears on it, which is its cavity.
"""

import jax
import jax.numpy as jnp

from jaxglmm.linalg.shapes import Coefficients, PerResponseRow, Square
from jaxglmm.posterior.conditional import PackedRows
from jaxglmm.posterior.hermite import gauss_hermite
from jaxglmm.tiers import kernel

_NODES, _LOG_WEIGHTS = gauss_hermite(31, "wide")


@kernel
def given_cavities(
    rows: PackedRows, coefficients: Coefficients, eta: PerResponseRow, leverage: PerResponseRow
) -> tuple[Square, jax.Array]:
    """The `information` and `coupling` of `GivenEffects`, for rows that stand for a distribution."""
    _, d1, d2 = rows.likelihood(coefficients).derivatives(2, eta)
    variances = jnp.where(leverage > 0, leverage, 1.0)
    offsets = _NODES[:, None] * jnp.sqrt(variances)
    cavities = _LOG_WEIGHTS[:, None] - offsets * (d1 + 0.5 * d2 * offsets)

    def log_mass(coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = cavities + jax.vmap(rows.likelihood(coefficients).at_node, (0, None))(eta + offsets, eta)
        largest = jax.lax.stop_gradient(logs.max(0))
        masses = jnp.exp(logs - largest)
        return jnp.log(masses.sum(0)).sum(), (masses * offsets).sum(0) / masses.sum(0)

    hessian, shifts = jax.jacfwd(jax.grad(log_mass, has_aux=True))(coefficients)
    coupling = -shifts / variances[:, None]
    return shifts.T @ -coupling - hessian, coupling


@kernel
def expected_score(
    rows: PackedRows, coefficients: Coefficients, means: PerResponseRow, nodes: jax.Array, shares: jax.Array
) -> Coefficients:
    """The score of those parameters, if each level's effect lay at its nodes with these probabilities."""

    def expected(coefficients: jax.Array) -> jax.Array:
        logliks = jax.vmap(rows.likelihood(coefficients).at_node, (0, None))(nodes, means)
        return jnp.sum(shares * jnp.where(jnp.isfinite(logliks), logliks, 0.0))

    return jax.grad(expected)(coefficients)
