"""The functions that need no quadrature: logs of the links' distributions, and of gamma functions."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import comb, factorial, log, pi, sqrt
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, gammaln
from jax.typing import ArrayLike

from jaxglmm.tiers.closed_forms import Orders, closed_form

_LOG_ROOT_TWO_PI = log(2 * pi) / 2
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}
_SHARED_ORDERS = 4  # the derivatives that a fit takes
_SMALL_LOG_RATIO = -18.0
_ASYMPTOTIC = 12  # from here on, the series in Bernoulli's numbers are exact to rounding


def log_sigmoid(x: ArrayLike) -> Array:
    """The log of the logistic distribution function, -log(1 + exp(-x))."""
    return closed_form(_log_sigmoid, (0,), x)


def softplus(x: ArrayLike) -> Array:
    """log(1 + exp(x))."""
    return closed_form(_softplus, (0,), x)


def log_ndtr(x: ArrayLike) -> Array:
    """The log of the standard normal distribution function."""
    return closed_form(_log_ndtr, (0,), x)


def log_cloglog_cdf(x: ArrayLike) -> Array:
    """log(1 - exp(-exp(x))). The log of the complement is -exp(x)."""
    return closed_form(_log_cloglog_cdf, (0,), x)


def log1mexp(x: ArrayLike) -> Array:
    """log(1 - exp(x)) for x < 0: the log of a complement, from the log of a probability."""
    return closed_form(_log1mexp, (0,), x)


def stirling_error(log_z: ArrayLike) -> Array:
    """lgamma(z) - ((z - 1/2) log z - z + log(2 pi) / 2), from log z."""
    return closed_form(_stirling_error, (0,), log_z)


def log_sigmoid_difference(lower: ArrayLike, upper: ArrayLike) -> Array:
    """The log of the logistic probability between two bounds, which may be infinite."""
    return log_sigmoid(upper) + log_sigmoid(jnp.negative(lower)) + log1mexp(jnp.subtract(lower, upper))


def log_ndtr_difference(lower: ArrayLike, upper: ArrayLike) -> Array:
    """The log of the standard normal probability between two bounds, which may be infinite."""
    lower, upper = jnp.asarray(lower), jnp.asarray(upper)
    mirror = lower > -upper  # the left tail is the one that the logs resolve
    lower, upper = jnp.where(mirror, -upper, lower), jnp.where(mirror, -lower, upper)
    is_open = jnp.isneginf(lower)
    whole = log_ndtr(upper)
    log_share = jnp.where(is_open, -jnp.inf, log_ndtr(jnp.where(is_open, 0.0, lower)) - whole)
    return whole + log1mexp(log_share)


def scaled_log1p(log_x: ArrayLike, log_size: ArrayLike) -> Array:
    """size * log(1 + x / size), from the logs. It tends to x as size grows."""
    return closed_form(_scaled_log1p, (0, 0), log_x, log_size)


def log_rising_ratio(log_size: ArrayLike, n: ArrayLike) -> Array:
    """lgamma(size + n) - lgamma(size) - n log(size), for n >= 0. It tends to 0 as size grows."""
    return closed_form(_log_rising_ratio, (0, 0), log_size, n)


def log_gamma_slope(order: int, log_z: Array) -> Array:
    """A derivative of lgamma(z) in log z, from the first on. It is quicker than JAX's polygamma."""
    error = closed_form(_stirling_error, (order,), log_z)
    return jnp.exp(log_z) * (log_z + (order - 1)) + (error - 0.5 if order == 1 else error)


class _Tabulated:
    """A closed form from `table(x, order)`, which lists a function and its derivatives up to that order."""

    def __init__(self, table: Callable[..., list[Array]]) -> None:
        self.up_to = jax.jit(table, static_argnums=1)  # so that the orders share one trace

    def __call__(self, orders: Orders, x: Array, *data: Array) -> Array:
        return self.up_to(x, max(orders[0], _SHARED_ORDERS), *data)[orders[0]]


def _leibniz(first: Sequence[Any], second: Sequence[Any], n: int) -> Array:
    """The nth derivative of a product, from the derivatives of its factors."""
    return _binomial_sum([first[j] * second[n - j] for j in range(n + 1)])


def _binomial_sum(terms: Sequence[Any]) -> Array:
    n = len(terms) - 1
    return reduce(add, (comb(n, j) * term if 0 < j < n else term for j, term in enumerate(terms)))


def _chain(outer: Sequence[Array], slopes: Sequence[Array]) -> list[Array]:
    """f(g) and its derivatives, from f, f', ... at g, and from g', g'', ..."""
    derivatives: list[Array] = []
    for value in reversed(outer):
        derivatives = [value, *(_leibniz(derivatives, slopes, n) for n in range(len(derivatives)))]
    return derivatives


def _riccati(head: Array, tail: Array | float, drift: Sequence[Any], order: int) -> list[Array]:
    """w = head * tail and its derivatives, `order` in all, where w' = w (a - w) and `drift` is a, a', ...

    The factors are applied one after the other because w underflows before its derivatives do.
    """
    derivatives, rates = [head * tail], []
    over_w: list[Any] = [1.0]
    for n in range(order - 1):
        rates.append(drift[n] - derivatives[n])
        over_w.append(_leibniz(over_w, rates, n))
        derivatives.append(over_w[-1] * head * tail)
    return derivatives


def _exponential_series(coefficients: Sequence[float], rates: Sequence[int], base: Array, k: int) -> Array:
    """The kth derivative of a sum of coefficient * exp(rate x), over its first exponential.

    Each exponential is `base` times the one before.
    """
    terms = [coefficient * rate**k for coefficient, rate in zip(coefficients, rates, strict=True)]
    total: Any = terms.pop()
    for term in reversed(terms):
        total = total * base + term
    return total


def _log1p_of_fraction(x: Array) -> Array:
    """log(1 + x) on [0, 1], as 2 atanh(x / (2 + x)). The series vectorises, and XLA's log1p does not."""
    ratio = x / (2 + x)
    return ratio * reduce(lambda total, n: total * ratio**2 + 2 / n, range(31, 0, -2), jnp.zeros_like(x))


def _scaled_polygammas(z: Array, count: int) -> list[Array]:
    """z^(j + 1) polygamma(j, 1 + z) for each j below `count`, by recurrence from the asymptotic series.

    The orders share their divisions, where the libraries' polygamma takes a dozen powers for each.
    """
    far = z + _ASYMPTOTIC
    inverse_square = 1 / (far * far)
    ratios = powers = [z / far, *(z / (z + step) for step in range(1, _ASYMPTOTIC))]
    scaled = []
    for j in range(count):
        coefficients = [
            b * factorial(n + j - 1) / (factorial(n) * factorial(j)) for n, b in _BERNOULLI.items()
        ]
        series = _exponential_series(coefficients, [*_BERNOULLI], inverse_square, 0) / far
        leading = far / j if j else -far * jnp.log(far)
        total = reduce(add, powers[1:], powers[0] * (leading + 0.5 + series))
        scaled.append((-1) ** (j + 1) * factorial(j) * total)
        powers = [power * ratio for power, ratio in zip(powers, ratios, strict=True)]
    return scaled


@_Tabulated
def _log_sigmoid(x: Array, order: int) -> list[Array]:
    size = jnp.abs(x)
    odds = jnp.exp(-size)
    larger = 1 / (1 + odds)
    smaller = odds * larger
    gap = jnp.where(size < 1e-5, x / -2, jnp.sign(x) * (smaller - larger))  # (1 - p) - p
    variances, gaps = [smaller * larger], [gap]  # v' = v gap and gap' = -2 v
    for n in range(order - 2):
        variances.append(_leibniz(variances, gaps, n))
        gaps.append(-2 * variances[n])
    value = jnp.minimum(x, 0) - _log1p_of_fraction(odds)
    return [value, jnp.where(x > 0, smaller, larger), *(-variance for variance in variances)]


def _softplus(orders: Orders, x: Array) -> Array:
    mirrored = _log_sigmoid(orders, -x)
    return mirrored if orders[0] % 2 else -mirrored


@_Tabulated
def _log_ndtr(x: Array, order: int) -> list[Array]:
    is_far = x < -5.0
    near = jnp.clip(x, -5.0, 40.0)
    beyond = erfc(jnp.abs(near) * sqrt(0.5)) / 2
    cdf = jnp.where(near > 0, 1 - beyond, beyond)
    root = jnp.exp(near * near / -4)
    central = _riccati(root, root / (sqrt(2 * pi) * cdf), [-near, -1.0, *[0.0] * order], order)

    # Far left, log cdf(x) + x^2 / 2 generates the cumulants of the density exp(x u - u^2 / 2) on u > 0.
    # The ratios of its moments are the steps of Laplace's continued fraction, and nothing in them cancels.
    t, depth = jnp.maximum(-x, 5.0), order + 14
    ratios = [2 * (depth + 0.5) / (t + jnp.sqrt(t * t + 4 * depth))]
    for k in range(depth, 0, -1):
        ratios.insert(0, k / (t + ratios[0]))
    moments: list[Array] = []
    cumulants: list[Array] = []
    for n in range(order):
        moments.append(ratios[n] * moments[-1] if n else ratios[0])
        cumulants.append(moments[n] - sum(comb(n, j) * cumulants[j] * moments[n - 1 - j] for j in range(n)))
    far = [cumulants[0] + t, cumulants[1] - 1, *cumulants[2:]]

    left = jnp.log(jnp.where(is_far, 1 / far[0], cdf)) - jnp.where(is_far, t * t / 2 + _LOG_ROOT_TWO_PI, 0)
    value = jnp.where(x > 0, jnp.log1p(-beyond), left)
    return [value, *(jnp.where(is_far, *pair) for pair in zip(far, central, strict=True))]


@_Tabulated
def _log_cloglog_cdf(x: Array, order: int) -> list[Array]:
    u = jnp.exp(jnp.minimum(x, 8.0))
    root = jnp.exp(u / -2)
    survival = root * root
    central = [jnp.log1p(-survival)]
    central += _riccati(root, u * root / (1 - survival), [1 - u, *[-u] * order], order)

    # For small u the function is x - u / 2 + the sum of B(n) u^n / (n n!), with Bernoulli's numbers.
    coefficients = [1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600]
    square, powers = u * u, range(2, 12, 2)
    left = [square * _exponential_series(coefficients, powers, square, k) - u / 2 for k in range(order + 1)]
    left[0], left[1] = left[0] + x, left[1] + 1
    return [jnp.where(u < 0.25, *pair) for pair in zip(left, central, strict=True)]


@_Tabulated
def _log1mexp(x: Array, order: int) -> list[Array]:
    probability, minus_complement = jnp.exp(x), jnp.expm1(x)
    value = jnp.where(probability < 0.5, jnp.log1p(-probability), jnp.log(-minus_complement))
    return [value, *_riccati(probability, 1 / minus_complement, [1.0, *[0.0] * order], order)]


@_Tabulated
def _stirling_error(x: Array, order: int) -> list[Array]:
    switch = log(_ASYMPTOTIC)
    inverse = jnp.exp(-jnp.maximum(x, switch))
    coefficients, rates = [b / (n * (n - 1)) for n, b in _BERNOULLI.items()], [1 - n for n in _BERNOULLI]
    large = [inverse * _exponential_series(coefficients, rates, inverse**2, k) for k in range(order + 1)]

    # Below, lgamma(z) = lgamma(1 + z) - log z keeps the poles out of the polygamma functions.
    z = jnp.exp(jnp.minimum(x, switch))
    scaled = _scaled_polygammas(z, order)
    small, partitions = [gammaln(1 + z) - (z + 0.5) * x + z - _LOG_ROOT_TWO_PI], [1]
    for k in range(1, order + 1):  # (z d/dz)^k, by Stirling's numbers of the second kind
        by_polygammas = sum(count * term for count, term in zip(partitions, scaled, strict=False))
        small.append(by_polygammas - z * (x + k - 1))
        neighbours = zip([0, *partitions], [*partitions, 0], strict=True)
        partitions = [before + j * same for j, (before, same) in enumerate(neighbours, 1)]
    small[1] -= 0.5
    return [jnp.where(x > switch, *pair) for pair in zip(large, small, strict=True)]


def _scaled_log1p(orders: Orders, log_x: Array, log_size: Array) -> Array:
    in_x, in_size = orders
    log_shares = _log_sigmoid.up_to(log_size - log_x, max(in_x + in_size, _SHARED_ORDERS))
    return _scaled_log1p_given(log_shares, orders, log_x, log_size)


def _scaled_log1p_given(log_shares: Sequence[Array], orders: Orders, log_x: Array, log_size: Array) -> Array:
    """`log_shares` are log(size / (size + x)) and its derivatives in log size."""
    in_x, in_size = orders
    product = jnp.exp(log_size) * _binomial_sum(log_shares[in_x : in_x + in_size + 1])
    # For a small x / size those terms nearly cancel, so the series x - x^2 / (2 size) takes over.
    is_small = log_x - log_size < _SMALL_LOG_RATIO
    small_x = jnp.where(is_small, log_x, -jnp.inf)
    second = jnp.exp(2 * small_x - log_size) * (2.0 ** (in_x - 1) * (-1) ** (in_size + 1))
    series = second if in_size else jnp.exp(small_x) + second
    return jnp.where(is_small, series, product if in_x % 2 else -product)


def _log_rising_ratio(orders: Orders, log_size: Array, n: Array) -> Array:
    """By Stirling's formula at size and at size + n."""
    if not orders[1]:
        return _log_rising_ratio_in_size(orders, log_size, n)

    # Since n is data, it is rarely differentiated, and the chain rule is quick enough.
    def value(log_size: Array, n: Array) -> Array:
        growth = softplus(jnp.log(n) - log_size)  # log(1 + n / size)
        errors = stirling_error(log_size + growth) - stirling_error(log_size)
        return (scaled_log1p(jnp.log(n), log_size) - n) + (n - 0.5) * growth + errors

    arguments = [0] * orders[0] + [1] * orders[1]
    return jnp.vectorize(reduce(jax.grad, arguments, value))(log_size, n)


@_Tabulated
def _log_rising_ratio_in_size(log_size: Array, order: int, n: Array) -> list[Array]:
    log_n = jnp.log(n)
    log_shares = _log_sigmoid.up_to(log_size - log_n, order)  # log(size / (size + n))
    total_slopes = [jnp.exp(log_shares[0]), *(-slope for slope in log_shares[2:])]  # of log(size + n)
    total_errors = _chain(_stirling_error.up_to(log_size - log_shares[0], order), total_slopes)
    errors = _stirling_error.up_to(log_size, order)
    leading = [_scaled_log1p_given(log_shares, (0, k), log_n, log_size) for k in range(order + 1)]
    leading[0] -= n
    return [leading[k] - (n - 0.5) * log_shares[k] + (total_errors[k] - errors[k]) for k in range(order + 1)]
