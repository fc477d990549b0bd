"""The variance of a prediction's error.

With b = L u, a row's linear predictor is x'beta + c'u. Given the parameters, u has the covariance
V = (A'WA + prior)^-1, and its mode moves with the parameters at the rate J. So

    var[eta] = c'Vc + (x + J'c)' cov[theta] (x + J'c),

which for a normal model is what the inverse of Henderson's equations gives.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from math import prod
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxglmm import tolerances
from jaxglmm.design.arrays import ABSENT, Membership
from jaxglmm.exceptions import ConvergenceWarning, InputError, warn
from jaxglmm.linalg.iterative.new_rows import leverage_of_new_rows
from jaxglmm.linalg.shapes import EffectColumns, PerEffect
from jaxglmm.linalg.system import Factor, System
from jaxglmm.marginal.packing import packed_length
from jaxglmm.posterior.conditional import Data, Parameters, condition
from jaxglmm.posterior.lines import lower_roots
from jaxglmm.results.prediction.moments import RowState
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.record import Record
from jaxglmm.tiers import jax_settings, kernel, to_host

_ACCURACY = 1e-6  # of the mode, in posterior standard deviations
_COMPLEX_STEP = 1e-40
_TILE_COLUMNS = 64
_TILE_CELLS = 2**23
_MOST_SOLVES = 128  # by the iterative solver; with more effects, random probes serve all rows at once


class StateError:
    """The error of the rows' estimated State: linear in that of theta, plus that of the effects."""

    def __init__(self, rows: Rows, state: RowState, effects: str) -> None:
        self.rows, self.root, names = rows, _covariance_root(rows.fit), rows.predictor_names
        self.parts = {"eta": rows.layout.beta} | rows.layout.family
        self.designs = {"eta": rows.predictors.X, **rows.predictors.parameter_designs}
        self.mode_gradients = np.zeros((len(names), 1, len(rows.theta)))  # through the effects
        self.effect_covariance = np.zeros((len(rows), len(names), len(names)))
        self.root_gradient = np.zeros((1, len(names), len(names), len(rows.theta)))
        if effects == "fitted" and rows.memberships and len(rows):
            with jax_settings():
                posterior = _Posterior(rows.fit)
                parts = (posterior.A(rows.along(direction)) for direction in np.eye(len(names)))
                self.mode_gradients = np.stack([A @ posterior.mode_gradient for A in parts])
                self.effect_covariance += posterior.covariance(rows)
            if not (np.isfinite(self.mode_gradients).all() and np.isfinite(self.effect_covariance).all()):
                raise InputError(
                    "The iterative solver did not converge for these intervals. Fit with solver='direct'."
                )
            self.effect_covariance += rows.among_predictors(partial(Rows.prior_variance, only_unseen=True))
        elif effects == "average":
            changes = np.moveaxis(rows.among_predictors(Rows.prior_variance_gradient), -1, 0)
            moved = lower_roots(state.root @ state.root.mT + 1j * _COMPLEX_STEP * changes)
            self.root_gradient = np.moveaxis(moved.imag / _COMPLEX_STEP, 0, -1)

    def in_theta(self, gradient: RowState) -> np.ndarray:
        """A function's gradient, (rows, parameters), from that in the state."""
        slopes = np.column_stack([gradient.raw[name] for name in self.rows.predictor_names])
        found = np.einsum("ia,aip->ip", slopes, self.mode_gradients)
        found += np.einsum("iab,iabp->ip", gradient.root, self.root_gradient)
        for name, slope in gradient.raw.items():
            slope = slope if slope.ndim == 2 else slope[:, None]
            if name in self.designs:
                slope = slope * self.designs[name].dense()
            found[:, self.parts[name]] += slope
        return found

    def propagate(self, gradient: RowState) -> tuple[np.ndarray, RowState]:
        """A function's standard error, and the likeliest change of the state that raises it by as much."""
        names, in_theta = self.rows.predictor_names, self.in_theta(gradient)
        slopes, by_root = np.column_stack([gradient.raw[name] for name in names]), in_theta @ self.root
        effect_step = np.einsum("iab,ib->ia", self.effect_covariance, slopes)
        se = np.sqrt(np.maximum((by_root**2).sum(1) + (slopes * effect_step).sum(1), 0.0))

        divisor = np.where(se > 0, se, np.inf)[:, None]
        theta_step, steps = by_root @ self.root.T / divisor, {}
        for name, slope in gradient.raw.items():
            step = theta_step[:, self.parts[name]]
            if name in self.designs:
                steps[name] = (step * self.designs[name].dense()).sum(1)
            else:
                steps[name] = step.reshape(slope.shape)
        effect_steps = (effect_step / divisor).T
        for name, by_mode, by_effects in zip(names, self.mode_gradients, effect_steps, strict=True):
            steps[name] = steps[name] + (theta_step * by_mode).sum(1) + by_effects
        root_step = np.einsum("ip,iabp->iab", theta_step, self.root_gradient)
        return self._if_determined(se, in_theta), RowState(steps, root_step)

    def _if_determined(self, se: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """NaN for a row that moves, by a fair share of its standard error, along a flat direction."""
        moves = np.abs(gradient @ self.rows.fit.solution.flat).max(1, initial=0.0)
        is_open = moves > tolerances.OPEN_PREDICTION * se
        if is_open.any():
            warn(
                f"The data do not determine {is_open.sum():,} of the predictions of "
                f"{self.rows.response.name!r}, so those have no standard error or interval. See fit.notes.",
                ConvergenceWarning,
            )
        return np.where(is_open, np.nan, se)


def _covariance_root(fit: Record) -> np.ndarray:
    if not np.isfinite(fit.solution.root).all():
        remedy = "See fit.notes." if fit.options.standard_errors else "Fit with standard_errors=True."
        raise InputError(f"An interval needs standard errors, and this fit has none. {remedy}")
    return fit.solution.root


class _Posterior:
    """The normal approximation to the effects' posterior at the estimates. Use it under `jax_settings`."""

    def __init__(self, fit: Record) -> None:
        self.problem = problem = fit.problem
        self.system, theta = problem.marginal.system, problem.coordinates.start
        self.matrices = problem.matrices(theta)
        self.parameters = problem.parameters(theta, self.matrices)
        self.conditional = condition(problem.marginal.data, self.parameters)
        self.laplace = problem.marginal.laplace(self.conditional, None, _ACCURACY)
        if not self.laplace.mode.converged:
            marginal = problem.with_possible_effects(theta).marginal
            self.laplace = marginal.laplace(self.conditional, None, _ACCURACY)
        if not (self.laplace.mode.converged and np.isfinite(float(self.laplace.factor.logdet))):
            raise InputError(
                "The effects' posterior has no clear mode at these estimates, so there is no interval with "
                "the fitted effects. See fit.notes, or use effects='none' or 'average'."
            )

    def A(self, rows: Rows) -> Any:
        """Z L for the seen levels, as a sparse matrix of rows by the problem's effects."""
        by_index = {index: (group, membership) for index, group, membership in rows.memberships}
        blocks = []
        for index, shape in zip(self.problem.order, self.system.operator.shapes, strict=True):
            block = sparse.csr_array((len(rows), prod(shape)))
            if index in by_index:
                group, membership = by_index[index]
                levels = membership.levels
                row, role = np.nonzero((levels != ABSENT) & (levels < len(group.levels)))
                values, k = membership.values[row, role] @ self.matrices[index].root, shape[1]
                columns = levels[row, role, None] * k + np.arange(k)
                block = sparse.csr_array((values.ravel(), (row.repeat(k), columns.ravel())), block.shape)
            blocks.append(block)
        return sparse.hstack(blocks, format="csr")

    @cached_property
    def mode_gradient(self) -> np.ndarray:
        """J, (effects, parameters). As in Henderson's equations, G, R and normal scales count as known."""
        problem, layout = self.problem, self.problem.layout
        pairs = zip(problem.design.responses, layout.responses, strict=True)
        moving = layout.mask(
            *(parts.beta if response.family.gaussian else parts.whole for response, parts in pairs)
        )
        gradient = np.zeros((self.system.operator.n_effects, layout.size))
        if moving.any():
            directions = problem.coordinates.from_natural[:, moving]
            gradient[:, moving] = _mode_changes(
                problem.marginal.data,
                self.parameters,
                self.system,
                self.laplace.factor,
                self.laplace.mode.effects,
                tuple(directions[parts.whole] for parts in layout.all_rows),
            )
        return gradient

    def covariance(self, rows: Rows) -> np.ndarray:
        """The covariance of each row's predictors, given the parameters."""
        if rows.are_fitted and rows.response.errors is None:
            return self._from_leverage(rows)
        return rows.among_predictors(self._variance)

    def _variance(self, rows: Rows) -> np.ndarray:
        """c'Vc for each row c of A, from the columns of V that they touch, a tile at a time."""
        A = self.A(rows)
        operator, by_column = self.system.operator, A.tocsc()
        longest = max(operator.effects.size, operator.n_effects, len(rows))
        width = int(np.clip(_TILE_CELLS // longest, 1, _TILE_COLUMNS))
        touched, variance = np.unique(A.indices), np.zeros(len(rows))
        if self.problem.noise and len(touched) > max(_MOST_SOLVES, self.problem.noise.probes):
            return self._by_probes(rows, self.problem.noise.probes)
        for start in range(0, len(touched), width):
            columns = touched[start : start + width]
            units = np.zeros((operator.n_effects, width))
            units[columns, np.arange(len(columns))] = 1.0
            tile = np.asarray(_solve(self.system, self.laplace.factor, units))[:, : len(columns)]
            part = by_column[:, columns]
            reached = np.unique(part.indices)
            variance[reached] += (part[reached].toarray() * (A[reached] @ tile)).sum(1)
        return variance

    def _by_probes(self, rows: Rows, probes: int) -> np.ndarray:
        problem, new_rows = self.problem, []
        by_index = {index: membership for index, _, membership in rows.memberships}
        for index in problem.order:
            group = problem.design.groups[index]
            empty = np.full((len(rows), 0), ABSENT), np.zeros((len(rows), 0, len(group.dimensions)))
            membership = by_index.get(index, Membership(*empty))
            is_seen = membership.levels < len(group.levels)
            values = (membership.values * is_seen[:, :, None]) @ self.matrices[index].root
            new_rows.append((np.where(is_seen, membership.levels, ABSENT).T, values.transpose(1, 2, 0)))
        A, weights = to_host((self.conditional.A, self.laplace.mode.weights))
        return leverage_of_new_rows(
            problem.ordering.groups, A, weights, new_rows, probes, rows.fit.options.seed
        )

    def _from_leverage(self, rows: Rows) -> np.ndarray:
        """The factorisation already holds c'Vc for the fitted rows, unless they were whitened."""
        responses = self.problem.design.responses
        place = [response.name for response in responses].index(rows.response.name)
        start = sum(map(packed_length, responses[:place]))
        leverage = np.asarray(self.laplace.selected.leverage)[start : start + packed_length(rows.response)]
        if (lines := to_host(self.problem.marginal.data.responses[place].lines)) is None:
            return leverage[: len(rows), None, None]
        return lines.covariance(leverage)[: len(rows)] * np.outer(lines.scales, lines.scales)


@kernel
def _solve(system: System, factor: Factor, right: EffectColumns) -> EffectColumns:
    return system.solver.solve(factor, right)


@kernel
def _mode_changes(
    data: Data,
    parameters: Parameters,
    system: System,
    factor: Factor,
    mode: PerEffect,
    directions: Sequence[Float[jax.Array, "_coefficients directions"]],
) -> Float[jax.Array, "effects directions"]:
    """The implicit function theorem on A'd1 = prior u, for each column of the responses' directions."""

    def pull(coefficients: tuple[jax.Array, ...]) -> jax.Array:
        conditional = condition(data, parameters._replace(coefficients=coefficients))
        eta = conditional.eta(system.operator, mode)
        return system.operator.transposed_times(conditional.A, conditional.derivatives(1, eta)[1])

    change = jax.linearize(pull, parameters.coefficients)[1]
    return system.solver.solve(factor, jax.vmap(change, 1, 1)(directions))
