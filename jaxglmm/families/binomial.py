"""The binomial family, with each built-in link and with a user's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr

from jaxglmm import special
from jaxglmm.families import cdfs
from jaxglmm.families.base import Family
from jaxglmm.families.define import family
from jaxglmm.tiers import jax_settings, kernel

Function = Callable[..., Any]


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def log_binomial(y: Array, trials: Array | None, log_success: Array, log_failure: Array) -> Array:
    if trials is None:
        return y * log_success + (1 - y) * log_failure
    return _log_choose(trials, y) + y * log_success + (trials - y) * log_failure


def _symmetric_binomial(y: Array, eta: Array, trials: Array | None, log_cdf: Function) -> Array:
    if trials is None:
        return log_cdf((2 * y - 1) * eta)
    return log_binomial(y, trials, log_cdf(eta), log_cdf(-eta))


def _is_successes(y: np.ndarray, trials: Any = 1) -> np.ndarray:
    return (y >= 0) & (y <= trials) & (y == np.floor(y)) & (trials == np.floor(trials))


def overall_share(y: np.ndarray, trials: Any) -> float:
    """The overall share of successes, kept off 0 and 1."""
    return float((y.sum() + 0.5) / (np.broadcast_to(trials, y.shape).sum() + 1))


def expit(eta: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0.0, -eta))


def logit(p: float) -> float:
    return np.log(p) - np.log1p(-p)


def normal_cdf(eta: np.ndarray) -> np.ndarray:
    return cdfs.scipy_special().ndtr(eta)


def normal_quantile(p: Any) -> Any:
    return cdfs.scipy_special().ndtri(p)


SUCCESSES = {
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
        cdf=lambda y, eta, trials=1: cdfs.binomial(y, numpy_cdf(eta), trials),
        start=lambda y, trials=1: {"eta": quantile(overall_share(y, trials))},
        **SUCCESSES,
    )


@_binomial_family("logit", jax.nn.sigmoid, expit, logit)
def binomial_logit(y: Array, eta: Array, trials: Array | None = None) -> Array:
    return _symmetric_binomial(y, eta, trials, special.log_sigmoid)


@_binomial_family("probit", ndtr, normal_cdf, normal_quantile)
def binomial_probit(y: Array, eta: Array, trials: Array | None = None) -> Array:
    return _symmetric_binomial(y, eta, trials, special.log_ndtr)


@_binomial_family(
    "cloglog",
    lambda eta: -jnp.expm1(-jnp.exp(eta)),
    lambda eta: -np.expm1(-np.exp(eta)),
    lambda p: np.log(-np.log1p(-p)),
)
def binomial_cloglog(y: Array, eta: Array, trials: Array | None = None) -> Array:
    return log_binomial(y, trials, special.log_cloglog_cdf(eta), -jnp.exp(eta))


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
        return jnp.where((p < 0) | (p > 1), jnp.nan, log_binomial(y, trials, *logs))

    def mean(self, eta: Array, trials: Any = 1) -> Array:
        return trials * self.probability(eta)

    def variance(self, eta: Array, trials: Any = 1) -> Array:
        return self.mean(eta, trials) * (1 - self.probability(eta))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, trials: Any = 1) -> Any:
        return rng.binomial(np.asarray(trials, dtype=np.int64), self._probabilities(eta))

    def cdf(self, y: np.ndarray, eta: np.ndarray, trials: Any = 1) -> np.ndarray:
        return cdfs.binomial(y, self._probabilities(eta), trials)

    def start(self, y: np.ndarray, trials: Any = 1) -> dict[str, float]:
        grid = np.linspace(-10, 10, 2001)
        p = self._probabilities(grid)
        misses = np.where((p > 0) & (p < 1), np.abs(p - overall_share(y, trials)), np.inf)
        return {"eta": grid[np.argmin(misses)]}

    def _probabilities(self, eta: np.ndarray) -> np.ndarray:
        with jax_settings():
            return np.asarray(kernel(jnp.vectorize(self.probability))(eta))


def binomial_with_link(probability: Function) -> Family:
    """The binomial family whose probability of success is `probability(eta)`."""
    parts = {
        part: _LinkedBinomial(probability, part) for part in ("mean", "variance", "sample", "cdf", "start")
    }
    link = getattr(probability, "__name__", "").strip("<>").replace("lambda", "") or "custom"
    return family(
        _LinkedBinomial(probability, "log_likelihood"), name="binomial", link=link, **parts, **SUCCESSES
    )
