"""Counts that may vary less than Poisson ones, as well as more. In each, exp(eta) is the mean."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxglmm.families import cdfs
from jaxglmm.families.counts import COUNTS, log_mean
from jaxglmm.families.define import family
from jaxglmm.families.inversion import LogMass, draw_by_inversion, sum_up_to
from jaxglmm.families.series import log_sum, series_rule
from jaxglmm.linalg.shapes import PerRow
from jaxglmm.linalg.tools import bucket
from jaxglmm.tiers import jax_settings, kernel

_NEWTON_STEPS = 24
_LEAST_ETA, _MOST_ETA = -50.0, 18.0  # beyond them the series would lose its digits, and its limits hold


def _start(y: np.ndarray) -> dict[str, float]:
    """Not below the Poisson's dispersion, where a generalized Poisson would rule out large counts."""
    return {"eta": log_mean(y), "dispersion": float(np.clip(y.var() / max(y.mean(), 1e-3) / 2, 1.0, 20.0))}


def _first_count(eta: np.ndarray, dispersion: Any) -> np.ndarray:
    return np.floor(np.maximum(np.exp(eta) - 10 * np.sqrt(np.exp(eta) * dispersion) - 3, 0.0))


def _by_summing(log_masses: Any) -> dict[str, Any]:
    return {
        "sample": lambda rng, eta, dispersion: draw_by_inversion(
            rng, log_masses(eta, dispersion), _first_count(eta, dispersion)
        ),
        "cdf": lambda y, eta, dispersion: sum_up_to(
            y, log_masses(eta, dispersion), _first_count(eta, dispersion)
        ),
    }


def _generalized(y: Any, eta: Any, dispersion: Any, xp: Any, log_gamma: Any) -> Any:
    shrink = dispersion**-0.5
    rate = xp.exp(eta) * shrink + (1 - shrink) * y
    is_possible = rate > 0
    log_rate = xp.log(xp.where(is_possible, rate, 1.0))
    log_mass = xp.where(y == 0, 0.0, eta + xp.log(shrink) + (y - 1) * log_rate) - rate - log_gamma(y + 1.0)
    return xp.where(is_possible | (y == 0), log_mass, -np.inf)


def _generalized_masses(eta: np.ndarray, dispersion: Any) -> LogMass:
    return lambda y: _generalized(y, eta, dispersion, np, cdfs.scipy_special().gammaln)


@family(
    params={"dispersion": "positive"},
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta, dispersion: jnp.exp(eta) * dispersion,
    start=_start,
    **_by_summing(_generalized_masses),
    **COUNTS,
)
def generalized_poisson(y: Array, eta: Array, dispersion: Array) -> Array:
    return _generalized(y, eta, dispersion, jnp, gammaln)


class _Series:
    """The Conway-Maxwell-Poisson terms rate^k / k!^nu, about their mean so that large ones do not cancel."""

    def __init__(self, eta: Array, dispersion: Array) -> None:
        self.mean = lax.stop_gradient(jnp.exp(eta))
        variance = self.mean * jnp.minimum(dispersion, 1 + self.mean)
        counts, self.log_weights = series_rule(self.mean, variance)
        self.counts, self.log_factorials = self.centred(counts)

    def centred(self, counts: Array) -> tuple[Array, Array]:
        return counts - self.mean, gammaln(counts + 1.0) - gammaln(self.mean + 1.0)


def _log_terms(log_rate: Array, nu: Array, series: tuple[Array, ...]) -> Array:
    counts, log_factorials, log_weights = series
    return log_weights + counts * log_rate - nu * log_factorials


def _moments(log_rate: Array, nu: Array, series: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """The counts' mean and variance, and their covariance with their log factorials."""
    logs, (counts, log_factorials, _) = _log_terms(log_rate, nu, series), series
    shares = jnp.exp(logs - lax.stop_gradient(logs.max()))
    shares /= shares.sum()
    mean = (shares * counts).sum()
    weighted = shares * (counts - mean)
    return mean, (weighted * (counts - mean)).sum(), (weighted * log_factorials).sum()


@jax.custom_jvp
def _implicit(log_rate: Array, eta: Array, nu: Array, series: tuple[Array, ...]) -> Array:
    """The rate that gives this mean, once found, with derivatives to any order."""
    return log_rate


@_implicit.defjvp
def _implicit_change(given: tuple, changes: tuple) -> tuple[Array, Array]:
    log_rate, (_, eta, nu, series) = _implicit(*given), given
    _, variance, covariance = _moments(log_rate, nu, series)
    return log_rate, (jnp.exp(eta) * changes[1] + covariance * changes[2]) / variance


def _solved(eta: Array, dispersion: Array) -> tuple[_Series, tuple[Array, ...], Array]:
    """The series, and the log of the rate at which its mean is exp(eta)."""
    about = _Series(eta, dispersion)
    series, nu = (about.counts, about.log_factorials, about.log_weights), lax.stop_gradient(1 / dispersion)
    mean = about.mean

    def improve(state: tuple) -> tuple:
        """Newton's method on the log of the mean, with bounded steps."""
        log_rate, _, count = state
        miss, variance, _ = _moments(log_rate, nu, series)
        reached = jnp.maximum(mean + miss, 1e-300)
        reach = jnp.maximum(nu, 1.0)
        step = jnp.clip(jnp.log(mean / reached) * reached / (variance + 1e-300), -reach, reach)
        return log_rate + step, jnp.abs(step) * jnp.sqrt(variance / mean), count + 1

    # Exact for the Poisson and the geometric, and in the limits of a small and a large mean.
    guess = lax.stop_gradient(eta) + (nu - 1) * jnp.log1p(mean)
    first = guess, jnp.full_like(guess, jnp.inf), 0
    log_rate = lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < _NEWTON_STEPS), improve, first)[0]
    return about, series, _implicit(log_rate, eta, 1 / dispersion, series)


def _variance(eta: Array, dispersion: Array) -> Array:
    _, series, log_rate = _solved(eta, dispersion)
    return _moments(log_rate, 1 / dispersion, series)[1]


@kernel
def _rates_and_constants(eta: PerRow, dispersion: PerRow) -> tuple[PerRow, PerRow]:
    def of_row(eta: Array, dispersion: Array) -> tuple[Array, Array]:
        _, series, log_rate = _solved(eta, dispersion)
        return log_rate, log_sum(_log_terms(log_rate, 1 / dispersion, series))

    return jax.vmap(of_row)(eta, dispersion)


def _conway_masses(eta: np.ndarray, dispersion: Any) -> LogMass:
    eta, dispersion = np.broadcast_arrays(np.asarray(eta, dtype=float), np.asarray(dispersion, dtype=float))
    with jax_settings():
        size = bucket(eta.size, 512)
        padded = _rates_and_constants(np.resize(eta, size), np.resize(dispersion, size))
    log_rate, constant = (np.asarray(array)[: eta.size].reshape(eta.shape) for array in padded)
    mean, log_gamma = np.exp(eta), cdfs.scipy_special().gammaln
    return lambda y: (y - mean) * log_rate - (log_gamma(y + 1) - log_gamma(mean + 1)) / dispersion - constant


@family(
    params={"dispersion": "positive"},
    mean=lambda eta: jnp.exp(eta),
    variance=_variance,
    start=_start,
    **_by_summing(_conway_masses),
    **COUNTS,
)
def conway_maxwell_poisson(y: Array, eta: Array, dispersion: Array) -> Array:
    bounded = jnp.where(eta < _LEAST_ETA, _LEAST_ETA, jnp.where(eta > _MOST_ETA, _MOST_ETA, eta))
    of_large_means = (
        (y + (1 - dispersion) / 2) * (eta - bounded) - jnp.exp(eta) + jnp.exp(bounded)
    ) / dispersion
    beyond = jnp.where(eta > _MOST_ETA, of_large_means, y * (eta - bounded))
    about, series, log_rate = _solved(bounded, dispersion)
    observed = _log_terms(log_rate, 1 / dispersion, (*about.centred(y), jnp.zeros(())))
    return beyond + observed - log_sum(_log_terms(log_rate, 1 / dispersion, series))
