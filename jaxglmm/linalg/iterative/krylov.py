"""Conjugate gradients for a matrix S whose diagonal is one, on several right sides at once.

The same steps solve (S + shift) x = b for every shift. Sums over shifts then give a log-determinant and
an inverse square root, with no more products by S. Every result is NaN unless all columns converged.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ellipj, ellipkm1

from jaxglmm.linalg.implicit import nan_unless

_MOST_STEPS = 5000  # enough for a condition number of 100,000

LinearMap = Callable[[jax.Array], jax.Array]

# (log x - x + 1) / (x - 1)^2 is minus the integral of 1 / ((1 + s)^2 (x + s)) over s > 0.
# The trapezoid rule in log s is good to 1e-6.
_LOG_SHIFTS = np.exp(np.arange(-28.0, 12.0))
_LOG_WEIGHTS = -_LOG_SHIFTS / (1 + _LOG_SHIFTS) ** 2

_ROOT_SPECTRUM, _ROOT_POLES = (1e-4, 50.0), 6  # an inverse square root good to 0.3% over this range


class Solved(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    steps: jax.Array


class _Step(NamedTuple):
    """Of each column."""

    length: jax.Array
    momentum: jax.Array  # the share of this direction in the next
    size: jax.Array  # the squared residual before the step
    residual: jax.Array  # after it


class _Shifted(NamedTuple):
    """How the steps for S + shift relate to those for S. Each is (shifts, columns)."""

    scale: jax.Array  # of the residual
    shrink: jax.Array  # of that scale, in the last step
    memory: jax.Array  # the last step's momentum over its length

    @staticmethod
    def first(shifts: np.ndarray, right: jax.Array) -> "_Shifted":
        ones = jnp.ones((len(shifts), right.shape[1]))
        return _Shifted(ones, ones, jnp.zeros(right.shape[1]))

    def after(self, step: _Step, shifts: np.ndarray) -> "_Shifted":
        shrink = 1 / (1 + step.length * (shifts[:, None] + self.memory * (1 - self.shrink)))
        return _Shifted(self.scale * shrink, shrink, _ratio(step.momentum, step.length))


def solve(matrix: LinearMap, right: jax.Array, tolerance: Any) -> Solved:
    """Until each residual is `tolerance` times its right side."""
    return _iterate(matrix, right, tolerance, lambda nothing, _: nothing, ())[0]


def solve_with_log(matrix: LinearMap, right: jax.Array, tolerance: Any) -> tuple[Solved, jax.Array]:
    """And z'(log S - S + I) z for each column, if `right` is (S - I) z."""

    def follow(carry: tuple[_Shifted, jax.Array], step: _Step) -> tuple[_Shifted, jax.Array]:
        before, forms = carry
        after = before.after(step, _LOG_SHIFTS)
        return after, forms + step.length * step.size * before.scale * after.scale

    first = _Shifted.first(_LOG_SHIFTS, right)
    solved, (_, forms) = _iterate(matrix, right, tolerance, follow, (first, jnp.zeros_like(first.scale)))
    return solved, _LOG_WEIGHTS @ forms


def inverse_root_times(matrix: LinearMap, right: jax.Array, tolerance: Any) -> jax.Array:
    """S^-1/2 times each column."""
    shifts, weights = _inverse_root_rule()

    def follow(carry: tuple, step: _Step) -> tuple:
        before, directions, total = carry
        after = before.after(step, shifts)
        for weight, shrink, direction in zip(weights, after.shrink, directions, strict=True):
            total += weight * step.length * shrink * direction
        turned = (
            after.scale[:, None] * step.residual + (step.momentum * after.shrink**2)[:, None] * directions
        )
        return after, turned, total

    directions = jnp.broadcast_to(right, (len(shifts), *right.shape))
    first = _Shifted.first(shifts, right), directions, jnp.zeros_like(right)
    solved, (*_, total) = _iterate(matrix, right, tolerance, follow, first)
    return nan_unless(jnp.isfinite(solved.solution[0]), total)


def _iterate(
    matrix: LinearMap, right: jax.Array, tolerance: Any, follow: Callable[[Any, _Step], Any], carry: Any
) -> tuple[Solved, Any]:
    def advance(state: tuple) -> tuple:
        (solution, residual, steps), direction, size, carry = state
        product = matrix(direction)
        curvature = _dots(direction, product)
        length = jnp.where(curvature < 0, jnp.nan, _ratio(size, curvature))
        residual = residual - length * product
        new_size = _dots(residual, residual)
        step = _Step(length, _ratio(new_size, size), size, residual)
        solved = Solved(solution + length * direction, residual, steps + 1)
        return solved, residual + step.momentum * direction, new_size, follow(carry, step)

    def goes_on(state: tuple) -> jax.Array:
        solved, _, size, _ = state
        return (size > goal).any() & (solved.steps < _MOST_STEPS)

    first_size = _dots(right, right)
    goal = tolerance**2 * first_size
    first = Solved(jnp.zeros_like(right), right, jnp.array(0)), right, first_size, carry
    solved, _, size, carry = lax.while_loop(goes_on, advance, first)
    return solved._replace(solution=nan_unless((size <= goal).all(), solved.solution)), carry


def _dots(left: jax.Array, right: jax.Array) -> jax.Array:
    return (left * right).sum(0)


def _ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """Zero for a column that is solved exactly, while others go on."""
    return numerator / jnp.where(denominator == 0, jnp.inf, denominator)


@cache
def _inverse_root_rule() -> tuple[np.ndarray, np.ndarray]:
    """x^-1/2 as a sum of weight / (x + shift): Hale, Higham and Trefethen (2008), method 3."""
    least, largest = _ROOT_SPECTRUM
    period = ellipkm1(least / largest)
    sn, cn, dn, _ = ellipj((np.arange(_ROOT_POLES) + 0.5) * period / _ROOT_POLES, 1 - least / largest)
    return least * (sn / cn) ** 2, 2 * period * np.sqrt(least) / (np.pi * _ROOT_POLES) * dn / cn**2
