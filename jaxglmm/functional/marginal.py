"""The marginal log-likelihood and each method's score, as differentiable functions of theta and the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.marginal.problem import Problem
from jaxglmm.functional.implicit import laplace_at_mode, nan_unless
from jaxglmm.functional.rows import Arrays, Packing
from jaxglmm.linalg.factor import factorise, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import pytree, static
from jaxglmm.posterior import conditional as kernels
from jaxglmm.posterior.conditional import Conditional, Data, Expectation, Parameters, Rows, condition
from jaxglmm.posterior.expansion import Expansion, Laplace, Moments, Terms, expand, expectation
from jaxglmm.posterior.quadrature import Blocks, Grid, integrate
from jaxglmm.posterior.variance_correction import (
    Tiles,
    correct_by_draws,
    correct_diagonal_term,
    correct_exactly,
)

# Added to G's eigenvalues, so that a singular G has a Cholesky root with finite derivatives: a share of
# its trace, and a share of its rough guess.
_RIDGE, _LEAST_RIDGE = 1e-10, 1e-14


class Expanding(NamedTuple):
    """An E step by expansion about the mode, with the variance correction by tiles, by draws or left out."""

    terms: Terms
    tiles: Tiles | None = None
    signs: Any = None  # (batches, effects, 2 * draws of a batch)

    def expect(self, conditional: Conditional, pattern: Pattern, laplace: Laplace) -> Expectation:
        expansion = expand(conditional, pattern, laplace, self.terms)
        moments = self._corrected(pattern, conditional.loadings, laplace, expansion)
        return expectation(conditional, laplace, expansion._replace(moments=moments), self.terms)

    def _corrected(
        self, pattern: Pattern, loadings: jax.Array, laplace: Laplace, expansion: Expansion
    ) -> Moments:
        if self.tiles is not None:
            return correct_exactly(pattern, loadings, laplace, expansion, self.tiles)
        if self.signs is None:
            return expansion.moments
        draws = len(self.signs) * self.signs.shape[2] // 2

        @jax.checkpoint  # reverse mode would keep every batch's rows
        def add(moments: Moments, signs: jax.Array) -> tuple[Moments, None]:
            return correct_by_draws(pattern, loadings, laplace, expansion.d3, moments, signs, draws), None

        return lax.scan(add, correct_diagonal_term(pattern, loadings, laplace, expansion), self.signs)[0]


class Integrating(NamedTuple):
    """An E step by adaptive quadrature."""

    blocks: Blocks
    grid: Grid

    def expect(self, conditional: Conditional, pattern: Pattern, laplace: Laplace) -> Expectation:
        return integrate(conditional, pattern, self.blocks, laplace.mode, self.grid)[1]


@pytree
class Marginal:
    """A Problem as a pytree, with the same theta. Models of one shape share what is compiled."""

    reml: bool = static()
    coefficient_parts: tuple[tuple[int, int], ...] = static()  # where each response's lie in theta
    groups: tuple[tuple[Structure, int, int], ...] = static()  # likewise, in the order of elimination
    axes: tuple[Axes, ...]
    packings: tuple[Packing, ...]
    Z: tuple[jax.Array, ...]
    pattern: Pattern
    constant: Any

    @staticmethod
    def of(problem: Problem) -> "Marginal":
        design, layout, coordinates = problem.design, problem.layout, problem.coordinates
        responses = zip(design.responses, problem.data.responses, layout.responses, strict=True)
        return Marginal(
            problem.reml,
            tuple((own.whole.start, own.whole.stop) for own in layout.responses),
            tuple(
                (design.groups[g].structure, layout.groups[g].start, layout.groups[g].stop)
                for g in problem.order
            ),
            tuple(coordinates.group_axes[g] for g in problem.order),
            tuple(
                Packing.of(response, rows, coordinates.to_natural[own.beta, own.beta])
                for response, rows, own in responses
            ),
            problem.data.Z,
            problem.pattern,
            np.float64(problem.loglik_constant),
        )

    def pack(self, arrays: Sequence[Arrays]) -> Data:
        return Data(tuple(map(Packing.pack, self.packings, arrays)), self.Z)

    def parameters(self, theta: jax.Array) -> Parameters:
        groups = zip(self.groups, self.axes, strict=True)
        return Parameters(
            tuple(theta[start:stop] for start, stop in self.coefficient_parts),
            tuple(_root(own.matrix(theta[start:stop], axes), axes) for (own, start, stop), axes in groups),
        )


@jax.jit
def loglik(marginal: Marginal, theta: jax.Array, data: Data) -> jax.Array:
    """The Laplace approximation. NaN if the mode is not found."""
    laplace = laplace_at_mode(condition(data, marginal.parameters(theta)), marginal.pattern)
    value = laplace.mode.log_density - 0.5 * laplace.factor.logdet + marginal.constant
    if marginal.reml:
        value += _restriction(marginal, theta, data)
    return nan_unless(laplace.mode.converged, value)


@jax.jit
def score(marginal: Marginal, e_step: Expanding | Integrating, theta: jax.Array, data: Data) -> jax.Array:
    """The equations whose root is the estimate. NaN if the mode is not found."""
    parameters, chain = jax.vjp(marginal.parameters, theta)
    conditional = condition(data, parameters)
    laplace = laplace_at_mode(conditional, marginal.pattern)
    (value,) = chain(kernels.score(data, parameters, e_step.expect(conditional, marginal.pattern, laplace)))
    if marginal.reml:
        value += jax.grad(_restriction, 1)(marginal, theta, data)
    return nan_unless(laplace.mode.converged, value)


def _root(G: jax.Array, axes: Axes) -> jax.Array:
    """Any root of G gives the same likelihood and scores. That by eigenvectors has no derivative at a tie."""
    identity = jnp.eye(len(G))
    to_basis = solve_triangular(axes.basis, identity, lower=True)
    scaled = to_basis @ G @ to_basis.T
    return axes.basis @ jnp.linalg.cholesky(scaled + (_RIDGE * jnp.trace(scaled) + _LEAST_RIDGE) * identity)


def _restriction(marginal: Marginal, theta: jax.Array, data: Data) -> jax.Array:
    """REML's term. The one in posterior/restricted.py holds its factor fixed, so has only one derivative."""
    pattern, parameters = marginal.pattern, marginal.parameters(theta)
    conditional = condition(data, parameters)
    whitened = map(Rows.whitened_design, data.responses, parameters.coefficients)
    X, weights = jax.scipy.linalg.block_diag(*whitened), -conditional.derivatives(2, conditional.offset)[2]
    right = pattern.transposed_times(conditional.loadings, weights[:, None] * X)
    effects = solve(pattern, factorise(pattern, conditional.loadings, weights)[0], right)
    information = (X.T * weights) @ X - right.T @ effects
    return -0.5 * jnp.linalg.slogdet(information / (2 * jnp.pi))[1]
