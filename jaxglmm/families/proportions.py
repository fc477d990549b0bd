"""Families in which a proportion has a beta distribution, seen as it is or through trials."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm import special
from jaxglmm.families import cdfs
from jaxglmm.families.binomial import SUCCESSES, expit, log_binomial, overall_share
from jaxglmm.families.define import family
from jaxglmm.families.links import CLOGLOG, LOGIT, PROBIT, Link

Decorator = Callable[[Callable[..., Array]], Any]


def _shapes(link: Link, eta: np.ndarray, size: Any) -> tuple[np.ndarray, np.ndarray]:
    return size * link.numpy_cdf(eta), size * link.numpy_survival(eta)


def _draw_beta(link: Link, rng: np.random.Generator, eta: np.ndarray, size: Any) -> np.ndarray:
    draws = rng.beta(*_shapes(link, eta, size))
    return np.clip(draws, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)  # rounding can leave the support


def _beta_start(link: Link, y: np.ndarray) -> dict[str, float]:
    size = max(y.mean() * (1 - y.mean()) / (y.var() or 1.0) - 1, 0.1)
    return {"eta": link.quantile(y.mean()), "size": size}


def _beta_family(link: Link) -> Decorator:
    return family(
        name="beta",
        link=link.name,
        params={"size": "positive"},
        mean=lambda eta: link.cdf(eta),
        variance=lambda eta, size: link.spread(eta) / (1 + size),
        sample=lambda rng, eta, size: _draw_beta(link, rng, eta, size),
        cdf=lambda y, eta, size: cdfs.beta(y, *_shapes(link, eta, size)),
        start=lambda y: _beta_start(link, y),
        support=lambda y: (y > 0) & (y < 1),
        support_text="numbers above 0 and below 1",
    )


def _beta(link: Link, y: Array, eta: Array, size: Array) -> Array:
    log_size = jnp.log(size)

    def side(log_y: Array, log_mean: Array) -> Array:
        """Stirling's formula lets the large parts of the three lgammas cancel on paper."""
        log_shape = log_size + log_mean
        return (
            jnp.exp(log_shape) * (log_y - log_mean) + log_mean / 2 - log_y - special.stirling_error(log_shape)
        )

    constant = (log_size - np.log(2 * np.pi)) / 2 + special.stirling_error(log_size)
    return constant + side(jnp.log(y), link.log_cdf(eta)) + side(jnp.log1p(-y), link.log_survival(eta))


@_beta_family(LOGIT)
def beta(y: Array, eta: Array, size: Array) -> Array:
    return _beta(LOGIT, y, eta, size)


@_beta_family(PROBIT)
def beta_probit(y: Array, eta: Array, size: Array) -> Array:
    return _beta(PROBIT, y, eta, size)


@_beta_family(CLOGLOG)
def beta_cloglog(y: Array, eta: Array, size: Array) -> Array:
    return _beta(CLOGLOG, y, eta, size)


def _beta_binomial_family(link: Link) -> Decorator:
    return family(
        name="beta_binomial",
        link=link.name,
        params={"size": "positive"},
        mean=lambda eta, trials: trials * link.cdf(eta),
        variance=lambda eta, trials, size: trials * link.spread(eta) * (size + trials) / (size + 1),
        sample=lambda rng, eta, trials, size: rng.binomial(
            np.asarray(trials, dtype=np.int64), _draw_beta(link, rng, eta, size)
        ),
        cdf=lambda y, eta, trials, size: cdfs.beta_binomial(y, _shapes(link, eta, size), trials),
        start=lambda y, trials: {"eta": link.quantile(overall_share(y, trials)), "size": 5.0},
        **SUCCESSES,
    )


def _beta_binomial(link: Link, y: Array, eta: Array, trials: Array, size: Array) -> Array:
    log_size, log_success, log_failure = jnp.log(size), link.log_cdf(eta), link.log_survival(eta)
    return (
        log_binomial(y, trials, log_success, log_failure)
        + special.log_rising_ratio(log_size + log_success, y)
        + special.log_rising_ratio(log_size + log_failure, trials - y)
        - special.log_rising_ratio(log_size, trials)
    )


@_beta_binomial_family(LOGIT)
def beta_binomial(y: Array, eta: Array, trials: Array, size: Array) -> Array:
    return _beta_binomial(LOGIT, y, eta, trials, size)


@_beta_binomial_family(PROBIT)
def beta_binomial_probit(y: Array, eta: Array, trials: Array, size: Array) -> Array:
    return _beta_binomial(PROBIT, y, eta, trials, size)


@_beta_binomial_family(CLOGLOG)
def beta_binomial_cloglog(y: Array, eta: Array, trials: Array, size: Array) -> Array:
    return _beta_binomial(CLOGLOG, y, eta, trials, size)


def _ordered_moment(order: int, eta: Array, size: Array, cutpoints: Array) -> Array:
    above_zero, one, mean = jax.nn.sigmoid(eta - jnp.append(cutpoints, 0.0))
    return one + (above_zero - one) * (mean if order == 1 else mean * (mean * size + 1) / (size + 1))


def _ordered_sample(
    rng: np.random.Generator, eta: np.ndarray, size: Any, cutpoints: np.ndarray
) -> np.ndarray:
    latent, (low, high) = eta + rng.logistic(size=np.shape(eta)), np.moveaxis(cutpoints, -1, 0)
    return np.select([latent < low, latent > high], [0.0, 1.0], _draw_beta(LOGIT, rng, eta, size))


def _ordered_cdf(y: np.ndarray, eta: np.ndarray, size: Any, cutpoints: np.ndarray) -> np.ndarray:
    zero, below_one = (expit(cut - eta) for cut in np.moveaxis(cutpoints, -1, 0))
    between = zero + (below_one - zero) * cdfs.beta(y, *_shapes(LOGIT, eta, size))
    return np.select([y < 0, y >= 1], [0.0, 1.0], between)


def _ordered_start(y: np.ndarray) -> dict[str, Any]:
    between = y[(y > 0) & (y < 1)]
    guesses: dict[str, Any] = _beta_start(LOGIT, between if len(between) else np.array([0.3, 0.7]))
    shares = (np.array([np.sum(y == 0), np.sum(y < 1) + 1]) + 0.5) / (len(y) + 2)
    return guesses | {"cutpoints": guesses["eta"] + LOGIT.quantile(shares)}


@family(
    link="logit",
    params={"size": "positive", "cutpoints": ("ordered", 2)},
    mean=lambda eta, size, cutpoints: _ordered_moment(1, eta, size, cutpoints),
    variance=lambda eta, size, cutpoints: (
        _ordered_moment(2, eta, size, cutpoints) - _ordered_moment(1, eta, size, cutpoints) ** 2
    ),
    sample=_ordered_sample,
    cdf=_ordered_cdf,
    start=_ordered_start,
    support=lambda y: (y >= 0) & (y <= 1),
    support_text="numbers from 0 to 1",
)
def ordered_beta(y: Array, eta: Array, size: Array, cutpoints: Array) -> Array:
    """Kubinec's (2023): an ordinal model for 0, between and 1, with a beta distribution between."""
    is_between, (low, high) = (y > 0) & (y < 1), cutpoints
    # The ordinal part has a factor for each cutpoint beside y, and between them one that is free of eta.
    by_low = special.log_sigmoid(jnp.where(y > 0, -1.0, 1.0) * (low - eta))
    by_high = special.log_sigmoid(jnp.where(y < 1, 1.0, -1.0) * (high - eta))
    between = special.log1mexp(low - high) + _beta(LOGIT, jnp.where(is_between, y, 0.5), eta, size)
    return (y < 1) * by_low + (y > 0) * by_high + jnp.where(is_between, between, 0.0)
