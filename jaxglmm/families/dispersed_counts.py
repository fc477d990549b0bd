"""Counts that may vary less than Poisson ones, as well as more. In each, exp(eta) is the mean."""

from functools import partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from jaxglmm.families import cdfs
from jaxglmm.families.counts import COUNTS, log_mean
from jaxglmm.families.define import family
from jaxglmm.families.inversion import LogMass, draw_by_inversion, sum_up_to
from jaxglmm.families.series import log_sum, log_sum_derivative, series_rule
from jaxglmm.linalg.shapes import PerRow
from jaxglmm.linalg.tools import bucket
from jaxglmm.tiers import jax_settings, kernel
from jaxglmm.tiers.closed_forms import Orders, Summed, closed_form

_NEWTON_STEPS = 24
_LAST_STEP = 1e-7  # it leaves an error of about its square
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


def _centred(counts: Array, mean: Array) -> tuple[Array, Array]:
    """What multiplies the log rate and nu in the log of rate^k / k!^nu, less its value at the mean."""
    return counts - mean, gammaln(mean + 1.0) - gammaln(counts + 1.0)


@jax.jit  # so that the rate and all the derivatives share one series
def _series(mean: Array, nu: Array) -> tuple[Array, Array, Array]:
    counts, weights = series_rule(mean, mean * jnp.minimum(1 / nu, 1 + mean))
    return *_centred(counts, mean), weights


@jax.jit
def _shares(log_rate: Array, nu: Array, mean: Array) -> tuple[Array, Array]:
    in_rate, in_nu, weights = _series(mean, nu)
    return log_sum(in_rate * log_rate + in_nu * nu, weights)


@Summed
def _log_total(orders: Orders, log_rate: Array, nu: Array, mean: Array) -> Array:
    """Its derivatives are cumulants. The mean only places the terms, and is not differentiated."""
    log_total, shares = _shares(log_rate, nu, mean)
    if not any(orders):
        return log_total
    in_rate, in_nu, _ = _series(mean, nu)
    return log_sum_derivative(shares, {(1, 0): in_rate, (0, 1): in_nu}, orders[:2])


@Summed
def _search(_: Orders, mean: Array, nu: Array) -> Array:
    """The log of the rate that gives this mean, by bounded Newton steps on the log of the mean."""
    in_rate, in_nu, weights = _series(mean, nu)
    fixed, least = in_nu * nu, 1e-13 * mean  # a smaller mean or variance is lost to rounding

    def improve(state: tuple) -> tuple:
        log_rate, low, high, _, count = state
        weighted = log_sum(in_rate * log_rate + fixed, weights)[1] * in_rate
        miss = weighted.sum(0)
        variance = jnp.maximum((weighted * in_rate).sum(0) - miss * miss, least)
        reached = jnp.maximum(mean + miss, least)
        step = jnp.log(mean / reached) * reached / variance
        goes_on = (jnp.abs(step) * jnp.sqrt(variance / mean) > _LAST_STEP).any()
        # For a large nu the mean is a staircase, on which steps would cycle without a bracket.
        low, high = jnp.where(miss < 0, log_rate, low), jnp.where(miss > 0, log_rate, high)
        reach = jnp.minimum(jnp.maximum(nu, 1.0), (high - low) / 2)
        return log_rate + jnp.clip(step, -reach, reach), low, high, goes_on, count + 1

    # Exact for the Poisson and the geometric, and in the limits of a small and a large mean.
    guess = jnp.log(mean) + (nu - 1) * jnp.log1p(mean)
    first = guess, jnp.full_like(guess, -jnp.inf), jnp.full_like(guess, jnp.inf), True, 0
    return lax.while_loop(lambda state: state[3] & (state[4] < _NEWTON_STEPS), improve, first)[0]


@jax.custom_jvp
def _implicit(log_rate: Array, eta: Array, nu: Array, mean: Array) -> Array:
    """The rate that gives this mean, once found, with derivatives to any order."""
    return log_rate


@partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_change(given: tuple, changes: tuple) -> tuple[Array, Array]:
    log_rate, (_, eta, nu, mean) = _implicit(*given), given
    in_eta, in_nu = changes[1:3]
    moves = [] if isinstance(in_eta, SymbolicZero) else [jnp.exp(eta) * in_eta]
    if not isinstance(in_nu, SymbolicZero):
        moves.append(-closed_form(_log_total, (1, 1, 0), log_rate, nu, mean) * in_nu)
    return log_rate, reduce(add, moves) / closed_form(_log_total, (2, 0, 0), log_rate, nu, mean)


def _solved(eta: Array, dispersion: Array) -> tuple[Array, Array, Array]:
    """The arguments of `_log_total` at which the counts' mean is exp(eta)."""
    nu, mean = 1 / dispersion, lax.stop_gradient(jnp.exp(eta))
    log_rate = closed_form(_search, (0, 0), mean, lax.stop_gradient(nu))
    return _implicit(log_rate, eta, nu, mean), nu, mean


def _variance(eta: Array, dispersion: Array) -> Array:
    return closed_form(_log_total, (2, 0, 0), *_solved(eta, dispersion))


@kernel
def _rates_and_constants(eta: PerRow, dispersion: PerRow) -> tuple[PerRow, PerRow]:
    log_rate, nu, mean = _solved(eta, dispersion)
    return log_rate, closed_form(_log_total, (0, 0, 0), log_rate, nu, mean)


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
    limit, is_large = jnp.clip(lax.stop_gradient(eta), _LEAST_ETA, _MOST_ETA), eta > _MOST_ETA
    bounded = jnp.where(eta == limit, eta, limit)
    slope = jnp.where(is_large, (y + (1 - dispersion) / 2) / dispersion, y)
    beyond = slope * (eta - bounded) - is_large / dispersion * (jnp.exp(eta) - np.exp(_MOST_ETA))
    log_rate, nu, mean = _solved(bounded, dispersion)
    in_rate, in_nu = _centred(y, mean)
    return beyond + in_rate * log_rate + in_nu * nu - closed_form(_log_total, (0, 0, 0), log_rate, nu, mean)
