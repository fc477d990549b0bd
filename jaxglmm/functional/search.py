"""The root of the score inside one compiled loop: safeguarded Newton steps with the exact Jacobian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.marginal.problem import Problem
from jaxglmm.functional.implicit import implicit_root
from jaxglmm.functional.marginal import Expanding, Marginal, score
from jaxglmm.posterior.conditional import Data

_FLAT = 1e-6  # scaled information below which the data do not determine a direction
_LEVEL = 2e-5  # a scaled score that is not worth following along such a direction
_SADDLE = -1e-4  # scaled curvature
_RUNAWAY = 100.0  # standard deviations this many times their rough guess
_SHORTEST_SHARE = 1e-6  # of a step


class Scales(NamedTuple):
    """What the search knows of each entry of theta."""

    units: Any  # a large but plausible change
    is_beta: Any
    is_structural: Any
    is_bounded: Any

    @staticmethod
    def of(problem: Problem) -> "Scales":
        coordinates, layout = problem.coordinates, problem.layout
        return Scales(coordinates.units, layout.is_beta, layout.is_structural, coordinates.is_bounded)


class Curvature(NamedTuple):
    """Minus the score's Jacobian, along the axes of its symmetric part."""

    values: jax.Array
    vectors: jax.Array  # orthonormal, in scaled coordinates
    directions: jax.Array  # the same in theta
    skew: jax.Array  # a score that is no gradient has a skew part

    @staticmethod
    def of(information: jax.Array, units: jax.Array) -> "Curvature":
        scales = jnp.maximum(jnp.sqrt(jnp.abs(jnp.diag(information))), 1 / units)
        values, vectors = jnp.linalg.eigh(information / jnp.outer(scales, scales))
        directions = vectors / scales[:, None]
        skew = 0.5 * directions.T @ (information - information.T) @ directions
        return Curvature(values, vectors, directions, skew)

    @property
    def is_flat(self) -> jax.Array:
        return jnp.abs(self.values) < _FLAT

    @property
    def is_saddle(self) -> jax.Array:
        return self.values[0] < _SADDLE

    def inverse(self, sizes: jax.Array, is_held: jax.Array) -> jax.Array:
        """The inverse with `sizes` for eigenvalues, and with some axes held fixed."""
        free = jnp.where(is_held, 0.0, self.directions)
        matrix = jnp.where(is_held[:, None] | is_held, 0.0, self.skew)
        return free @ jnp.linalg.solve(matrix + jnp.diag(jnp.where(is_held, 1.0, sizes)), free.T)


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
    step: jax.Array
    distance: jax.Array  # to the root, in standard errors


@jax.jit
def find_root(
    marginal: Marginal,
    e_step: Expanding,
    scales: Scales,
    data: Data,
    start: jax.Array,
    tolerance: float,
    max_iterations: int,
) -> Root:
    """The estimate of theta, differentiable in the data. Its derivatives hold flat directions fixed."""
    point, count = _search(
        marginal, e_step, scales, *lax.stop_gradient((data, start)), tolerance, max_iterations
    )
    curvature = point.curvature
    inverse = curvature.inverse(curvature.values, curvature.is_flat)
    theta = implicit_root(
        lambda theta: score(marginal, e_step, theta, data),
        point.theta,
        lambda right: inverse @ right,
        lambda right: inverse.T @ right,
    )
    # The score also vanishes on the way to infinity: under separation, and where a variance runs away.
    is_level = jnp.where(curvature.is_flat, curvature.vectors**2, 0.0).sum(1) > 1e-2
    may_diverge = scales.is_beta | (scales.is_structural & (jnp.abs(point.theta) > _RUNAWAY))
    converged = _is_root(point, tolerance) & ~(is_level & may_diverge).any()
    return Root(theta, converged, converged & ~curvature.is_flat.any(), point.distance, count)


def _search(
    marginal: Marginal,
    e_step: Expanding,
    scales: Scales,
    data: Data,
    start: jax.Array,
    tolerance: float,
    max_iterations: int,
) -> tuple[_Point, jax.Array]:
    def advance(state: tuple) -> tuple:
        point, share, count = state
        theta = point.theta + share * point.step
        value, derivative = jax.linearize(lambda theta: score(marginal, e_step, theta, data), theta)
        # A column at a time, since each takes the memory of a whole factor.
        trial = _point(theta, value, -lax.map(derivative, jnp.eye(len(theta))).T, scales)
        # Not every score has a likelihood, so the gain is its integral along the step, by the trapezoid rule.
        gains = (point.score + trial.score) @ point.step >= 0
        accepted = jnp.isfinite(trial.distance) & (gains | _is_root(trial, tolerance))
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, point)
        return point, jnp.where(accepted, 1.0, share / 3), count + 1

    def goes_on(state: tuple) -> jax.Array:
        point, share, count = state
        has_started = (count < 0) | jnp.isfinite(point.distance)
        return (
            ~_is_root(point, tolerance) & has_started & (count < max_iterations) & (share > _SHORTEST_SHARE)
        )

    # The loop's first pass takes a step of zero, so that the score is compiled only there.
    zeros, square = jnp.zeros_like(start), jnp.zeros((len(start), len(start)))
    nowhere = _Point(start, zeros, Curvature(zeros, square, square, square), zeros, jnp.array(jnp.inf))
    point, _, count = lax.while_loop(goes_on, advance, (nowhere, jnp.ones(()), jnp.array(-1)))
    return point, count


def _is_root(point: _Point, tolerance: float) -> jax.Array:
    return (point.distance <= tolerance) & ~point.curvature.is_saddle


def _point(theta: jax.Array, score: jax.Array, information: jax.Array, scales: Scales) -> _Point:
    """With an uphill Newton step: negative curvature has its sign turned."""
    curvature = Curvature.of(information, scales.units)
    along, sizes = curvature.directions.T @ score, jnp.maximum(jnp.abs(curvature.values), _FLAT)
    is_held = curvature.is_flat & (jnp.abs(along) < _LEVEL)
    distance = jnp.sqrt(jnp.where(is_held, 0.0, along**2 / sizes).sum())
    step = curvature.inverse(sizes, is_held) @ score
    # A variance of zero is always a root. If the score turns outwards there, step off by a standard error.
    off = jnp.where(along[0] < 0, -1.0, 1.0) * curvature.directions[:, 0] / jnp.sqrt(sizes[0])
    step += jnp.where(curvature.is_saddle, off, 0.0)
    limits = jnp.where(scales.is_bounded, 1.0, jnp.inf)
    limits = jnp.where(scales.is_structural, 0.7 * jnp.maximum(jnp.abs(theta), 1.0), limits)
    return _Point(theta, score, curvature, step / jnp.max(jnp.abs(step) / limits, initial=1.0), distance)
