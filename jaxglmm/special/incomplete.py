"""The regularised incomplete gamma and beta functions, with derivatives in all their arguments.

The tail that lies beyond x, seen from the centre, is front * (atom + factor * integral). The integral runs
over u > 0, the distance from x in logs or log odds, and its integrand falls from 1. So one fixed rule gives
it and all its derivatives, however far out x is. The other tail is the complement.

The atom comes from integrating by parts. That raises a small shape by one, whose poles would otherwise
cancel between the front and the integral.
"""

from collections.abc import Callable
from functools import partial
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxglmm.special import partials
from jaxglmm.special.partials import Partials
from jaxglmm.tiers.closed_forms import Orders, Summed, along_terms, closed_form

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_FALL = 50.0  # of the integrand's log, to where the rule ends
_BEND = 2.0  # beyond this distance the integrand is smoother, and the nodes spread out


def log_gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """log P(a, x): the log of the distribution function of a gamma variable with shape a and scale 1."""
    return closed_form(_log_lower_gamma, (0, 0), a, x)


def log_gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """log(1 - P(a, x)): the log of the probability that such a variable is above x."""
    return closed_form(_log_upper_gamma, (0, 0), a, x)


def log_betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The log of the beta distribution function. That of its complement is `log_betainc(b, a, 1 - x)`."""
    return closed_form(_log_beta, (0, 0, 0), a, b, x)


class _Tail(NamedTuple):
    """Derivatives in x, the last argument, are per `unit` of it, so that none overflows on the way."""

    unit: Array
    log_front: Partials
    atom: Any
    factor: Partials
    integral: Partials

    def derivative(self, orders: Orders, is_wanted: Array) -> Array:
        """Of this tail's log, or else of its complement's."""
        zero = (0,) * len(orders)
        sums = partials.of_product(self.factor, self.integral, orders)
        total = self.atom + sums.pop(zero)
        value = self.log_front[zero] + jnp.log(total)
        tail, complement = jnp.exp(value), -jnp.expm1(value)
        if orders == zero:
            return jnp.where(is_wanted, value, jnp.where(tail < 0.5, jnp.log1p(-tail), jnp.log(complement)))
        logs = partials.of_log({order: part / total for order, part in sums.items()}, orders)
        logs = {order: part + self.log_front.get(order, 0.0) for order, part in logs.items()}
        odds = -tail / complement
        ratios = {order: odds * ratio for order, ratio in partials.of_exp(logs, orders).items()}
        derivative = jnp.where(is_wanted, logs[orders], partials.of_log(ratios, orders)[orders])
        for _ in range(orders[-1]):
            derivative /= self.unit
        return derivative


def _rule(log_integrand: Callable[[Array], Array], slope: Array, curvature: Array) -> tuple[Array, Array]:
    """Nodes and terms for a concave log that starts at 0, with the sizes of its first two derivatives."""
    reach = jnp.minimum(_FALL / slope, jnp.sqrt(2 * _FALL / curvature))
    for _ in range(3):  # Newton's method, on the logs of the fall and of the distance
        height, change = jax.jvp(log_integrand, (reach,), (reach,))
        reach *= (-_FALL / height) ** (height / change)
    half = jnp.log1p(reach / _BEND) / 2
    nodes = _BEND * jnp.expm1(half * along_terms(_NODES + 1, reach))
    return nodes, half * along_terms(_WEIGHTS, reach) * (nodes + _BEND) * jnp.exp(log_integrand(nodes))


def _lgamma(order: int, z: Array) -> Array:
    """lgamma's derivative of this order."""
    if order < 2:
        return lax.digamma(z) if order else lax.lgamma(z)
    return lax.polygamma(jnp.asarray(order - 1, z.dtype), z)


def _lgamma_rise(order: int, z: Array, step: Array) -> Array:
    """Its change over a step from z. A difference would lose a short one, so the midpoint rule takes it."""
    by_midpoint = step * _lgamma(order + 1, z + step / 2)
    return jnp.where(jnp.abs(step) < 2e-5 * z, by_midpoint, _lgamma(order, z + step) - _lgamma(order, z))


def _log_slopes(ratio: Array, order: int) -> dict[int, Array]:
    """The derivatives of log(1 + ratio * t) at t = 0."""
    return {k: (-1) ** (k - 1) * factorial(k - 1) * ratio**k for k in range(1, order + 1)}


def _with_limits(orders: Orders, inside: Array, is_empty: Array, is_full: Array, is_valid: Array) -> Array:
    """Where a probability is exactly 0 or 1 its log has derivatives of 0, which harm no unused branch."""
    limit = 0.0 if any(orders) else jnp.where(is_full, 0.0, -jnp.inf)
    return jnp.where(is_valid, jnp.where(is_empty | is_full, limit, inside), jnp.nan)


@jax.jit  # so that the orders share one trace
def _gamma_terms(a: Array, x: Array, is_lower: Array) -> tuple[Array, Array, Array]:
    """The terms, and the derivatives of their logs in a and in x."""
    side, shape = jnp.where(is_lower, -1, 1), a + is_lower
    nodes, terms = _rule(lambda u: shape * (side * u) - x * jnp.expm1(side * u), jnp.abs(x - shape), x)
    return terms, side * nodes, -jnp.expm1(side * nodes)


def _log_gamma(wants_lower: bool, orders: Orders, a: Array, x: Array) -> Array:
    is_lower, unit, log_x = x < a + 0.5, jnp.minimum(x, 1.0), jnp.log(x)
    terms, in_a, in_x = _gamma_terms(a, x, is_lower)
    integral = partials.of_sum(terms, {(1, 0): in_a, (0, 1): in_x * unit}, orders)
    factor: Partials = {(0, 0): jnp.where(is_lower, x, a), (1, 0): 1 - is_lower, (0, 1): is_lower * unit}

    # The front is x^a exp(-x) / a!.
    front: Partials = {(k, 0): -_lgamma(k, a + 1) for k in range(orders[0] + 1)}
    for k, slope in _log_slopes(unit / x, orders[1]).items():
        front |= {(0, k): a * slope, (1, k): slope}
    for order, part in {(0, 0): a * log_x - x, (1, 0): log_x, (0, 1): -unit}.items():
        front[order] = front.get(order, 0.0) + part

    inside = _Tail(unit, front, is_lower, factor, integral).derivative(orders, is_lower == wants_lower)
    is_above = (x == jnp.inf) | ((a == 0) & (x >= 0))
    is_below = (x <= 0) & ~is_above
    ends = (is_below, is_above) if wants_lower else (is_above, is_below)
    return _with_limits(orders, inside, *ends, a >= 0)


_log_lower_gamma, _log_upper_gamma = Summed(partial(_log_gamma, True)), Summed(partial(_log_gamma, False))


@jax.jit
def _beta_terms(a: Array, b: Array, x: Array, is_lower: Array) -> tuple[Array, Array, Array, Array]:
    """The terms, the derivatives of their logs in a and in b, and the rate at which those fall with x."""
    side, first, second = jnp.where(is_lower, -1, 1), a + is_lower, b + ~is_lower

    def log_ratios(u: Array) -> tuple[Array, Array]:
        """log(t / x) and log((1 - t) / (1 - x)), where the log odds of t are u from those of x."""
        return -jnp.log1p((1 - x) * jnp.expm1(-side * u)), -jnp.log1p(x * jnp.expm1(side * u))

    def log_integrand(u: Array) -> Array:
        in_a, in_b = log_ratios(u)
        return first * in_a + second * in_b

    nodes, terms = _rule(log_integrand, jnp.abs(first * (1 - x) - second * x), (a + b + 1) * x * (1 - x))
    growth = jnp.expm1(side * nodes)
    return terms, *log_ratios(nodes), growth / (1 + x * growth)


@Summed
def _log_beta(orders: Orders, a: Array, b: Array, x: Array) -> Array:
    is_lower, unit, size = x * (a + b + 1) < a + 0.5, jnp.minimum(x, 1 - x), a + b
    terms, in_a, in_b, rate = _beta_terms(a, b, x, is_lower)
    logs: Partials = {(1, 0, 0): in_a, (0, 1, 0): in_b}
    for k, slope in _log_slopes(rate * unit, orders[2]).items():
        logs |= {(0, 0, k): -(size + 1) * slope, (1, 0, k): -slope, (0, 1, k): -slope}
    share, change = jnp.where(is_lower, x, 1 - x), jnp.where(is_lower, unit, -unit)
    factor: Partials = {(0, 0, 0): size * share, (1, 0, 0): share, (0, 1, 0): share}
    factor |= {(0, 0, 1): size * change, (1, 0, 1): change, (0, 1, 1): change}

    # The front is x^a (1 - x)^b gamma(a + b) / (gamma(first) gamma(second)).
    first, second, log_x, log_rest = a + is_lower, b + ~is_lower, jnp.log(x), jnp.log1p(-x)
    front: Partials = {(i, j, 0): _lgamma(i + j, size) for i, j in partials.up_to(orders[:2]) if i and j}
    front |= {(i, 0, 0): _lgamma_rise(i, first, b - is_lower) for i in range(1, orders[0] + 1)}
    front |= {(0, j, 0): _lgamma_rise(j, second, a - ~is_lower) for j in range(1, orders[1] + 1)}
    larger, smaller = jnp.maximum(first, second), jnp.minimum(first, second)
    front[0, 0, 0] = _lgamma_rise(0, larger, smaller - 1) - lax.lgamma(smaller) + a * log_x + b * log_rest
    for order, part in {(1, 0, 0): log_x, (0, 1, 0): log_rest}.items():
        front[order] = front.get(order, 0.0) + part
    of_x, of_rest = _log_slopes(unit / x, orders[2]), _log_slopes(unit / (x - 1), orders[2])
    for k in of_x:
        front |= {(0, 0, k): a * of_x[k] + b * of_rest[k], (1, 0, k): of_x[k], (0, 1, k): of_rest[k]}

    inside = _Tail(unit, front, 1.0, factor, partials.of_sum(terms, logs, orders)).derivative(
        orders, is_lower
    )
    is_full = (x >= 1) | ((a == 0) & (x >= 0))
    return _with_limits(orders, inside, (x <= 0) | ((b == 0) & (x < 1)), is_full, (a >= 0) & (b >= 0))
