"""A fixed number of terms that sum a smooth, single-peaked series over 0, 1, 2, ..., however wide it is.

A short series is taken term by term, and one that is far from 0 at a longer stride, which gives the same sum
to rounding. Of any other the first terms are taken one by one. The rest are an integral, by Gauss's rule in
the root of the index, with a correction where the two meet.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm.special import partials
from jaxglmm.special.partials import Partials
from jaxglmm.tiers.closed_forms import Orders, along_terms

_HANDOVER, _STENCIL = 13, 10  # where the integral starts, and the terms on each side that correct it


def _first_weights() -> np.ndarray:
    """Euler and Maclaurin's correction, by differences that are exact for a set of slow waves."""
    steps = np.arange(1, _STENCIL + 1)
    waves = steps / _STENCIL
    correction = np.linalg.solve(2 * np.sin(np.outer(waves, steps)), 0.5 / np.tan(waves / 2) - 1 / waves)
    return np.concatenate([np.ones(_HANDOVER - _STENCIL), 1 - correction[::-1], [0.5], correction])


_FIRST_WEIGHTS = _first_weights()
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_N_TERMS = len(_FIRST_WEIGHTS) + len(_NODES)


def series_rule(centre: Array, variance: Array) -> tuple[Array, Array]:
    """Indices and weights, along a new first axis, for terms of about this mean and variance."""
    sd = jnp.sqrt(variance)
    low = jnp.floor(jnp.maximum(centre - 9 * sd - 2, 0.0))
    is_far = centre > 6 * sd
    # The upper tail may be as long as a geometric series'. Gauss's rule has no nodes to spare for more.
    high = centre + jnp.where(is_far, 9 * sd, 7 * sd) + 28 * variance / centre
    is_even, stride = is_far | (high < _N_TERMS), jnp.maximum((high - low) / _N_TERMS, 1.0)
    first = along_terms(np.arange(len(_FIRST_WEIGHTS)), sd) * jnp.ones_like(sd)
    span = jnp.sqrt(high) - _HANDOVER**0.5
    roots = _HANDOVER**0.5 + span * along_terms((_NODES + 1) / 2, sd)
    indices = jnp.concatenate([first, roots * roots])
    first_weights = jnp.broadcast_to(along_terms(_FIRST_WEIGHTS, sd), first.shape)
    weights = jnp.concatenate([first_weights, span * along_terms(_WEIGHTS, sd) * roots])
    even = low + stride * along_terms(np.arange(_N_TERMS), sd)
    return jnp.where(is_even, even, indices), jnp.where(is_even, stride, weights)


def log_sum(logs: Array, weights: Array) -> tuple[Array, Array]:
    """The log of the series' sum, and each term's share of it."""
    largest = logs.max(0)
    terms = weights * jnp.exp(logs - largest)
    total = terms.sum(0)
    return largest + jnp.log(total), terms * (1 / total)


def log_sum_derivative(shares: Array, logs: Partials, orders: Orders) -> Array:
    """From the derivatives of the terms' logs. The first are centred, so that their powers do not cancel."""
    means = {order: (shares * slopes).sum(0) for order, slopes in logs.items() if sum(order) == 1}
    if orders in means:
        return means[orders]
    centred = logs | {order: logs[order] - mean for order, mean in means.items()}
    return partials.of_log(partials.of_sum(shares, centred, orders), orders)[orders]
