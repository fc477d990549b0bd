"""The Tweedie family for powers between 1 and 2: the sum of a Poisson number of gamma amounts."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxglmm.families import cdfs
from jaxglmm.families.define import family
from jaxglmm.families.series import log_sum, log_sum_derivative, series_rule
from jaxglmm.special.elementary import log_gamma_slope
from jaxglmm.special.partials import Partials
from jaxglmm.tiers.closed_forms import Orders, Summed, closed_form

_REACH = 9.0  # standard deviations of the number of amounts
_RIPPLED = 1.1  # below this power, the density has a peak for each small number of amounts


def _compound(eta: Any, dispersion: Any, power: Any) -> tuple[Any, Any, Any]:
    """The mean number of amounts, and each one's shape and scale."""
    rate = np.exp(eta * (2 - power)) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * np.exp(eta * (power - 1))


def _sample(rng: np.random.Generator, eta: np.ndarray, dispersion: Any, power: Any) -> np.ndarray:
    rate, shape, scale = _compound(eta, dispersion, power)
    return rng.gamma(rng.poisson(rate) * shape, scale)


def _cdf(y: np.ndarray, eta: np.ndarray, dispersion: Any, power: Any) -> np.ndarray:
    (rate, shape, scale), functions = _compound(eta, dispersion, power), cdfs.scipy_special()
    reach, total = _REACH * np.sqrt(rate) + 12, np.exp(-rate)
    first = np.maximum(np.floor(rate - reach), 1.0)
    for step in range(int(2 * np.max(reach))):
        count = first + step
        mass = np.exp(count * np.log(rate) - rate - functions.gammaln(count + 1))
        total = total + mass * functions.gammainc(count * shape, np.maximum(y, 0) / scale)
    return np.where(y < 0, 0.0, np.minimum(total, 1.0))


def _start(y: np.ndarray) -> dict[str, float]:
    mean = y.mean() or 1.0
    return {"eta": np.log(mean), "dispersion": (y.var() or mean**2) / mean**1.5, "power": 1.5}


@jax.jit  # so that all the derivatives share one series
def _series(log_base: Array, log_shape: Array, likeliest: Array) -> tuple[Array, Array, Array]:
    shape = jnp.exp(log_shape)
    earlier, weights = series_rule(likeliest, likeliest / (1 + shape))
    counts = 1 + earlier
    return counts, *log_sum(counts * log_base - gammaln(counts + 1) - gammaln(counts * shape), weights)


@Summed
def _log_series(orders: Orders, log_base: Array, log_shape: Array, likeliest: Array) -> Array:
    """The log of the sum of base^n / (n! gamma(n shape)). The likeliest n only places the terms."""
    counts, log_total, shares = _series(log_base, log_shape, likeliest)
    if not any(orders):
        return log_total
    logs: Partials = {(1, 0): counts}
    logs |= {(0, k): -log_gamma_slope(k, jnp.log(counts) + log_shape) for k in range(1, orders[1] + 1)}
    return log_sum_derivative(shares, logs, orders[:2])


def _caution(power: float = np.inf, **_: Any) -> str:
    """Without the estimate, since a jackknife drops the refits whose cautions differ from the fit's."""
    return (power < _RIPPLED) * (
        f"The Tweedie power is under {_RIPPLED}. So near 1 the likelihood has many maxima, and this may not "
        "be the highest. Hold the power fixed with params=, or use a family for counts."
    )


@family(
    link="log",
    params={"dispersion": "positive", "power": (1, 2)},
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta, dispersion, power: dispersion * jnp.exp(power * eta),
    sample=_sample,
    cdf=_cdf,
    start=_start,
    support=lambda y: (y >= 0) & np.isfinite(y),
    support_text="numbers from 0 up",
)
def tweedie(y: Array, eta: Array, dispersion: Array, power: Array) -> Array:
    """Dunn and Smyth's (2005) series, which does not depend on eta."""
    log_y, below, above = jnp.log(jnp.where(y > 0, y, 1.0)), 2 - power, power - 1
    # The logs of `_compound` at an eta of 0. Sums of logs trace more quickly than quotients.
    log_rate, log_scale = -jnp.log(dispersion * below), jnp.log(dispersion * above)
    log_shape = -log_rate - log_scale
    likeliest = lax.stop_gradient(jnp.maximum(jnp.exp(below * log_y + log_rate), 1.0))
    log_base = jnp.exp(log_shape) * (log_y - log_scale) + log_rate
    series = closed_form(_log_series, (0, 0, 0), log_base, log_shape, likeliest) - log_y
    exponent = y * jnp.exp(-above * eta - log_scale) + jnp.exp(below * eta + log_rate)
    return jnp.where(y > 0, series, 0.0) - exponent


tweedie = replace(tweedie, caution=_caution)
