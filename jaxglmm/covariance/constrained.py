"""An unstructured matrix with some entries held: a Cholesky factor whose rows meet the constraints.

Holding G[i, j] is a linear constraint on row i of the factor, given row j. The dimensions are ordered so
that, where the pattern allows (it is chordal: blocks, bands, arrows), a zero of G is just a zero of the
factor, and G is a polynomial in theta. Any other held covariance is solved for, row by row.

Some rows are *polar*, a length times a direction: those whose length is a held variance, and those that
later rows divide by, whose direction must survive a variance of zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.covariance.checks import Held, bind_held
from jaxglmm.exceptions import InputError


class _Plan(NamedTuple):
    """The factor's layout. All else is indexed as `order` is."""

    order: np.ndarray  # the dimensions in order of elimination, less those held at variance zero
    held: np.ndarray  # (n, n) mask of G
    values: np.ndarray  # (n, n): the held values, and zero elsewhere
    free: np.ndarray  # (n, n) mask of the factor: where theta goes
    solved: np.ndarray  # (n, n) mask of the factor: what follows from a held covariance
    polar: np.ndarray  # (n,) mask

    def binding_rows(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose covariance with row i must be solved for, and where row i may be non-zero."""
        return np.flatnonzero(self.solved[i]), self.solved[i] | self.free[i]


@dataclass(frozen=True)
class Constrained(Structure):
    held: Held

    name = "unstructured"

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        size = len(dimensions)
        bound = Constrained(bind_held(self.held, dimensions))
        mask, values = _as_arrays(bound.held, size)
        for i in np.flatnonzero(np.diag(mask) & (np.diag(values) == 0) & values.any(1)).tolist():
            raise InputError(f"The variance of {dimensions[i]!r} is held at 0, so its covariances must be 0.")
        bound.start(Axes(np.eye(size), positions))  # refuses values that no matrix has
        return bound

    def start(self, axes: Axes) -> np.ndarray:
        plan = _plan(self.held, len(axes.basis))
        variances = np.square(np.asarray(axes.basis)).sum(1)[plan.order]
        scales = np.sqrt(np.where(np.diag(plan.held), np.diag(plan.values), variances))
        matrix = _complete(plan.held, plan.values / np.outer(scales, scales))
        return _parameters(np.linalg.cholesky(matrix), plan)

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        size = len(axes.basis)
        plan = _plan(self.held, size)
        variances = (axes.basis**2).sum(1)[plan.order]
        scales = jnp.sqrt(jnp.where(np.diag(plan.held), np.diag(plan.values), variances))
        factor = scales[:, None] * _factor(theta, plan, jnp.divide(plan.values, jnp.outer(scales, scales)))
        root = np.eye(size)[:, plan.order] @ factor
        return jnp.where(*_as_arrays(self.held, size), root @ root.T)  # exact, not merely to rounding

    def rank(self, size: int) -> int:
        return len(_plan(self.held, size).order)


def _factor(theta: jax.Array, plan: _Plan, targets: jax.Array) -> jax.Array:
    """The factor, in units where held variances are 1 and held covariances are `targets`."""
    size, has_length = len(plan.order), np.diag(plan.held)
    rows = jnp.zeros((size, size)).at[np.nonzero(plan.free)].set(theta)
    if not plan.polar.any():
        return rows
    identity = np.eye(size)
    lengths = jnp.where(plan.polar & ~has_length, jnp.diag(rows), 1.0)
    # Stereographic coordinates of a direction: smooth everywhere, with a zero pivot at radius 2.
    below = rows * (1 - identity)
    radii = (below**2).sum(1, keepdims=True) / 4
    rows = jnp.where(plan.polar[:, None], (below + identity * (1 - radii)) / (1 + radii), rows)

    for i in np.flatnonzero(plan.solved.any(1)).tolist():
        system = jnp.where(plan.solved[i][:, None], rows, identity)
        row = jax.scipy.linalg.solve_triangular(system, rows[i], lower=True)  # orthogonal to binding rows
        if has_length[i]:
            row = row / jnp.linalg.norm(row)
        if plan.values[i, :i].any():
            others, support = plan.binding_rows(i)
            binding = rows[others] * support
            wanted = targets[i, others] / jnp.where(plan.values[i, others] != 0, lengths[others], 1.0)
            shortest = binding.T @ jnp.linalg.solve(binding @ binding.T, wanted)
            length = jnp.sqrt(1 - shortest @ shortest) if has_length[i] else lengths[i]  # NaN if too long
            row, lengths = shortest + length * row, lengths.at[i].set(1.0)
        rows = rows.at[i].set(row)
    return lengths[:, None] * rows


def _parameters(factor: np.ndarray, plan: _Plan) -> np.ndarray:
    """The inverse of `_factor`."""
    rows = factor.copy()
    for i, row in enumerate(rows):
        if plan.values[i, :i].any():
            others, support = plan.binding_rows(i)
            binding = factor[others] * support
            row -= binding.T @ np.linalg.solve(binding @ binding.T, binding @ row)
        row[:i] *= plan.free[i, :i]
        if plan.polar[i]:
            length = np.linalg.norm(row)
            row[:i], row[i] = 2 * row[:i] / (length + row[i]), length
    return rows[plan.free]


def _as_arrays(held: Held, size: int) -> tuple[np.ndarray, np.ndarray]:
    mask, values = np.zeros((size, size), dtype=bool), np.zeros((size, size))
    for i, j, value in held:
        mask[[i, j], [j, i]], values[[i, j], [j, i]] = True, value
    return mask, values


@lru_cache(maxsize=64)
def _plan(entries: Held, size: int) -> _Plan:
    held, values = _as_arrays(entries, size)
    has_length, off_diagonal = np.diag(held), ~np.eye(size, dtype=bool)
    # A held variance that bounds a held covariance goes first, which leaves later rows unbounded.
    urgent = has_length & (values * off_diagonal).any(1)
    remaining = ~has_length | (np.diag(values) > 0)
    linked = (~held | (values != 0)) & off_diagonal
    order = []
    while remaining.any():  # each time the dimension that fills in the fewest zeros
        neighbours = (linked & remaining).astype(float)
        fill = ((neighbours @ (~linked & off_diagonal)) * neighbours).sum(1)
        chosen = np.lexsort((~has_length, fill, ~urgent, ~remaining))[0]
        linked |= np.outer(neighbours[chosen], neighbours[chosen]).astype(bool) & off_diagonal
        remaining[chosen] = False
        order.append(chosen)
    indices = np.array(order, dtype=int)
    held, values, linked = (array[np.ix_(indices, indices)] for array in (held, values, linked))
    solved = np.tril(held & linked)
    return _Plan(indices, held, values, np.tril(~held), solved, np.diag(held) | solved.any(0))


def _complete(held: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A positive definite matrix with the held values, near the identity. Held variances are 1."""
    matrix = values.copy()
    bounded, rest = np.diag(held), ~np.diag(held)
    inner, outer = np.ix_(bounded, bounded), np.ix_(rest, rest)
    matrix[inner] = _complete_correlation(held[inner], values[inner])
    # Free variances can always be raised until the Schur complement is diagonally dominant.
    cross = matrix[np.ix_(bounded, rest)]
    complement = matrix[outer] - cross.T @ np.linalg.solve(matrix[inner], cross)
    matrix[outer] += np.diag(np.maximum(1.0, 2 * np.abs(complement).sum(1)))
    return matrix


def _complete_correlation(held: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Lifts the eigenvalues above the widest margin that can be had. Each attempt is a convex problem."""
    free = np.nonzero(np.triu(~held))

    def filled(entries: np.ndarray) -> np.ndarray:
        matrix = values.copy()
        matrix[free] = matrix.T[free] = entries
        return matrix

    def shortfall(entries: np.ndarray, margin: float) -> tuple[float, np.ndarray]:
        eigenvalues, vectors = np.linalg.eigh(filled(entries))
        gaps = np.minimum(eigenvalues / margin - 1, 0.0)
        return float(gaps @ gaps), 4 / margin * ((vectors * gaps) @ vectors.T)[free]

    entries = np.zeros(len(free[0]))
    for margin in 0.2 ** np.arange(1, 12):
        if len(entries) and shortfall(entries, margin)[0] > 0:
            from scipy.optimize import minimize

            entries = minimize(shortfall, entries, args=(margin,), jac=True, method="L-BFGS-B").x
        if shortfall(entries, margin)[0] < 0.25:
            return filled(entries)
    raise InputError(
        "No positive definite matrix has the held values: the covariances are too large for the variances. "
        "Change them, or for a singular matrix use known() or reduced_rank()."
    )
