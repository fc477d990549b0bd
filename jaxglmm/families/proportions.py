"""Families in which a proportion has a beta distribution, seen as it is or through trials."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm import special
from jaxglmm.families import cdfs
from jaxglmm.families.binomial import SUCCESSES, expit, log_binomial, logit, overall_share
from jaxglmm.families.define import family


def _draw_beta(rng: np.random.Generator, eta: np.ndarray, size: Any) -> np.ndarray:
    draws = rng.beta(size * expit(eta), size * expit(-eta))
    return np.clip(draws, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)  # rounding can leave the support


@family(
    link="logit",
    params={"size": "positive"},
    mean=lambda eta: jax.nn.sigmoid(eta),
    variance=lambda eta, size: jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta) / (1 + size),
    sample=_draw_beta,
    cdf=cdfs.beta,
    start=lambda y: {
        "eta": logit(y.mean()),
        "size": max(y.mean() * (1 - y.mean()) / (y.var() or 1.0) - 1, 0.1),
    },
    support=lambda y: (y > 0) & (y < 1),
    support_text="numbers above 0 and below 1",
)
def beta(y: Array, eta: Array, size: Array) -> Array:
    log_size = jnp.log(size)

    def side(log_y: Array, log_mean: Array) -> Array:
        """Stirling's formula lets the large parts of the three lgammas cancel on paper."""
        log_shape = log_size + log_mean
        return (
            jnp.exp(log_shape) * (log_y - log_mean) + log_mean / 2 - log_y - special.stirling_error(log_shape)
        )

    constant = (log_size - np.log(2 * np.pi)) / 2 + special.stirling_error(log_size)
    return (
        constant + side(jnp.log(y), special.log_sigmoid(eta)) + side(jnp.log1p(-y), special.log_sigmoid(-eta))
    )


@family(
    link="logit",
    params={"size": "positive"},
    mean=lambda eta, trials: trials * jax.nn.sigmoid(eta),
    variance=lambda eta, trials, size: (
        trials * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta) * (size + trials) / (size + 1)
    ),
    sample=lambda rng, eta, trials, size: rng.binomial(
        np.asarray(trials, dtype=np.int64), _draw_beta(rng, eta, size)
    ),
    cdf=cdfs.beta_binomial,
    start=lambda y, trials: {"eta": logit(overall_share(y, trials)), "size": 5.0},
    **SUCCESSES,
)
def beta_binomial(y: Array, eta: Array, trials: Array, size: Array) -> Array:
    log_size, log_success, log_failure = jnp.log(size), special.log_sigmoid(eta), special.log_sigmoid(-eta)
    return (
        log_binomial(y, trials, log_success, log_failure)
        + special.log_rising_ratio(log_size + log_success, y)
        + special.log_rising_ratio(log_size + log_failure, trials - y)
        - special.log_rising_ratio(log_size, trials)
    )
