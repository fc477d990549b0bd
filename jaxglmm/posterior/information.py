"""A cheap approximation to the information, which scales the steps and judges the score.

For beta it is X'WX - X'WA V A'WX. For variance parameters it is the average information of Gilmour,
Thompson and Cullis: the same form, with a working variate in the place of each column of X.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxglmm.linalg.shapes import Coefficients, PerEffect, PerResponseRow, PerRow, PerSlot, Scalar, Square
from jaxglmm.linalg.system import System
from jaxglmm.linalg.tools import peel, short_sum
from jaxglmm.posterior.conditional import Conditional, PackedRows
from jaxglmm.posterior.mode import Laplace
from jaxglmm.tiers import kernel, total


class GivenEffects(NamedTuple):
    """One response's log-likelihood in its coefficients, with the effects taken as known."""

    loglik: Scalar
    score: Coefficients
    information: Square
    coupling: jax.Array  # minus the derivative of d1 in the coefficients, (rows, coefficients)
    derivatives: tuple[jax.Array, ...]  # d0 to d2


@kernel
def given_effects(rows: PackedRows, coefficients: Coefficients, random_part: PerResponseRow) -> GivenEffects:
    """The GLM's derivatives. With correlated errors, `random_part` and the result are whitened."""
    X, fixed_part = rows.X, rows.fixed_part(coefficients)
    beta, rest = jnp.split(coefficients, [X.shape[1]])
    if rows.errors is not None:
        whiteners = rows.errors.whiteners(rest)
        X, fixed_part = rows.errors.whiten(whiteners, X.T).T, rows.errors.whiten(whiteners, fixed_part)
    X, eta = rows.whitened_design(coefficients) if rows.lines else X, fixed_part + random_part

    def derivatives(order: int, rest: jax.Array) -> tuple[jax.Array, ...]:
        moved = jnp.concatenate([beta, rest])
        moved_eta = rows.fixed_part(moved) + random_part if rows.lines else eta
        return rows.likelihood(moved).derivatives(order, moved_eta)

    d0, d1, d2 = derivatives(2, rest)
    rest_score = jnp.zeros_like(rest)
    rest_information, rest_coupling = jnp.zeros((0, 0)), jnp.zeros((len(eta), 0))
    if rows.errors is not None:
        rest_coupling = rows.errors.working_variates(rest, d1) / jnp.sqrt(2)
        rest_information = rest_coupling.T @ rest_coupling
    elif len(rest):
        rest_score = jax.grad(lambda rest: derivatives(0, rest)[0].sum())(rest)
        rest_coupling = -jax.jacfwd(lambda rest: derivatives(1, rest)[1])(rest)
        if rows.family.gaussian:
            rest_coupling /= jnp.sqrt(2)
            rest_information = (rest_coupling.T / jnp.where(d2 < 0, -d2, 1.0)) @ rest_coupling
        else:
            rest_information = -jax.hessian(lambda rest: derivatives(0, rest)[0].sum())(rest)
    coupling = jnp.concatenate([-d2[:, None] * X, rest_coupling], axis=1)
    by_beta = X.T @ coupling
    information = jnp.block([[by_beta], [by_beta[:, len(beta) :].T, rest_information]])
    sums = total((d0.sum(), jnp.concatenate([X.T @ d1, rest_score]), information))
    return GivenEffects(*sums, coupling, (d0, d1, d2))


@kernel
def random_parts(conditional: Conditional, eta: PerRow) -> list[PerResponseRow]:
    return [part for _, part in conditional.by_response(eta - conditional.offset)]


@kernel
def average_information(
    system: System,
    A: PerSlot,
    laplace: Laplace,
    mean: PerEffect,
    responses: Sequence[tuple[jax.Array, jax.Array]],
    directions: Sequence[jax.Array],
    Z: Sequence[jax.Array],
    unspanned: Sequence[jax.Array | None],
) -> Square:
    """For the responses' coefficients, then the groups' parameters.

    `responses` holds each one's `information` and `coupling`. `directions` holds, for each group,
    L^-1 dG L^-T for every parameter of every group, so that Z dG Z' d1 is A times it times u.
    For u it takes the posterior `mean`, which unlike the mode is exact even where L is nearly zero.
    If some L is thin, `unspanned` holds the rest of each dL, whose variate is Z dL u. Else `Z` is empty.
    """
    weights = laplace.mode.weights[:, None]
    moves = [
        short_sum(direction * effects[:, None, :, None], 2).reshape(effects.size, -1)
        for direction, effects in zip(directions, system.operator.split(mean), strict=True)
    ]
    variates = system.operator.times(A, jnp.concatenate(moves)) / jnp.sqrt(2)
    at_slots = system.operator.at_slots(mean) if Z else jnp.zeros(0)
    for values, changes, (_, width) in zip(Z, unspanned, system.operator.shapes, strict=False):
        effects, at_slots = peel(at_slots, (len(values), width))
        if changes is not None:
            variates += jnp.einsum("mki,mri,krp->ip", values, effects, changes)
    informations, couplings = zip(*responses, strict=True)
    by_response = _stack_diagonally(informations)
    coupling = jnp.concatenate([_stack_diagonally(couplings), weights * variates], axis=1)
    by_variate = total(variates.T @ coupling)
    given = jnp.block([[by_response, by_variate[:, : len(by_response)].T], [by_variate]])

    # R'VR as 2 R'U - U'HU, which is stationary in U = VR: the difference below would magnify U's error.
    right = system.operator.transposed_times(A, coupling)
    solved = system.solver.solve(laplace.factor, right)
    restored = system.times(A, laplace.mode.weights, solved)
    explained = system.operator.dot(solved, 2 * right - restored)
    return given - 0.5 * (explained + explained.T)


def _stack_diagonally(matrices: Sequence[jax.Array]) -> jax.Array:
    return matrices[0] if len(matrices) == 1 else block_diag(*matrices)
