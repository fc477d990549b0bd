"""Families for real and for positive numbers."""

from math import log, pi
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxglmm import special
from jaxglmm.families import cdfs
from jaxglmm.families.define import family

_LOG_TWO_PI = log(2 * pi)
_REAL = {"support": lambda y: np.isfinite(y), "support_text": "finite numbers"}
_POSITIVE = {"link": "log", "support": lambda y: y > 0, "support_text": "numbers above 0"}


def _spread(y: np.ndarray) -> float:
    return float(y.std() or np.abs(y).max() or 1.0)


def _normal_start(y: np.ndarray, precision: Any = 1.0) -> dict[str, float]:
    return {"eta": y.mean(), "sigma": float(np.sqrt(np.mean(precision * (y - y.mean()) ** 2)) or _spread(y))}


def _normal_family(link: str, mean: Any, numpy_mean: Any, start: Any) -> Any:
    return family(
        name="normal",
        link=link,
        params={"sigma": "positive"},
        mean=mean,
        variance=lambda eta, sigma, precision=1.0: sigma**2 / precision * jnp.ones_like(eta),
        sample=lambda rng, eta, sigma, precision=1.0: rng.normal(numpy_mean(eta), sigma / np.sqrt(precision)),
        cdf=lambda y, eta, sigma, precision=1.0: cdfs.normal(y, numpy_mean(eta), sigma / np.sqrt(precision)),
        start=start,
        support=lambda y, precision=1.0: np.isfinite(y) & (precision > 0),
        support_text="finite numbers, with any precision above 0,",
        gaussian=link == "identity",
    )


@_normal_family("identity", lambda eta: eta, np.asarray, _normal_start)
def normal(y: Array, eta: Array, sigma: Array, precision: Array | None = None) -> Array:
    scale = sigma if precision is None else sigma / jnp.sqrt(precision)
    z = (y - eta) / scale
    return -0.5 * z * z - (jnp.log(scale) + _LOG_TWO_PI / 2)


@_normal_family(
    "log",
    lambda eta: jnp.exp(eta),
    np.exp,
    lambda y, precision=1.0: _normal_start(y, precision) | {"eta": np.log(np.abs(y).mean() or 1.0)},
)
def normal_log(y: Array, eta: Array, sigma: Array, precision: Array | None = None) -> Array:
    return normal(y, jnp.exp(eta), sigma, precision)


def _direct(eta: Any, sigma: Any, skew: Any, xp: Any) -> tuple[Any, Any]:
    """The location and scale that give a skew normal this mean and standard deviation."""
    shift = skew / xp.sqrt(1 + skew**2) * (2 / pi) ** 0.5
    scale = sigma / xp.sqrt(1 - shift**2)
    return eta - scale * shift, scale


def _skew_sample(rng: np.random.Generator, eta: np.ndarray, sigma: Any, skew: Any) -> np.ndarray:
    (location, scale), (folded, plain) = _direct(eta, sigma, skew, np), rng.normal(size=(2, *np.shape(eta)))
    return location + scale * (skew * np.abs(folded) + plain) / np.sqrt(1 + skew**2)


def _skew_cdf(y: np.ndarray, eta: np.ndarray, sigma: Any, skew: Any) -> np.ndarray:
    (location, scale), functions = _direct(eta, sigma, skew, np), cdfs.scipy_special()
    return functions.ndtr((y - location) / scale) - 2 * functions.owens_t((y - location) / scale, skew)


@family(
    link="identity",
    params={"sigma": "positive", "skew": "free"},
    mean=lambda eta: eta,
    variance=lambda eta, sigma: sigma**2 * jnp.ones_like(eta),
    sample=_skew_sample,
    cdf=_skew_cdf,
    # A skew of zero is always a stationary point, so the start lies to one side.
    start=lambda y: _normal_start(y) | {"skew": np.copysign(1.5, np.mean((y - y.mean()) ** 3))},
    **_REAL,
)
def skew_normal(y: Array, eta: Array, sigma: Array, skew: Array) -> Array:
    location, scale = _direct(eta, sigma, skew, jnp)
    return log(2) + normal(y, location, scale) + special.log_ndtr(skew * (y - location) / scale)


def _robust_start(y: np.ndarray) -> dict[str, float]:
    centre = float(np.median(y))
    return {"eta": centre, "sigma": 1.4 * float(np.median(np.abs(y - centre))) or _spread(y), "df": 6.0}


@family(
    link="identity",
    params={"sigma": "positive", "df": "positive"},
    mean=lambda eta: eta,
    variance=lambda eta, sigma, df: sigma**2 * df / jnp.maximum(df - 2, 0) * jnp.ones_like(eta),
    sample=lambda rng, eta, sigma, df: eta + sigma * rng.standard_t(df, np.shape(eta)),
    cdf=cdfs.student_t,
    start=_robust_start,
    **_REAL,
)
def student_t(y: Array, eta: Array, sigma: Array, df: Array) -> Array:
    constant = special.log_rising_ratio(jnp.log(df / 2), 0.5) - jnp.log(sigma) - _LOG_TWO_PI / 2
    square = ((y - eta) / sigma) ** 2
    ratio = square / df
    growth = jnp.log1p(ratio)
    # The series keeps the derivative in df, which would cancel away as normal data send df to infinity.
    return constant - (growth + jnp.where(ratio < 1e-8, square * (1 - ratio / 2), df * growth)) / 2


@family(
    params={"sigma": "positive"},
    mean=lambda eta, sigma: jnp.exp(eta + sigma**2 / 2),
    variance=lambda eta, sigma: jnp.expm1(sigma**2) * jnp.exp(2 * eta + sigma**2),
    sample=lambda rng, eta, sigma: rng.lognormal(eta, sigma),
    cdf=cdfs.lognormal,
    start=lambda y: _normal_start(np.log(y)),
    gaussian=True,
    **_POSITIVE,
)
def lognormal(y: Array, eta: Array, sigma: Array) -> Array:
    return normal(jnp.log(y), eta, sigma) - jnp.log(y)


@family(
    link="log",
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta: jnp.exp(2 * eta),
    sample=lambda rng, eta: rng.exponential(np.exp(eta)),
    cdf=cdfs.weibull,
    start=lambda y: {"eta": np.log(y.mean() or 1.0)},
    support=lambda y: y >= 0,
    support_text="numbers from 0 up",
)
def exponential(y: Array, eta: Array) -> Array:
    return -eta - y * jnp.exp(-eta)


@family(
    params={"shape": "positive"},
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta, shape: jnp.exp(2 * eta) / shape,
    sample=lambda rng, eta, shape: np.maximum(rng.gamma(shape, np.exp(eta) / shape), np.finfo(float).tiny),
    cdf=cdfs.gamma,
    start=lambda y: {"eta": np.log(y.mean()), "shape": (y.mean() / _spread(y)) ** 2},
    **_POSITIVE,
)
def gamma(y: Array, eta: Array, shape: Array) -> Array:
    log_shape, log_ratio = jnp.log(shape), jnp.log(y) - eta
    constant = (log_shape - _LOG_TWO_PI) / 2 - special.stirling_error(log_shape) - jnp.log(y)
    return constant + shape * (log_ratio + 1 - jnp.exp(log_ratio))


def _inverse_gaussian_start(y: np.ndarray) -> dict[str, float]:
    """A wide spread is left to the effects: a shape that explains it all is a local maximum."""
    logs = np.log(y)
    return {"eta": np.log(y.mean()), "shape": np.exp(logs.mean()) / np.clip(logs.var(), 1e-12, 1.0)}


@family(
    params={"shape": "positive"},
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta, shape: jnp.exp(3 * eta) / shape,
    sample=lambda rng, eta, shape: rng.wald(np.exp(eta), shape),
    cdf=cdfs.inverse_gaussian,
    start=_inverse_gaussian_start,
    **_POSITIVE,
)
def inverse_gaussian(y: Array, eta: Array, shape: Array) -> Array:
    return (jnp.log(shape) - 3 * jnp.log(y) - _LOG_TWO_PI - shape / y * (y * jnp.exp(-eta) - 1) ** 2) / 2


def _weibull_moment(order: int, eta: Array, shape: Array) -> Array:
    return jnp.exp(order * eta + gammaln(1 + order / shape))


@family(
    params={"shape": "positive"},
    mean=lambda eta, shape: _weibull_moment(1, eta, shape),
    variance=lambda eta, shape: _weibull_moment(2, eta, shape) - _weibull_moment(1, eta, shape) ** 2,
    sample=lambda rng, eta, shape: np.exp(eta) * rng.weibull(shape, np.shape(eta)),
    cdf=cdfs.weibull,
    start=lambda y: {"eta": np.log(y.mean()), "shape": 1 / _spread(np.log(y))},
    **_POSITIVE,
)
def weibull(y: Array, eta: Array, shape: Array) -> Array:
    log_cumulative_hazard = shape * (jnp.log(y) - eta)
    return jnp.log(shape / y) + log_cumulative_hazard - jnp.exp(log_cumulative_hazard)


def _normal_tail(y: Array, eta: Array, side: Array, sigma: Array, precision: Any = 1.0) -> Array:
    return special.log_ndtr(side * (eta - y) * precision**0.5 / sigma)


def _weibull_tail(y: Array, eta: Array, side: Array, shape: Any = 1.0) -> Array:
    log_cumulative_hazard = shape * (jnp.log(jnp.where(side == 0, 1.0, y)) - eta)
    return jnp.where(
        side < 0, special.log_cloglog_cdf(log_cumulative_hazard), -jnp.exp(log_cumulative_hazard)
    )


# The log of the probability above y for the side 1, and below it for -1, where that has a closed form.
LOG_TAILS: dict[Any, Any] = {
    normal.log_likelihood: _normal_tail,
    lognormal.log_likelihood: lambda y, eta, side, sigma: _normal_tail(jnp.log(y), eta, side, sigma),
    exponential.log_likelihood: _weibull_tail,
    weibull.log_likelihood: _weibull_tail,
}
