"""Roots that loops find, given the derivatives of the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.linalg.factor import Factor, factorise, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.expansion import Laplace
from jaxglmm.posterior.mode import Mode, Operator, find_mode

_MODE_TOLERANCE = 1e-9  # in posterior standard deviations
_ROUNDS = 4


def implicit_root(
    equations: Operator, root: jax.Array, inverse: Operator, transposed_inverse: Operator
) -> jax.Array:
    """`root`, differentiable to any order in what `equations` closes over.

    `inverse` multiplies by the inverse of minus the equations' Jacobian there. It needs no derivative.
    """

    def tangent_solve(jacobian: Callable, right: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(
            jacobian, right, lambda _, own: -inverse(own), lambda _, own: -transposed_inverse(own)
        )

    return lax.custom_root(equations, root, lambda _, found: found, tangent_solve)


def laplace_at_mode(conditional: Conditional, pattern: Pattern) -> Laplace:
    """The mode and the factor there, differentiable in the conditional."""
    found, factor = _search(lax.stop_gradient(conditional), pattern)

    def eta_of(effects: jax.Array) -> jax.Array:
        return conditional.offset + pattern.times(conditional.loadings, effects)

    def gradient(effects: jax.Array) -> jax.Array:
        d1 = conditional.derivatives(1, eta_of(effects))[1]
        return pattern.transposed_times(conditional.loadings, d1) - pattern.prior_times(effects)

    def inverse(right: jax.Array) -> jax.Array:
        return solve(pattern, factor, right)

    # Where a variance is zero the effects are smaller than any tolerance, so one more step follows.
    polished = found.effects + inverse(lax.stop_gradient(gradient(found.effects)))
    effects = implicit_root(gradient, polished, inverse, inverse)
    eta = eta_of(effects)
    d0, _, d2 = conditional.derivatives(2, eta)
    log_density = d0.sum() - 0.5 * effects @ pattern.prior_times(effects) + conditional.log_jacobian
    mode = Mode(effects, eta, -d2, log_density, found.converged)
    return Laplace(mode, *factorise(pattern, conditional.loadings, mode.weights))


def nan_unless(is_valid: jax.Array, value: jax.Array) -> jax.Array:
    """A product, since `where` would turn the derivatives of a failure into zeros."""
    return value * jnp.where(is_valid, 1.0, jnp.nan)


@jax.jit
def _search(conditional: Conditional, pattern: Pattern) -> tuple[Mode, Factor]:
    """Rounds of factorising and searching, until one starts at the mode and so has the mode's factor."""

    def advance(state: tuple) -> tuple:
        mode, _, _, rounds = state
        weights = jnp.where(mode.converged, mode.weights, jnp.abs(mode.weights))
        factor = factorise(pattern, conditional.loadings, weights)[0]
        found = find_mode(conditional, pattern, factor, mode.effects, _MODE_TOLERANCE)
        return found, factor, mode.converged & found.converged, rounds + 1

    eta = conditional.offset
    weights = -conditional.derivatives(2, eta)[2]
    origin = Mode(jnp.zeros(pattern.n_effects), eta, weights, jnp.zeros(()), jnp.array(False))
    shapes = jax.eval_shape(factorise, pattern, conditional.loadings, weights)[0]
    first = origin, jax.tree.map(jnp.zeros_like, shapes), jnp.array(False), 0
    mode, factor, done, _ = lax.while_loop(lambda state: ~state[2] & (state[3] < _ROUNDS), advance, first)
    return mode._replace(converged=done), factor
