"""Counts with zeros added or removed. exp(eta) is the mean before that, and no `size` means Poisson."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm import special
from jaxglmm.families import cdfs
from jaxglmm.families.base import Family
from jaxglmm.families.counts import COUNTS, count_start, draw_counts, is_count, negative_binomial, poisson
from jaxglmm.families.define import family

Generator = np.random.Generator
Decorator = Callable[[Callable[..., Array]], Family]


def _log_any(eta: Array, size: Array | None = None) -> Array:
    """log P(y > 0), by way of log(-log P(y = 0))."""
    if size is None:
        return special.log_cloglog_cdf(eta)
    log_ratio = eta - jnp.log(size)
    is_small = log_ratio < -18.0  # where log(log1p(r) / r) is -r / 2
    small, large = jnp.where(is_small, log_ratio, -18.0), jnp.where(is_small, -18.0, log_ratio)
    shrinkage = jnp.where(is_small, jnp.exp(small) / -2, jnp.log(special.softplus(large)) - large)
    return special.log_cloglog_cdf(eta + shrinkage)


def _draw_positive(rng: Generator, eta: np.ndarray, size: Any = None) -> np.ndarray:
    """Without rejection: draw when the first event comes, given that one does, and count the later ones."""
    mean = np.exp(eta)
    total_hazard = mean if size is None else size * np.log1p(mean / size)
    hazard = -np.log1p(rng.random(mean.shape) * np.expm1(-total_hazard))
    if size is None:
        return 1 + rng.poisson(np.maximum(mean - hazard, 0))
    spent = size * np.expm1(hazard / size)
    return 1 + rng.poisson(rng.gamma(size + 1, np.maximum(mean - spent, 0) / (size + spent)))


def _reweighted_counts(*, truncated: bool, **params: str) -> Decorator:
    """A share `zero` of zeros, mixed with Poisson or negative binomial counts that may be truncated."""

    def mean(eta: Array, size: Any = None, zero: Any = 0.0) -> Array:
        return (1 - zero) * jnp.exp(eta - _log_any(eta, size) if truncated else eta)

    def variance(eta: Array, size: Any = None, zero: Any = 0.0) -> Array:
        expected, spread = mean(eta, size, zero), 1 if size is None else 1 + 1 / size
        return expected * (1 + jnp.exp(eta) * spread - expected)

    def sample(rng: Generator, eta: np.ndarray, size: Any = None, zero: Any = 0.0) -> np.ndarray:
        counts = (_draw_positive if truncated else draw_counts)(rng, eta, size)
        return np.where(rng.random(counts.shape) < zero, 0, counts)

    def cdf(y: np.ndarray, eta: np.ndarray, size: Any = None, zero: Any = 0.0) -> np.ndarray:
        return zero * (y >= 0) + (1 - zero) * (cdfs.positive_count if truncated else cdfs.count)(y, eta, size)

    def start(y: np.ndarray) -> dict[str, float]:
        zeros = (np.sum(y == 0) + 0.5) / (len(y) + 1)
        guesses = count_start(y[y > 0]) | {"zero": zeros if truncated else zeros / 2}
        return {name: guesses[name] for name in ("eta", *params)}

    positive = {"support": lambda y: is_count(y) & (y > 0), "support_text": "whole numbers from 1 up"}
    options = COUNTS if "zero" in params else COUNTS | positive
    return family(params=params, mean=mean, variance=variance, sample=sample, cdf=cdf, start=start, **options)


def _inflate(y: Array, log_count: Array, zero: Array) -> Array:
    # A steep formula rounds `zero` to 1, which rows of zeros can bear but log(1 - zero) cannot.
    zero = jnp.where((y == 0) & (zero == 1), 1 - jnp.finfo(log_count.dtype).epsneg, zero)
    log_kept, log_zero = jnp.log1p(-zero) + log_count, jnp.log(zero)
    log_odds = log_kept - log_zero
    # Where the count part has underflowed, its huge derivatives must not meet its weight of zero.
    log_odds = jnp.where((y == 0) & (log_odds > -750), log_odds, -750.0)
    return jnp.where(y == 0, log_zero + special.softplus(log_odds), log_kept)


def _hurdle(y: Array, log_positive: Array, zero: Array) -> Array:
    return jnp.log(jnp.where(y == 0, zero, 1 - zero)) + jnp.where(y == 0, 0.0, log_positive)


@_reweighted_counts(truncated=False, zero="unit")
def zero_inflated_poisson(y: Array, eta: Array, zero: Array) -> Array:
    return _inflate(y, poisson(y, eta), zero)


@_reweighted_counts(truncated=False, size="positive", zero="unit")
def zero_inflated_negative_binomial(y: Array, eta: Array, size: Array, zero: Array) -> Array:
    return _inflate(y, negative_binomial(y, eta, size), zero)


@_reweighted_counts(truncated=True)
def truncated_poisson(y: Array, eta: Array) -> Array:
    return poisson(y, eta) - _log_any(eta)


@_reweighted_counts(truncated=True, size="positive")
def truncated_negative_binomial(y: Array, eta: Array, size: Array) -> Array:
    return negative_binomial(y, eta, size) - _log_any(eta, size)


@_reweighted_counts(truncated=True, zero="unit")
def hurdle_poisson(y: Array, eta: Array, zero: Array) -> Array:
    return _hurdle(y, truncated_poisson(y, eta), zero)


@_reweighted_counts(truncated=True, size="positive", zero="unit")
def hurdle_negative_binomial(y: Array, eta: Array, size: Array, zero: Array) -> Array:
    return _hurdle(y, truncated_negative_binomial(y, eta, size), zero)
