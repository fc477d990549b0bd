"""Families for successes out of trials, and for proportions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr

from jaxglmm import special
from jaxglmm.families.base import Family
from jaxglmm.families.define import family

Function = Callable[..., Any]


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def _binomial(y: Array, trials: Array | None, log_success: Array, log_failure: Array) -> Array:
    if trials is None:
        return y * log_success + (1 - y) * log_failure
    return _log_choose(trials, y) + y * log_success + (trials - y) * log_failure


def _symmetric_binomial(y: Array, eta: Array, trials: Array | None, log_cdf: Function) -> Array:
    if trials is None:
        return log_cdf((2 * y - 1) * eta)
    return _binomial(y, trials, log_cdf(eta), log_cdf(-eta))


def _is_successes(y: np.ndarray, trials: Any = 1) -> np.ndarray:
    return (y >= 0) & (y <= trials) & (y == np.floor(y)) & (trials == np.floor(trials))


def _share(y: np.ndarray, trials: Any) -> float:
    """The overall share of successes, kept off 0 and 1."""
    return float((y.sum() + 0.5) / (np.broadcast_to(trials, y.shape).sum() + 1))


def _expit(eta: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0.0, -eta))


def _logit(p: float) -> float:
    return np.log(p) - np.log1p(-p)


def _normal_cdf(eta: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(eta)


def normal_quantile(p: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(p)


_SUCCESSES = {
    "support": _is_successes,
    "support_text": "whole numbers from 0 to the number of trials (itself a whole number)",
    "outcome": "binary",
}


def _binomial_family(link: str, cdf: Function, numpy_cdf: Function, quantile: Function) -> Function:
    return family(
        name="binomial",
        link=link,
        mean=lambda eta, trials=1: trials * cdf(eta),
        variance=lambda eta, trials=1: trials * cdf(eta) * (1 - cdf(eta)),
        sample=lambda rng, eta, trials=1: rng.binomial(np.asarray(trials, dtype=np.int64), numpy_cdf(eta)),
        start=lambda y, trials=1: {"eta": quantile(_share(y, trials))},
        **_SUCCESSES,
    )


@_binomial_family("logit", jax.nn.sigmoid, _expit, _logit)
def binomial_logit(y: Array, eta: Array, trials: Array | None = None) -> Array:
    return _symmetric_binomial(y, eta, trials, special.log_sigmoid)


@_binomial_family("probit", ndtr, _normal_cdf, normal_quantile)
def binomial_probit(y: Array, eta: Array, trials: Array | None = None) -> Array:
    return _symmetric_binomial(y, eta, trials, special.log_ndtr)


@_binomial_family(
    "cloglog",
    lambda eta: -jnp.expm1(-jnp.exp(eta)),
    lambda eta: -np.expm1(-np.exp(eta)),
    lambda p: np.log(-np.log1p(-p)),
)
def binomial_cloglog(y: Array, eta: Array, trials: Array | None = None) -> Array:
    return _binomial(y, trials, special.log_cloglog_cdf(eta), -jnp.exp(eta))


@dataclass(frozen=True)
class _LinkedBinomial:
    """One part of a binomial with a user's link. Unlike a closure, it pickles and is equal by value."""

    probability: Function
    part: str

    def __call__(self, *leading: Any, trials: Any = None) -> Any:
        return getattr(self, self.part)(*leading, **({} if trials is None else {"trials": trials}))

    def log_likelihood(self, y: Array, eta: Array, trials: Array | None = None) -> Array:
        p, failures = self.probability(eta), (1 if trials is None else trials) - y
        # A probability that rounds to 0 or 1 must not spoil the rows that agree with it.
        logs = jnp.log(jnp.where(y > 0, p, 1.0)), jnp.log1p(-jnp.where(failures > 0, p, 0.0))
        return jnp.where((p < 0) | (p > 1), jnp.nan, _binomial(y, trials, *logs))

    def mean(self, eta: Array, trials: Any = 1) -> Array:
        return trials * self.probability(eta)

    def variance(self, eta: Array, trials: Any = 1) -> Array:
        return self.mean(eta, trials) * (1 - self.probability(eta))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, trials: Any = 1) -> Any:
        return rng.binomial(np.asarray(trials, dtype=np.int64), self._probabilities(eta))

    def start(self, y: np.ndarray, trials: Any = 1) -> dict[str, float]:
        grid = np.linspace(-10, 10, 2001)
        p = self._probabilities(grid)
        return {"eta": grid[np.argmin(np.where((p > 0) & (p < 1), np.abs(p - _share(y, trials)), np.inf))]}

    def _probabilities(self, eta: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(jax.jit(jnp.vectorize(self.probability))(eta))


def binomial_with_link(probability: Function) -> Family:
    """The binomial family whose probability of success is `probability(eta)`."""
    parts = {part: _LinkedBinomial(probability, part) for part in ("mean", "variance", "sample", "start")}
    link = getattr(probability, "__name__", "").strip("<>").replace("lambda", "") or "custom"
    return family(
        _LinkedBinomial(probability, "log_likelihood"), name="binomial", link=link, **parts, **_SUCCESSES
    )


def _draw_beta(rng: np.random.Generator, eta: np.ndarray, size: Any) -> np.ndarray:
    draws = rng.beta(size * _expit(eta), size * _expit(-eta))
    return np.clip(draws, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)  # rounding can leave the support


@family(
    link="logit",
    params={"size": "positive"},
    mean=lambda eta: jax.nn.sigmoid(eta),
    variance=lambda eta, size: jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta) / (1 + size),
    sample=_draw_beta,
    start=lambda y: {
        "eta": _logit(y.mean()),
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
    start=lambda y, trials: {"eta": _logit(_share(y, trials)), "size": 5.0},
    **_SUCCESSES,
)
def beta_binomial(y: Array, eta: Array, trials: Array, size: Array) -> Array:
    log_size, log_success, log_failure = jnp.log(size), special.log_sigmoid(eta), special.log_sigmoid(-eta)
    return (
        _binomial(y, trials, log_success, log_failure)
        + special.log_rising_ratio(log_size + log_success, y)
        + special.log_rising_ratio(log_size + log_failure, trials - y)
        - special.log_rising_ratio(log_size, trials)
    )
