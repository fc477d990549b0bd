"""Adaptive Gauss-Hermite quadrature, where the effects split into small independent blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.linalg.dense import invert_blocks
from jaxglmm.linalg.shapes import (
    LevelBlocks,
    PerEffect,
    PerSlot,
    Scalar,
)
from jaxglmm.linalg.system import System
from jaxglmm.linalg.tools import add_at, pytree, short_sum, static, take
from jaxglmm.posterior.conditional import Conditional, Expectation
from jaxglmm.posterior.mode import Mode
from jaxglmm.tiers import kernel


@pytree
class Blocks:
    block_of_row: jax.Array  # (rows,)
    block_of_effect: jax.Array  # (effects,)
    place_of_effect: jax.Array  # (effects,): its position within the block
    empty: jax.Array  # zeros, (blocks, places)
    n_rows: tuple[int, ...] = static()  # of each response, without most of its padding


class Grid(NamedTuple):
    """A product rule for a standard normal, in chunks. Padding has weight zero."""

    nodes: jax.Array  # (chunks, length, places)
    log_weights: jax.Array  # (chunks, length)


class Integral(NamedTuple):
    loglik: Scalar
    expectation: Expectation
    mean: PerEffect
    blocks: LevelBlocks  # each level's block of var[u]


@kernel
def integrate(conditional: Conditional, system: System, blocks: Blocks, mode: Mode, grid: Grid) -> Integral:
    """With the nodes held still, every expectation is a gradient of the log integral."""
    n_blocks, size = blocks.empty.shape
    in_place = system.operator.at_slots(blocks.place_of_effect)[:, :, None] == jnp.arange(size)

    def local(A: PerSlot) -> jax.Array:
        return short_sum(A[:, :, None] * in_place)

    rows = local(conditional.A)
    outer = mode.weights[:, None, None] * rows[:, :, None] * rows[:, None, :]
    identity = jnp.broadcast_to(jnp.eye(size), (n_blocks, size, size))
    covariance, logdet = invert_blocks(add_at(identity, blocks.block_of_row, outer))
    roots = jnp.sqrt(covariance) if size == 1 else jnp.linalg.cholesky(covariance)
    centre = blocks.empty.at[blocks.block_of_effect, blocks.place_of_effect].set(mode.effects)

    def log_integral(inputs: Expectation, linear: jax.Array, quadratic: jax.Array) -> jax.Array:
        model = conditional.with_parameters(inputs.parameters)
        responses = list(model.by_response(inputs.offset, local(inputs.A).T, blocks.block_of_row))

        def log_integrand(node: jax.Array) -> jax.Array:
            away = short_sum(roots * node, -1)
            effects = centre + away
            loglik = jnp.zeros(n_blocks)
            for (likelihood, offset, values, block), n in zip(responses, blocks.n_rows, strict=True):
                eta = offset[:n] + short_sum(values.T[:n] * take(effects, block[:n]), -1)
                loglik = add_at(loglik, block[:n], likelihood.head(n).derivatives(0, eta)[0])
            tilt = short_sum(away * (linear + short_sum(quadratic * away[:, None, :], -1)), -1)
            return loglik + tilt + 0.5 * (node @ node - short_sum(effects**2, -1))

        @jax.checkpoint
        def add_chunk(total: jax.Array, chunk: Grid) -> tuple[jax.Array, None]:
            terms = jax.vmap(log_integrand)(chunk.nodes) + chunk.log_weights[:, None]
            return jnp.logaddexp(total, jax.nn.logsumexp(terms, axis=0)), None

        return lax.scan(add_chunk, jnp.full(n_blocks, -jnp.inf), grid)[0].sum()

    inputs = Expectation(conditional.offset, conditional.A, conditional.parameters)
    total, (expectation, first, second) = jax.value_and_grad(log_integral, (0, 1, 2))(
        inputs, blocks.empty, jnp.zeros_like(identity)
    )
    variance = second - first[:, :, None] * first[:, None, :]
    levels = zip(
        system.operator.split(blocks.block_of_effect),
        system.operator.split(blocks.place_of_effect),
        strict=True,
    )
    return Integral(
        total - 0.5 * logdet + conditional.log_jacobian,
        expectation,
        mode.effects + first[blocks.block_of_effect, blocks.place_of_effect],
        tuple(variance[block[:, :, None], place[:, :, None], place[:, None, :]] for block, place in levels),
    )
