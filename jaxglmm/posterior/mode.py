"""The mode of the effects' posterior, by safeguarded Newton-Raphson."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.linalg.factor import Factor, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.posterior.conditional import Conditional

_MAX_STEPS = 200
_MAX_CONJUGATE_STEPS = 100
_ROUNDING = 1e-12  # relative, of the log density
_CLOSE = 0.01  # from here a step is safe, and rounding may hide its gain
_STALLED = 1e-5  # a gradient this small that no longer shrinks is rounding error

Operator = Callable[[jax.Array], jax.Array]


class Mode(NamedTuple):
    effects: jax.Array
    eta: jax.Array
    weights: jax.Array  # W = -d2
    log_density: jax.Array  # log f(y | u) - u' prior u / 2
    converged: jax.Array


class _Search(NamedTuple):
    mode: Mode
    step: jax.Array
    distance: jax.Array  # from the mode, in posterior standard deviations
    steps: jax.Array


@jax.jit
def first_weights(conditional: Conditional) -> jax.Array:
    """W with no effects, made positive: enough for a first preconditioner."""
    return jnp.abs(conditional.derivatives(2, conditional.offset)[2])


@jax.jit
def find_mode(
    conditional: Conditional,
    pattern: Pattern,
    preconditioner: Factor,
    start: jax.Array,
    tolerance: float,
) -> Mode:
    """Newton steps, halved until the density rises.

    Each step is solved by conjugate gradients, with the factor of a nearby point as preconditioner.
    So an E step factorises once, at the mode, and the likelihood need not be concave on the way.
    """
    loadings = conditional.loadings

    def advance(search: _Search) -> _Search:
        effects = search.mode.effects + search.step
        eta = conditional.offset + pattern.times(loadings, effects)
        d0, d1, d2 = conditional.derivatives(2, eta)
        pull = pattern.prior_times(effects)
        log_density = d0.sum() - 0.5 * effects @ pull + conditional.log_jacobian
        rises = log_density >= search.mode.log_density - _ROUNDING * jnp.abs(d0).sum()
        accepted = jnp.isfinite(log_density) & (rises | (search.distance < _CLOSE))

        def hessian(direction: jax.Array) -> jax.Array:
            rows = -d2 * pattern.times(loadings, direction)
            return pattern.prior_times(direction) + pattern.transposed_times(loadings, rows)

        gradient = jnp.where(accepted, pattern.transposed_times(loadings, d1) - pull, 0.0)
        step, distance = _conjugate_gradients(
            hessian, lambda right: solve(pattern, preconditioner, right), gradient, tolerance
        )
        stalled = (distance < _STALLED) & (distance > 0.9 * search.distance)
        mode = Mode(effects, eta, -d2, log_density, (distance <= tolerance) | stalled)
        moved = _Search(mode, step, distance, search.steps + 1)
        halved = search._replace(step=search.step / 2, steps=search.steps + 1)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, halved)

    rows = jnp.zeros_like(conditional.offset)
    nowhere = Mode(jnp.zeros_like(start), rows, rows, jnp.array(-jnp.inf), jnp.array(False))
    first = _Search(nowhere, start, jnp.array(jnp.inf), jnp.array(0))
    return lax.while_loop(
        lambda search: ~search.mode.converged & (search.steps < _MAX_STEPS), advance, first
    ).mode


class _Conjugate(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array
    steps: jax.Array


def _conjugate_gradients(
    matrix: Operator, precondition: Operator, right: jax.Array, tolerance: float
) -> tuple[jax.Array, jax.Array]:
    """An ascent direction near matrix^-1 right, and the size of `right` in the preconditioner's norm."""
    scaled = precondition(right)
    distance = jnp.sqrt(jnp.abs(right @ scaled))
    # Solving more exactly than the quadratic model holds is wasted.
    goal = jnp.where(distance <= tolerance, jnp.inf, distance * jnp.clip(0.1 * distance, 1e-4, 1e-2))
    goal = jnp.maximum(goal, 0.3 * tolerance)

    def advance(state: _Conjugate) -> _Conjugate:
        product = matrix(state.direction)
        curvature = state.direction @ product
        # Where the density is convex, go on uphill by a step of like size, and stop there.
        length = state.size / jnp.abs(curvature)
        residual = state.residual - length * product
        scaled = precondition(residual)
        size = jnp.where(curvature > 0, residual @ scaled, 0.0)
        direction = scaled + size / state.size * state.direction
        solution = state.solution + length * state.direction
        return _Conjugate(solution, residual, direction, size, state.steps + 1)

    first = _Conjugate(jnp.zeros_like(right), right, scaled, distance**2, jnp.array(0))
    last = lax.while_loop(lambda s: (s.size > goal**2) & (s.steps < _MAX_CONJUGATE_STEPS), advance, first)
    return last.solution, distance
