"""The Poisson and negative binomial families. In each, exp(eta) is the mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxglmm import special
from jaxglmm.families import cdfs
from jaxglmm.families.define import family

Generator = np.random.Generator


def is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.floor(y))


def _log_mean(y: np.ndarray) -> float:
    return np.log((y.sum() + 0.1) / max(len(y), 1))


def _excess_variance(y: np.ndarray) -> float:
    """Half of variance / mean - 1, kept positive: the predictors will explain some of it."""
    return max(y.var() / y.mean() - 1, 0.2) / 2 if y.any() else 0.1


def count_start(y: np.ndarray) -> dict[str, float]:
    return {"eta": _log_mean(y), "size": float(np.clip(np.exp(_log_mean(y)) / _excess_variance(y), 1.0, 100))}


def _negative_binomial(y: Array, eta: Array, log_size: Array) -> Array:
    """Poisson's terms, and others that vanish as size grows, so that no digit is lost on the way there."""
    constant = special.log_rising_ratio(log_size, y) - gammaln(y + 1.0)
    return y * (eta - special.softplus(eta - log_size)) - special.scaled_log1p(eta, log_size) + constant


def draw_counts(rng: Generator, eta: np.ndarray, size: Any = None) -> np.ndarray:
    """Negative binomial counts; without a size, Poisson ones."""
    mean = np.exp(eta)
    return rng.poisson(mean if size is None else rng.gamma(size, mean / size))


COUNTS = {"link": "log", "support": is_count, "support_text": "whole numbers from 0 up"}


@family(
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta: jnp.exp(eta),
    sample=draw_counts,
    cdf=cdfs.count,
    start=lambda y: {"eta": _log_mean(y)},
    **COUNTS,
)
def poisson(y: Array, eta: Array) -> Array:
    return y * eta - jnp.exp(eta) - gammaln(y + 1.0)


@family(
    params={"size": "positive"},
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta, size: jnp.exp(eta) + jnp.exp(2 * eta) / size,
    sample=draw_counts,
    cdf=cdfs.count,
    start=count_start,
    **COUNTS,
)
def negative_binomial(y: Array, eta: Array, size: Array) -> Array:
    return _negative_binomial(y, eta, jnp.log(size))


@family(
    params={"dispersion": "positive"},
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta, dispersion: jnp.exp(eta) * (1 + dispersion),
    sample=lambda rng, eta, dispersion: draw_counts(rng, eta, np.exp(eta) / dispersion),
    cdf=lambda y, eta, dispersion: cdfs.count(y, eta, np.exp(eta) / dispersion),
    start=lambda y: {"eta": _log_mean(y), "dispersion": _excess_variance(y)},
    **COUNTS,
)
def negative_binomial_1(y: Array, eta: Array, dispersion: Array) -> Array:
    return _negative_binomial(y, eta, eta - jnp.log(dispersion))
