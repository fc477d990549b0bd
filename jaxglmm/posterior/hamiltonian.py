"""Hamiltonian Monte Carlo on the standardised posterior, for many chains at once.

The standard normal part of the motion is a rotation, which is taken exactly, so only the excess limits
the step. Independent blocks of effects accept or reject by themselves, so their number does not limit it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxglmm.linalg.shapes import BlockByChain, EffectByChain, PerChain, RowByChain
from jaxglmm.linalg.system import System
from jaxglmm.linalg.tools import add_at, pytree, static, take
from jaxglmm.posterior.standardised import Standardised, excess, excess_and_gradient
from jaxglmm.tiers import kernel


@pytree
class Partition:
    """Rows and effects, in blocks that are independent given the data."""

    n_blocks: int = static()
    block_of_row: Int[jax.Array, " rows"]
    block_of_effect: Int[jax.Array, " effects"]

    def sum_rows(self, values: RowByChain) -> BlockByChain:
        return self._sum(self.block_of_row, values)

    def sum_effects(self, values: EffectByChain) -> BlockByChain:
        return self._sum(self.block_of_effect, values)

    def _sum(self, blocks: jax.Array, values: jax.Array) -> jax.Array:
        return add_at(jnp.zeros((self.n_blocks, values.shape[1])), blocks, values)


class Chains(NamedTuple):
    z: EffectByChain
    excess: BlockByChain
    pull: EffectByChain  # the excess's gradient


class TransitionDraws(NamedTuple):
    """The random numbers of one transition."""

    momentum: EffectByChain  # standard normal
    angle: PerChain  # of one step
    threshold: BlockByChain  # standard exponential: the rise in energy that is accepted


@kernel
def block_excess(
    posterior: Standardised, system: System, partition: Partition, z: EffectByChain
) -> BlockByChain:
    return partition.sum_rows(excess(posterior, system, z))


@kernel
def transition(
    posterior: Standardised,
    system: System,
    partition: Partition,
    chains: Chains,
    noise: TransitionDraws,
    n_steps: int,
    power: float,
) -> tuple[Chains, Float[jax.Array, " blocks"]]:
    """One move that keeps exp(power * excess - z'z / 2) invariant, and the share that each block accepted."""
    cos, sin, kick = jnp.cos(noise.angle), jnp.sin(noise.angle), 0.5 * power * noise.angle

    def step(_: int, state: tuple[Chains, jax.Array]) -> tuple[Chains, jax.Array]:
        at, momentum = state
        momentum += kick * at.pull
        z, momentum = cos * at.z + sin * momentum, cos * momentum - sin * at.z
        rows, pull = excess_and_gradient(posterior, system, z)
        return Chains(z, partition.sum_rows(rows), pull), momentum + kick * pull

    proposed, momentum = lax.fori_loop(0, n_steps, step, (chains, noise.momentum))
    squares = proposed.z**2 + momentum**2 - chains.z**2 - noise.momentum**2
    rise = 0.5 * partition.sum_effects(squares) - power * (proposed.excess - chains.excess)
    accepted = jnp.isfinite(rise) & (rise < noise.threshold)
    moves = take(accepted, partition.block_of_effect)
    return Chains(*map(jnp.where, (moves, accepted, moves), proposed, chains)), accepted.mean(1, dtype=float)
