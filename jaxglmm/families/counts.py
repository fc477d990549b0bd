"""The Poisson and negative binomial families. In each, exp(eta) is the mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxglmm import special
from jaxglmm.families import cdfs
from jaxglmm.families.base import Family
from jaxglmm.families.define import family

Generator = np.random.Generator


def is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.floor(y))


def log_mean(y: np.ndarray) -> float:
    return np.log((y.sum() + 0.1) / max(len(y), 1))


def _excess_variance(y: np.ndarray) -> float:
    """Half of variance / mean - 1, kept positive: the predictors will explain some of it."""
    return max(y.var() / y.mean() - 1, 0.2) / 2 if y.any() else 0.1


def count_start(y: np.ndarray) -> dict[str, float]:
    return {"eta": log_mean(y), "size": float(np.clip(np.exp(log_mean(y)) / _excess_variance(y), 1.0, 100))}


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
    start=lambda y: {"eta": log_mean(y)},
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
    start=lambda y: {"eta": log_mean(y), "dispersion": _excess_variance(y)},
    **COUNTS,
)
def negative_binomial_1(y: Array, eta: Array, dispersion: Array) -> Array:
    return _negative_binomial(y, eta, eta - jnp.log(dispersion))


def count_size(family: Family, eta: Any, values: dict[str, Any], xp: Any) -> Any:
    """The size of a negative binomial, None for the Poisson, and NotImplemented for any other family."""
    if family.log_likelihood is negative_binomial_1.log_likelihood:
        return xp.exp(eta) / values["dispersion"]
    if family.log_likelihood is negative_binomial.log_likelihood:
        return values["size"]
    return None if family.log_likelihood is poisson.log_likelihood else NotImplemented


def log_any(eta: Array, size: Array | None = None) -> Array:
    """log P(y > 0), by way of log(-log P(y = 0))."""
    if size is None:
        return special.log_cloglog_cdf(eta)
    log_ratio = eta - jnp.log(size)
    is_small = log_ratio < -18.0  # where log(log1p(r) / r) is -r / 2
    small, large = jnp.where(is_small, log_ratio, -18.0), jnp.where(is_small, -18.0, log_ratio)
    shrinkage = jnp.where(is_small, jnp.exp(small) / -2, jnp.log(special.softplus(large)) - large)
    return special.log_cloglog_cdf(eta + shrinkage)


def draw_positive(rng: Generator, eta: np.ndarray, size: Any = None) -> np.ndarray:
    """Without rejection: draw when the first event comes, given that one does, and count the later ones."""
    mean = np.exp(eta)
    total_hazard = mean if size is None else size * np.log1p(mean / size)
    hazard = -np.log1p(rng.random(mean.shape) * np.expm1(-total_hazard))
    if size is None:
        return 1 + rng.poisson(np.maximum(mean - hazard, 0))
    spent = size * np.expm1(hazard / size)
    return 1 + rng.poisson(rng.gamma(size + 1, np.maximum(mean - spent, 0) / (size + spent)))
