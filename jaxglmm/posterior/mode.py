"""The mode of the effects' posterior, by safeguarded Newton-Raphson."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm import tolerances
from jaxglmm.linalg.shapes import Flag, PerEffect, PerRow, Scalar
from jaxglmm.linalg.system import Factor, SelectedInverse, System
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.tiers import kernel, total

_NEWTON_STEPS = 200  # far more than any smooth posterior needs
_CONJUGATE_STEPS = 100
_LONGEST_STEP = 2.0  # prior s.d.: as far as a quadratic describes a likelihood of several predictors
_DENSITY_ROUNDING = 1e-12  # relative: a smaller fall in the log density refuses no step
_SAFE_DISTANCE = 0.01  # posterior s.d.: from here every step is taken, as rounding may hide its gain
_MAY_BE_ROUNDING = 1e-5  # posterior s.d.: a smaller gradient that no longer shrinks counts as zero

LinearMap = Callable[[jax.Array], jax.Array]


class Mode(NamedTuple):
    effects: PerEffect
    eta: PerRow
    weights: PerRow  # W = -d2; made positive if the search failed, to precondition another
    log_density: Scalar  # log f(y | u) - u' prior u / 2
    converged: Flag


class Laplace(NamedTuple):
    """The normal approximation at the mode."""

    mode: Mode
    factor: Factor
    selected: SelectedInverse


class _Search(NamedTuple):
    mode: Mode
    step: jax.Array
    distance: jax.Array  # from the mode, in posterior standard deviations
    steps: jax.Array


def log_density(conditional: Conditional, system: System, effects: PerEffect, d0: PerRow) -> Scalar:
    """The log of the integrand of equation (1), for the rows' log-likelihoods d0."""
    loglik = total(d0.sum())
    return loglik - 0.5 * system.operator.dot(effects, system.prior_times(effects)) + conditional.log_jacobian


def gradient(conditional: Conditional, system: System, effects: PerEffect, d1: PerRow) -> PerEffect:
    """Its gradient in the effects: minus equation (13). Minus its Hessian, equation (14), is H."""
    return system.operator.transposed_times(conditional.A, d1) - system.prior_times(effects)


@kernel
def first_weights(conditional: Conditional) -> PerRow:
    """W with no effects, made positive: enough for a first preconditioner."""
    return jnp.abs(conditional.derivatives(2, conditional.offset)[2])


@kernel
def find_mode(
    conditional: Conditional, system: System, preconditioner: Factor, start: PerEffect, tolerance: float
) -> Mode:
    """Newton steps, halved until the density rises.

    Each step is solved by conjugate gradients, with the factor of a nearby point as preconditioner.
    So an E step factorises once, at the mode, and the likelihood need not be concave on the way.
    """

    def within_reach(search: _Search) -> jax.Array:
        """With effects in a dispersion, a long step can land on a lower mode, or on rounding error."""
        if not any(likelihood.lines for likelihood in conditional.likelihoods):
            return search.step
        reach = jnp.where(jnp.isfinite(search.distance), _LONGEST_STEP, jnp.inf)  # not of the start
        return jnp.clip(search.step, -reach, reach)

    def advance(search: _Search) -> _Search:
        effects = search.mode.effects + within_reach(search)
        eta = conditional.eta(system.operator, effects)
        d0, d1, d2 = conditional.derivatives(2, eta)
        density = log_density(conditional, system, effects, d0)
        rises = density >= search.mode.log_density - _DENSITY_ROUNDING * total(jnp.abs(d0).sum())
        accepted = jnp.isfinite(density) & (rises | (search.distance < _SAFE_DISTANCE))
        step, distance = _conjugate_gradients(
            system.operator.dot,
            partial(system.times, conditional.A, -d2),
            partial(system.solver.precondition, preconditioner),
            jnp.where(accepted, gradient(conditional, system, effects, d1), 0.0),
            tolerance,
        )
        stalled = (distance < _MAY_BE_ROUNDING) & (distance > tolerances.STALLED_RATIO * search.distance)
        mode = Mode(effects, eta, -d2, density, (distance <= tolerance) | stalled)
        moved = _Search(mode, step, distance, search.steps + 1)
        halved = search._replace(step=search.step / 2, steps=search.steps + 1)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, halved)

    rows = jnp.zeros_like(conditional.offset)
    nowhere = Mode(jnp.zeros_like(start), rows, rows, jnp.array(-jnp.inf), jnp.array(False))
    first = _Search(nowhere, start, jnp.array(jnp.inf), jnp.array(0))
    mode = lax.while_loop(
        lambda search: ~search.mode.converged & (search.steps < _NEWTON_STEPS), advance, first
    ).mode
    return mode._replace(weights=jnp.where(mode.converged, mode.weights, jnp.abs(mode.weights)))


class _Conjugate(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array
    steps: jax.Array


def _conjugate_gradients(
    dot: Callable[[jax.Array, jax.Array], jax.Array],
    matrix: LinearMap,
    precondition: LinearMap,
    right: jax.Array,
    tolerance: float,
) -> tuple[jax.Array, jax.Array]:
    """An ascent direction near matrix^-1 right, and the size of `right` in the preconditioner's norm."""
    scaled = precondition(right)
    distance = jnp.sqrt(jnp.abs(dot(right, scaled)))
    # Solving more exactly than the quadratic model holds is wasted.
    goal = jnp.where(distance <= tolerance, jnp.inf, distance * jnp.clip(0.1 * distance, 1e-4, 1e-2))
    goal = jnp.maximum(goal, 0.3 * tolerance)

    def advance(state: _Conjugate) -> _Conjugate:
        product = matrix(state.direction)
        curvature = dot(state.direction, product)
        # Where the density is convex, go on uphill by a step of like size, and stop there.
        length = state.size / jnp.abs(curvature)
        residual = state.residual - length * product
        scaled = precondition(residual)
        size = jnp.where(curvature > 0, dot(residual, scaled), 0.0)
        direction = scaled + size / state.size * state.direction
        solution = state.solution + length * state.direction
        return _Conjugate(solution, residual, direction, size, state.steps + 1)

    first = _Conjugate(jnp.zeros_like(right), right, scaled, distance**2, jnp.array(0))
    last = lax.while_loop(lambda s: (s.size > goal**2) & (s.steps < _CONJUGATE_STEPS), advance, first)
    return last.solution, distance
