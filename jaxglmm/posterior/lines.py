"""Rows with several linear predictors, as several lines of one predictor each.

A line is a fixed combination v'eta of the row's p predictors. With enough of them, the gradient of any
function is a sum over lines of d1 v, its Hessian of d2 v v', and its third derivative of d3 v v v. So the
solvers and the corrections take lines for ordinary rows, and a line's leverage v'hv gives back all of h.

The lines are each predictor, then the sum of each pair, the difference of each pair, and the sum of each
three. A response's rows lie line by line, so those of eta itself come first.
"""

from functools import cache
from itertools import combinations
from math import comb
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.linalg.tools import pytree
from jaxglmm.linalg.tracing import namespace


def count_lines(n_predictors: int, order: int = 3) -> int:
    """How many of the first lines carry the derivatives of this order."""
    return comb(n_predictors + order - 1, order)


@cache
def _directions(size: int) -> np.ndarray:
    unit = np.eye(size)
    pairs = list(combinations(unit, 2))
    return np.array(
        [*unit, *(a + b for a, b in pairs), *(a - b for a, b in pairs), *map(sum, combinations(unit, 3))]
    )


@cache
def _from_directional(size: int, order: int) -> np.ndarray:
    """Turns the derivatives along the first lines' directions into those lines' shares."""
    directions = _directions(size)[: count_lines(size, order)]
    return np.linalg.inv((directions @ directions.T) ** order)


@pytree
class Lines:
    """Vectors and matrices over predictors are in units of `scales`, with the rows first."""

    scales: Any  # (predictors,): the units in which lines mix them, so that the largest swamps no other

    @property
    def size(self) -> int:
        return len(self.scales)

    def __len__(self) -> int:
        return count_lines(self.size)

    @property
    def mixing(self) -> Any:
        """(lines, predictors), for predictors in their own units."""
        return self._units[:, None] * _directions(self.size) / self.scales

    def split(self, on_lines: Any) -> Any:
        """(lines, rows)."""
        return on_lines.reshape(len(self), -1)

    def predictors(self, eta: jax.Array) -> jax.Array:
        return self.split(eta)[: self.size].T / self.scales

    def of_moves(self, moves: jax.Array) -> jax.Array:
        return (self._units[:, None] * _directions(self.size) @ moves.T).ravel()

    def covariance(self, variances: Any) -> Any:
        """Each row's covariance matrix of the predictors, from the variances of its lines."""
        weights, directions = self.leverage_weights(variances), self.directions(2)
        return namespace(variances).einsum("il,la,lb->iab", weights, directions, directions)

    def gradient(self, d1: Any) -> Any:
        return self._in_scales(d1, 1) @ _directions(self.size)

    def hessian(self, d2: Any) -> Any:
        directions = _directions(self.size)
        return namespace(d2).einsum("il,la,lb->iab", self._in_scales(d2, 2), directions, directions)

    def of_gradient(self, gradient: jax.Array) -> jax.Array:
        return self.shares(gradient, 1)

    def of_hessian(self, hessian: jax.Array) -> jax.Array:
        return self.shares(jnp.einsum("iab,la,lb->il", hessian, *[self.directions(2)] * 2), 2)

    def shares(self, directional: jax.Array, order: int) -> jax.Array:
        """Each line's derivative of this order, from the rows' derivatives along the first directions."""
        count = count_lines(self.size, order)
        by_line = directional[:, :count] @ _from_directional(self.size, order) / self._units[:count] ** order
        return jnp.pad(by_line.T, ((0, len(self) - count), (0, 0))).ravel()

    def directions(self, order: int) -> np.ndarray:
        return _directions(self.size)[: count_lines(self.size, order)]

    def leverage_weights(self, leverage: jax.Array) -> jax.Array:
        """c such that tr(h Hessian) is c times the second derivatives along the first directions."""
        return self._in_scales(leverage, -2)[:, : count_lines(self.size, 2)] @ _from_directional(self.size, 2)

    @property
    def _units(self) -> Any:
        """The first lines are the predictors in their own units."""
        return namespace(self.scales).concatenate([self.scales, np.ones(len(self) - self.size)])

    def _in_scales(self, on_lines: Any, power: int) -> Any:
        return self.split(on_lines).T * self._units**power


def lower_roots(matrices: Any) -> Any:
    """Cholesky factors of a stack of small matrices that may be singular, with derivatives there too.

    In NumPy it takes complex steps.
    """
    xp, columns, rest, size = namespace(matrices), [], matrices, matrices.shape[-1]
    floor = 1e-20 * xp.trace(matrices, axis1=-2, axis2=-1).real  # below it, a variance is rounding
    for k in range(size):
        is_positive = rest[..., k, k].real > 1e-12 * matrices[..., k, k].real + floor
        scale = xp.where(is_positive, xp.where(is_positive, rest[..., k, k], 1.0) ** -0.5, 0.0)
        columns.append(rest[..., k] * scale[..., None] * (np.arange(size) >= k))
        rest = rest - columns[-1][..., :, None] * columns[-1][..., None, :]
    return xp.stack(columns, -1)
