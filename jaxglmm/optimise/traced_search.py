"""The root of the score inside one compiled loop.

A trace cannot branch as the EM loop does, but it has the score's exact Jacobian. So it takes plain Newton
steps, by the same rules for their length, for saddles and for flat directions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.linalg.implicit import implicit_root
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.packing import Arrays
from jaxglmm.marginal.scales import Scales
from jaxglmm.marginal.separation import row_pulls, separated_columns, spent_pull
from jaxglmm.marginal.traced import TracedProblem
from jaxglmm.optimise.state import damped, has_levelled

_SHORTEST_SHARE = 1e-6  # of a Newton step: if none longer gains, the search is stuck


class Root(NamedTuple):
    theta: jax.Array
    converged: jax.Array
    determined: jax.Array
    distance: jax.Array
    iterations: jax.Array


class _Point(NamedTuple):
    theta: jax.Array
    score: jax.Array
    curvature: Curvature
    is_flat: jax.Array
    step: jax.Array
    distance: jax.Array  # to the root, in standard errors
    pulls: list[jax.Array]  # of each response's rows

    def is_root(self, tolerance: float) -> jax.Array:
        return (self.distance <= tolerance) & ~self.curvature.is_saddle.any()


@jax.jit
def find_root(
    problem: TracedProblem,
    method: Method,
    scales: Scales,
    arrays: Sequence[Arrays],
    start: jax.Array,
    tolerance: float,
    max_iterations: int,
) -> Root:
    """The estimate of theta, differentiable in the arrays. Its derivatives hold flat directions fixed."""
    problem = problem.with_arrays(arrays)
    point, count = _search(*lax.stop_gradient((problem, start)), method, scales, tolerance, max_iterations)
    inverse = point.curvature.inverse(point.is_flat)
    theta = implicit_root(
        lambda theta: problem.evaluate(theta, method)[0],
        point.theta,
        lambda right: inverse @ right,
        lambda right: inverse.T @ right,
    )
    diverges = _diverges(problem, scales, lax.stop_gradient(arrays), point, tolerance)
    converged = point.is_root(tolerance) & ~diverges
    return Root(theta, converged, converged & ~point.is_flat.any(), point.distance, count)


def _search(
    problem: TracedProblem,
    start: jax.Array,
    method: Method,
    scales: Scales,
    tolerance: float,
    max_iterations: int,
) -> tuple[_Point, jax.Array]:
    def score_and_pulls(theta: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        score, (_, conditional, posterior, *_) = problem.evaluate(theta, method)
        units = [scales.units[first] for first, _ in problem.coefficient_parts]
        return score, row_pulls(conditional, posterior.expectation, posterior.laplace.mode, units)

    def advance(state: tuple) -> tuple:
        point, share, count = state
        theta = scales.move(point.theta, share * point.step)
        score, derivative, pulls = jax.linearize(score_and_pulls, theta, has_aux=True)
        # A column at a time, since each takes the memory of a whole factor.
        trial = _point(theta, score, -lax.map(derivative, jnp.eye(len(theta))).T, pulls, scales)
        # Not every score has a likelihood, so the gain is its integral along the step, by the trapezoid rule.
        gains = (point.score + trial.score) @ (theta - point.theta) >= 0
        accepted = jnp.isfinite(trial.distance) & (gains | trial.is_root(tolerance))
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, point)
        return point, jnp.where(accepted, 1.0, share / 3), count + 1

    def goes_on(state: tuple) -> jax.Array:
        point, share, count = state
        has_started = (count < 0) | jnp.isfinite(point.distance)
        has_hope = has_started & (count < max_iterations) & (share > _SHORTEST_SHARE)
        return ~point.is_root(tolerance) & has_hope

    # The loop's first pass takes a step of zero, so that the score is compiled only there.
    zeros, square = jnp.zeros_like(start), jnp.zeros((len(start), len(start)))
    pulls = [jnp.zeros_like(rows.weights) for rows in problem.marginal.data.responses]
    nowhere = _Point(
        start, zeros, Curvature(zeros, square, square), zeros > 0, zeros, jnp.array(jnp.inf), pulls
    )
    point, _, count = lax.while_loop(goes_on, advance, (nowhere, jnp.ones(()), jnp.array(-1)))
    return point, count


def _point(
    theta: jax.Array, score: jax.Array, information: jax.Array, pulls: list[jax.Array], scales: Scales
) -> _Point:
    curvature = Curvature.of(information, scales.units)
    is_flat = curvature.is_flat(scales.units, scales.is_location, score)
    is_held = has_levelled(curvature, scales, score)
    off_saddle = jnp.where(curvature.is_saddle[0], curvature.off_saddle(0, score), 0.0)
    step = scales.shorten(theta, damped(curvature, scales, score).uphill(score, is_held) + off_saddle)
    return _Point(theta, score, curvature, is_flat, step, curvature.distance(score, is_held), pulls)


def _diverges(
    problem: TracedProblem, scales: Scales, arrays: Sequence[Arrays], point: _Point, tolerance: float
) -> jax.Array:
    """The score also vanishes on the way to infinity: under separation, and where a variance runs away."""
    moves = jax.vmap(scales.involves, 1)(point.curvature.directions) & point.is_flat[:, None]
    diverges = (moves & scales.is_structural & (jnp.abs(point.theta) > tolerances.RUNAWAY)).any()
    diverges |= ((moves & scales.is_gap).any(1) & (moves & scales.is_location).any(1)).any()
    for packing, given, pull in zip(problem.packings, arrays, point.pulls, strict=True):
        if given["X"].size:  # a traced X may also lack rank
            X = given["X"][packing.source]
            diverges |= separated_columns(X, pull, spent_pull(tolerance), packing.family).any()
    return diverges
