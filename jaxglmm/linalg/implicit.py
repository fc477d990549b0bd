"""Derivatives for what loops find, by the implicit function theorem. They hold to any order."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm import tolerances

SWEEPS = 300  # of a damped fixed-point iteration; enough for the most damped that still settle

Function = Callable[[jax.Array], jax.Array]
Solve = Callable[[Function, jax.Array], jax.Array]  # (a linear map, a right side) -> the solution


def implicit_root(equations: Function, root: jax.Array, inverse: Function, transposed: Function) -> jax.Array:
    """`root`, differentiable in what `equations` closes over.

    `inverse` multiplies by the inverse of minus the equations' Jacobian there. It needs no derivative.
    """
    return _root(equations, root, lambda _, right: -inverse(right), lambda _, right: -transposed(right))


def implicit_fixed_point(update: Function, point: jax.Array, damping: jax.Array) -> jax.Array:
    """`point`, differentiable in what `update` closes over. The iteration that found it finds its change."""

    def solve(jacobian: Function, right: jax.Array) -> jax.Array:
        goal = tolerances.ROUNDING * jnp.abs(right).max()

        def advance(state: tuple) -> tuple:
            solution, _, count = state
            residual = right - jacobian(solution)
            return solution + damping * residual, jnp.abs(residual).max(), count + 1

        solution, miss, _ = lax.while_loop(
            lambda state: (state[1] > goal) & (state[2] < 2 * SWEEPS), advance, (right, jnp.inf, 0)
        )
        return nan_unless(miss <= goal, solution)

    return _root(lambda x: x - update(x), point, solve, solve)


def nan_unless(is_valid: jax.Array, value: jax.Array) -> jax.Array:
    """A product, since `where` would turn the derivatives of a failure into zeros."""
    return value * jnp.where(is_valid, 1.0, jnp.nan)


def _root(equations: Function, root: jax.Array, solve: Solve, transposed_solve: Solve) -> jax.Array:
    def tangent_solve(jacobian: Function, right: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(jacobian, right, solve, transposed_solve)

    return lax.custom_root(equations, root, lambda _, found: found, tangent_solve)
