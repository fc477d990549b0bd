"""A fixed number of terms that sum a smooth, single-peaked series over 0, 1, 2, ..., however wide it is.

The first terms are taken one by one. They hand over gradually to an integral, which equals the sum of the
rest to rounding, and that is taken by the trapezoid rule in the log of the index.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtr

from jaxglmm import special

_WHOLE, _SPACED = np.arange(32.0), np.linspace(0.0, 1.0, 96)
_HANDOVER, _WIDTH = 12.0, 1.5  # a normal distribution function; over this width a sum is an integral


def series_rule(centre: Any, variance: Any) -> tuple[Array, Array]:
    """Indices, and the logs of their weights, for terms of about this mean and variance."""
    centre, variance = lax.stop_gradient((centre, variance))
    sd = jnp.sqrt(variance)
    is_narrow = sd < _WIDTH
    whole = jnp.where(is_narrow, jnp.maximum(jnp.round(centre) - 15, 0.0), 0.0) + _WHOLE
    whole_weights = jnp.where(is_narrow & (centre > 4), 0.0, np.log(ndtr((_HANDOVER - _WHOLE) / _WIDTH)))
    # The upper tail may be as long as a geometric series'.
    low = jnp.log(jnp.maximum(centre - 10 * sd, 1.0))
    high = jnp.log(jnp.maximum(centre + 10 * sd + 30 * variance / centre, 40.0))
    logs = low + (high - low) * _SPACED
    spaced_weights = (
        logs + jnp.log((high - low) * _SPACED[1]) + special.log_ndtr((jnp.exp(logs) - _HANDOVER) / _WIDTH)
    )
    spaced_weights = jnp.where(is_narrow & (centre > 4), -jnp.inf, spaced_weights)
    return jnp.concatenate([whole, jnp.exp(logs)]), jnp.concatenate([whole_weights, spaced_weights])


def log_sum(logs: Array) -> Array:
    largest = lax.stop_gradient(logs.max())
    return largest + jnp.log(jnp.exp(logs - largest).sum())
