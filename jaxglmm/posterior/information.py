"""A cheap approximation to the information, which scales the steps and judges the score.

For beta it is X'WX - X'WA V A'WX. For variance parameters it is the average information of Gilmour,
Thompson and Cullis: the same form, with a working variate in the place of each column of X.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxglmm.linalg.factor import solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import short_sum
from jaxglmm.posterior.conditional import Conditional, Rows
from jaxglmm.posterior.expansion import Laplace


class GivenEffects(NamedTuple):
    """One response's log-likelihood in its coefficients, with the effects taken as known."""

    loglik: jax.Array
    score: jax.Array
    information: jax.Array
    coupling: jax.Array  # minus the derivative of d1 in the coefficients, (rows, coefficients)
    derivatives: tuple[jax.Array, ...]  # d0 to d2


@jax.jit
def given_effects(rows: Rows, coefficients: jax.Array, random_part: jax.Array) -> GivenEffects:
    """The GLM's derivatives. With correlated errors, `random_part` and the result are whitened."""
    X, fixed_part = rows.X, rows.fixed_part(coefficients)
    beta, own = jnp.split(coefficients, [X.shape[1]])
    if rows.errors is not None:
        whiteners = rows.errors.whiteners(own)
        X, fixed_part = rows.errors.whiten(whiteners, X.T).T, rows.errors.whiten(whiteners, fixed_part)
    eta = fixed_part + random_part

    def derivatives(order: int, own: jax.Array) -> tuple[jax.Array, ...]:
        return rows.likelihood(jnp.concatenate([beta, own])).derivatives(order, eta)

    d0, d1, d2 = derivatives(2, own)
    own_score, own_information, own_coupling = (
        jnp.zeros_like(own),
        jnp.zeros((0, 0)),
        jnp.zeros((len(eta), 0)),
    )
    if rows.errors is not None:
        own_coupling = rows.errors.working_variates(own, d1) / jnp.sqrt(2)
        own_information = own_coupling.T @ own_coupling
    elif len(own):
        own_score = jax.grad(lambda own: derivatives(0, own)[0].sum())(own)
        own_coupling = -jax.jacfwd(lambda own: derivatives(1, own)[1])(own)
        if rows.family.gaussian:
            own_coupling /= jnp.sqrt(2)
            own_information = (own_coupling.T / jnp.where(d2 < 0, -d2, 1.0)) @ own_coupling
        else:
            own_information = -jax.hessian(lambda own: derivatives(0, own)[0].sum())(own)
    coupling = jnp.concatenate([-d2[:, None] * X, own_coupling], axis=1)
    by_beta = X.T @ coupling
    information = jnp.block([[by_beta], [by_beta[:, len(beta) :].T, own_information]])
    return GivenEffects(d0.sum(), jnp.concatenate([X.T @ d1, own_score]), information, coupling, (d0, d1, d2))


@jax.jit
def random_parts(conditional: Conditional, eta: jax.Array) -> list[jax.Array]:
    return [part for _, part in conditional.by_response(eta - conditional.offset)]


@jax.jit
def average_information(
    pattern: Pattern,
    loadings: jax.Array,
    laplace: Laplace,
    mean: jax.Array,
    responses: Sequence[tuple[jax.Array, jax.Array]],
    directions: Sequence[jax.Array],
) -> jax.Array:
    """For the responses' coefficients, then the groups' parameters.

    `responses` holds each one's `information` and `coupling`. `directions` holds, for each group,
    L^-1 dG L^-T for every parameter of every group, so that Z dG Z' d1 is A times it times u.
    For u it takes the posterior `mean`, which unlike the mode is exact even where L is nearly zero.
    """
    weights = laplace.mode.weights[:, None]
    moves = [
        short_sum(direction * effects[:, None, :, None], 2).reshape(effects.size, -1)
        for direction, effects in zip(directions, pattern.split(mean), strict=True)
    ]
    variates = pattern.times(loadings, jnp.concatenate(moves)) / jnp.sqrt(2)
    informations, couplings = zip(*responses, strict=True)
    own = _stack_diagonally(informations)
    coupling = jnp.concatenate([_stack_diagonally(couplings), weights * variates], axis=1)
    by_variate = variates.T @ coupling
    given = jnp.block([[own, by_variate[:, : len(own)].T], [by_variate]])

    # R'VR as 2 R'U - U'HU, which is stationary in U = VR: the difference below would magnify U's error.
    right = pattern.transposed_times(loadings, coupling)
    solved = solve(pattern, laplace.factor, right)
    restored = pattern.prior_times(solved) + pattern.transposed_times(
        loadings, weights * pattern.times(loadings, solved)
    )
    explained = solved.T @ (2 * right - restored)
    return given - 0.5 * (explained + explained.T)


def _stack_diagonally(matrices: Sequence[jax.Array]) -> jax.Array:
    return matrices[0] if len(matrices) == 1 else block_diag(*matrices)
