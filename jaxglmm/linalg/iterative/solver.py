"""H^-1 without a factor of the remainder: solves by conjugate gradients, and the selected inverse by probes.

A few directions Q are solved for exactly: the effects of small groups, and the mean of each large group.
With T and C what that gives, and V_Q the inverse of S across those directions,

    S^-1 = I + (T C T' - Q Q') + E[z x'],    x = -V_Q (S - I) z,    for probes z across Q.

Each level's own block is then corrected so that the blocks of S S^-1 are exactly the identity. That leaves
noise of second order in the links between levels, and none where a variance is zero.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglmm import tolerances
from jaxglmm.linalg.dense import invert, invert_blocks
from jaxglmm.linalg.direct.couplings import block_product
from jaxglmm.linalg.implicit import nan_unless
from jaxglmm.linalg.iterative import krylov
from jaxglmm.linalg.iterative.probes import FEWEST_PROBES, Probes
from jaxglmm.linalg.iterative.schur import Blocks, Remainder, Schur
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import EffectColumns, PerRow, PerSlot, Scalar, Square
from jaxglmm.linalg.system import Factor, SelectedInverse, Solver, select_product
from jaxglmm.linalg.tools import pytree, short_sum
from jaxglmm.tiers import kernel, to_host

_SOLVE_RANGE = 1e-14, 0.01  # of a solve's relative residual: from rounding error to what a first step needs
_PROBE_SLACK = 30.0  # times that residual for probes, since their solves' error enters squared
BATCH = 8  # probes at a time, after the first few


class _Exact(NamedTuple):
    """The directions that are solved for exactly."""

    basis: jax.Array  # Q, orthonormal
    spread: jax.Array  # T: Q, with the other effects at their means given these
    covariance: Square  # C = Q' S^-1 Q


class _IterativeFactor(NamedTuple):
    schur: Schur
    exact: _Exact
    steps: jax.Array  # of conjugate gradients
    tolerance: Scalar
    probes: jax.Array  # their identity


class _Term(NamedTuple):
    """A term left right' of S^-1."""

    left: jax.Array
    products: jax.Array  # S left
    right: jax.Array
    logdet: Scalar  # what it adds to that of S


class _Sums(NamedTuple):
    """What the columns so far add to the incomplete factor's results."""

    selected: SelectedInverse
    defects: Blocks  # the diagonal blocks of S times what they add to S^-1
    logdet: Scalar


@pytree
class IterativeSolver(Solver):
    remainder: Remainder
    aggregates: jax.Array  # (remaining effects, exact directions): each a set of effects that move together
    probes: Probes
    tolerance: Any  # relative, of each solve

    is_exact = False

    def invert(self, operator: Operator, A: PerSlot, weights: PerRow) -> tuple[Factor, SelectedInverse]:
        incomplete, parts, term = _begin(self, operator, A, weights)
        sums = _sums(self.remainder, operator, A, parts.schur, term)
        looser = self.loosened(_PROBE_SLACK)
        for first in range(FEWEST_PROBES, self.n_probes, BATCH):
            sums = _add_probes(looser, operator, A, parts, sums, first)
        logdet, selected = _finish(self.remainder, operator, A, incomplete, parts.schur.roots, sums)
        return Factor(logdet, parts), selected

    def preconditioner(self, operator: Operator, A: PerSlot, weights: PerRow) -> tuple[Factor, Any]:
        incomplete, parts, _ = _begin(self.at_accuracy(np.inf), operator, A, weights)
        return Factor(incomplete.logdet, parts), None

    def solve(self, factor: Factor, right: EffectColumns) -> EffectColumns:
        across = partial(_across, self.remainder, factor.parts.schur, factor.parts.exact.basis)
        return self._solve(factor, right, lambda rest: krylov.solve(across, rest, self.tolerance).solution)

    def precondition(self, factor: Factor, right: EffectColumns) -> EffectColumns:
        return self._solve(factor, right, lambda rest: rest)

    def draw(self, factor: Factor, noise: EffectColumns) -> EffectColumns:
        remainder, schur, (basis, spread, covariance) = self.remainder, factor.parts.schur, factor.parts.exact
        scaled, noise = remainder.eliminator.scale_noise(schur.factor, noise, remainder.n_eliminated)
        across = partial(_across, remainder, schur, basis)
        whitened = krylov.inverse_root_times(across, _without(basis, noise), self.tolerance)
        whitened += spread @ (jnp.linalg.cholesky(covariance) @ (basis.T @ noise))
        return remainder.extend(schur, whitened, scaled)

    def at_accuracy(self, accuracy: float) -> "IterativeSolver":
        tolerance = tolerances.SAFE_SHARE * accuracy / self.remainder.operator.n_effects**0.5
        return replace(self, tolerance=np.clip(tolerance, *_SOLVE_RANGE))

    def loosened(self, times: float) -> "IterativeSolver":
        return replace(self, tolerance=np.clip(times * self.tolerance, *_SOLVE_RANGE))

    def can_precondition(self, factor: Factor) -> bool:
        return isinstance(factor.parts, _IterativeFactor)

    def can_reuse(self, factor: Factor) -> bool:
        if not self.can_precondition(factor):
            return False
        parts = factor.parts
        tolerance, probes, wanted = to_host((parts.tolerance, parts.probes, self.probes.identity))
        return np.array_equal(probes, wanted) and tolerances.INNER_SHARE * tolerance <= self.tolerance

    def with_probes(self, probes: Probes) -> "IterativeSolver":
        return replace(self, probes=probes)

    def count_steps(self, factor: Factor) -> int:
        return int(factor.parts.steps)

    @property
    def n_probes(self) -> int:
        return int(to_host(self.probes.identity)[0])

    def _solve(self, factor: Factor, right: EffectColumns, solve_across: krylov.LinearMap) -> EffectColumns:
        remainder, schur, (basis, spread, covariance) = self.remainder, factor.parts.schur, factor.parts.exact
        scaled, later = remainder.eliminator.eliminate(schur.factor, right, remainder.n_eliminated)
        later = remainder.whiten(schur, later)
        whitened = solve_across(_without(basis, later)) + spread @ (covariance @ (spread.T @ later))
        return remainder.extend(schur, whitened, scaled).reshape(right.shape)


@kernel
def _begin(
    solver: IterativeSolver, operator: Operator, A: PerSlot, weights: PerRow
) -> tuple[Factor, _IterativeFactor, _Term]:
    """The exact directions and the first probes, which share their solves."""
    remainder, count = solver.remainder, solver.aggregates.shape[1]
    incomplete = remainder.incomplete.factorise(operator, A, weights)
    schur = remainder.complement(incomplete, A, weights)
    basis = _orthonormal_means(remainder, schur, solver.aggregates)
    columns = jnp.concatenate([basis, _without(basis, solver.probes.columns(0, FEWEST_PROBES))], 1)
    products, solved, logs = _respond(solver, schur, basis, columns)

    spread, by_basis = basis + solved.solution[:, :count], products[:, :count]
    # T'ST, in which the solve's error is of second order.
    precision = by_basis.T @ spread - spread.T @ solved.residual[:, :count]
    precision = 0.5 * (precision + precision.T)
    covariance, _, exact_logdet = invert(precision)
    # The whole of S - I has no trace, so that across Q is minus that along it.
    logdet = exact_logdet + count - (basis * by_basis).sum() + logs[count:].sum()

    left = jnp.concatenate([spread, columns], 1)
    right = jnp.concatenate([spread @ covariance, -basis, solved.solution[:, count:]], 1)
    products = jnp.concatenate([basis @ precision - solved.residual[:, :count], products], 1)
    exact = _Exact(basis, spread, covariance)
    parts = _IterativeFactor(schur, exact, solved.steps, solver.tolerance, solver.probes.identity)
    return incomplete, parts, _Term(left, products, right, logdet)


@kernel
def _add_probes(
    solver: IterativeSolver, operator: Operator, A: PerSlot, parts: _IterativeFactor, sums: _Sums, first: int
) -> _Sums:
    probes = _without(parts.exact.basis, solver.probes.columns(first, BATCH))
    products, solved, logs = _respond(solver, parts.schur, parts.exact.basis, probes)
    term = _Term(probes, products, solved.solution, logs.sum())
    return jax.tree.map(jnp.add, sums, _sums(solver.remainder, operator, A, parts.schur, term))


@kernel
def _finish(
    remainder: Remainder, operator: Operator, A: PerSlot, incomplete: Factor, roots: Blocks, sums: _Sums
) -> tuple[Scalar, SelectedInverse]:
    blocks = []
    for root, defect in zip(roots, sums.defects, strict=True):
        whitened: Any = np.eye(root.shape[1]) - 0.5 * (defect + defect.swapaxes(1, 2))
        blocks.append(block_product(block_product(root, whitened), root.swapaxes(1, 2)))
    selected = remainder.incomplete.select_with_last(operator, A, incomplete, blocks)
    rows, leverage, by_level = jax.tree.map(jnp.add, selected, sums.selected)
    symmetric = tuple(0.5 * (block + block.swapaxes(1, 2)) for block in by_level)
    return incomplete.logdet + sums.logdet, SelectedInverse(rows, leverage, symmetric)


def _respond(
    solver: IterativeSolver, schur: Schur, basis: jax.Array, columns: jax.Array
) -> tuple[jax.Array, krylov.Solved, jax.Array]:
    """For each column z: S z, then x, then its term of the log-determinant."""
    products = solver.remainder.times(schur, columns)
    across = partial(_across, solver.remainder, schur, basis)
    solved, logs = krylov.solve_with_log(across, _without(basis, columns - products), solver.tolerance)
    return products, solved, nan_unless(jnp.isfinite(solved.solution[0]), logs)


@kernel
def _sums(remainder: Remainder, operator: Operator, A: PerSlot, schur: Schur, term: _Term) -> _Sums:
    left, products, right, logdet = term
    pairs = zip(remainder.operator.split(products), remainder.operator.split(right), strict=True)
    defects = tuple(short_sum(first[:, :, None] * second[:, None], -1) for first, second in pairs)
    extended = remainder.extend(schur, jnp.hstack([left, right]))
    selected = select_product(operator, A, *jnp.split(extended, 2, 1))
    return _Sums(selected, defects, logdet)


def _orthonormal_means(remainder: Remainder, schur: Schur, aggregates: jax.Array) -> jax.Array:
    """A basis of the aggregates in whitened coordinates, R^-1 times them."""
    inverses = schur.factor.parts.inverses[remainder.n_eliminated :]
    blocks = tuple(invert_blocks(inverse)[0] for inverse in inverses)
    means = remainder.whiten(schur, remainder.by_level(blocks, aggregates.astype(float)))
    lower = lax.linalg.cholesky(means.T @ means)
    return means @ lax.linalg.triangular_solve(lower, jnp.eye(len(lower)), left_side=True, lower=True).T


def _across(remainder: Remainder, schur: Schur, basis: jax.Array, columns: jax.Array) -> jax.Array:
    """S across Q, and the identity along it. Symmetric, since rounding may be all that a column holds."""
    across = columns - _along(basis, columns)
    change = remainder.times(schur, across) - across
    return columns + change - _along(basis, change)


def _without(basis: jax.Array, columns: jax.Array) -> jax.Array:
    """Twice, since after cancellation the first leaves rounding error that is large beside the rest."""
    once = columns - _along(basis, columns)
    return once - _along(basis, once)


def _along(basis: jax.Array, columns: jax.Array) -> jax.Array:
    return basis @ (basis.T @ columns)
