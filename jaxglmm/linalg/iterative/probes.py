"""Probes: columns z over the remainder's effects, with the identity as the expected sum of z z'.

Each effect is in one probe, with a random sign. Only two effects that share a probe add noise, so effects
that are likely to be linked are kept apart, and with a probe for each effect there is no noise at all.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.linalg.tools import pytree

FEWEST_PROBES = 1


@pytree
class Probes:
    signs: jax.Array  # (remaining effects,), zero for those that need no probe
    probe_of: jax.Array  # (remaining effects,)
    identity: jax.Array  # their count and seed

    def columns(self, first: Any, width: int) -> jax.Array:
        return jnp.where(self.probe_of[:, None] == first + jnp.arange(width), self.signs[:, None], 0.0)


@dataclass(frozen=True)
class Neighbourhood:
    """The effects that need a probe, in an order that puts linked ones together."""

    effects: np.ndarray
    n_remaining: int

    def probes(self, count: int, seed: int, replicate: int = 0) -> Probes:
        """Each run of `count` effects takes the probes in turn, from a random one."""
        rng, size = np.random.default_rng([seed, replicate]), len(self.effects)
        signs, probe_of = np.zeros((2, self.n_remaining), dtype=np.int32)
        signs[self.effects] = 2 * rng.integers(0, 2, size) - 1
        firsts = rng.integers(0, count, -(-size // count))
        probe_of[self.effects] = (np.arange(size) + np.repeat(firsts, count)[:size]) % count
        arrays: tuple[Any, ...] = signs, probe_of, np.array([count, replicate])
        return Probes(*arrays)
