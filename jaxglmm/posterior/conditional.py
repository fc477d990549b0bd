"""The data's distribution given the effects, as a differentiable function of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxglmm.families.base import Family, directional_derivatives
from jaxglmm.families.smoothed import sharpened
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import Coefficients, PerEffect, PerResponseRow, PerRow, PerSlot, Scalar, Square
from jaxglmm.linalg.tools import pytree, short_sum, static, take
from jaxglmm.linalg.tracing import constant
from jaxglmm.posterior.lines import Lines
from jaxglmm.posterior.residual_covariance import ErrorBlocks
from jaxglmm.tiers import kernel, total

Values = dict[str, jax.Array]

_IMPOSSIBLE = -1e100  # a lower log-likelihood may have derivatives that overflow


class Parameters(NamedTuple):
    coefficients: tuple[Coefficients, ...]  # of each response: beta, then those of its family or errors
    roots: tuple[Square, ...]  # L of each group, in the order of elimination


@pytree
class Likelihood:
    """One response's rows, as a function of eta alone. With several predictors, that of their lines."""

    family: Family = static()
    varying: tuple[str, ...] = static()  # the parameters that have a value for each row
    y: Float[jax.Array, "_rows ..."]
    weights: PerResponseRow
    columns: Values
    parameters: Values  # except those that have linear predictors
    lines: Lines | None = None
    stand_ins: Any = None  # as in PackedRows

    @property
    def n_lines(self) -> int:
        return len(self.y) * (len(self.lines) if self.lines else 1)

    def unweighted(self, order: int, eta: PerResponseRow) -> tuple[PerResponseRow, ...]:
        """The rows' log-likelihoods and their first `order` derivatives, as in equation (7)."""
        if (lines := self.lines) is None:
            return self._by_row(lambda *row: self.family.derivatives(order, *row), eta)

        def of_row(y: jax.Array, at: jax.Array, values: Values) -> tuple[jax.Array, ...]:
            along = partial(self.family.along, order, y, at * lines.scales, values=values)
            return jax.vmap(along)(lines.directions(order) * lines.scales)

        by_order = self._by_row(of_row, lines.predictors(eta))
        return tuple(lines.shares(directional, order) for order, directional in enumerate(by_order))

    def derivatives(self, order: int, eta: PerResponseRow) -> tuple[PerResponseRow, ...]:
        return tuple(self._weighted(derivative) for derivative in self.unweighted(order, eta))

    def at_node(self, eta: PerResponseRow, mode: PerResponseRow) -> PerResponseRow:
        """The log-likelihoods at a node of a rule, which may lie outside the support of a user's family.

        There it is -inf, and is differentiated at the mode instead, since a NaN would spread to every score.
        """
        if self.family.is_builtin:
            return self.derivatives(0, eta)[0]
        by_line = constant(self).derivatives(0, constant(eta))[0].reshape(-1, len(self.y))
        is_possible = jnp.tile((by_line[0] > _IMPOSSIBLE) | (self.weights == 0), len(by_line))
        return jnp.where(is_possible, self.derivatives(0, jnp.where(is_possible, eta, mode))[0], -jnp.inf)

    def expansion(self, eta: PerResponseRow, leverage: PerResponseRow) -> tuple[PerResponseRow, ...]:
        """d1, d2, d3 and d4 h. On lines the last is the Hessian of tr(h d2), with h held still."""
        if (lines := self.lines) is None:
            _, *lower, d4 = self.derivatives(4, eta)
            return *lower, d4 * leverage
        family, directions = self.family, lines.directions(2) * lines.scales

        def of_row(y: jax.Array, given: tuple[jax.Array, jax.Array], values: Values) -> jax.Array:
            at, weights = given

            def trace(raw: jax.Array) -> jax.Array:
                seconds = jax.vmap(lambda direction: family.along(2, y, raw, direction, values)[2])
                return weights @ seconds(directions)

            along = partial(
                directional_derivatives, trace, 2, at * lines.scales, is_forward=family.is_forward
            )
            return jax.vmap(along)(directions)[2]

        directional = self._by_row(of_row, (lines.predictors(eta), lines.leverage_weights(leverage)))
        return *self.derivatives(3, eta)[1:], self._weighted(lines.shares(directional, 2))

    def given(self, eta: Any) -> tuple[Any, Values]:
        """Eta itself, and the values that are known for each row: the columns and the other predictors."""
        if self.lines is None:
            return eta, self.columns
        raw = self.lines.split(eta)
        return raw[0], self.columns | self.family.predicted(raw)

    def row_scores(self, eta: PerResponseRow) -> Values:
        """Each row's derivative in the family's parameters, with the rows last."""

        def loglik(parameters: Values, y: jax.Array, eta: Scalar, others: Values) -> jax.Array:
            return self.family.derivatives(0, y, eta, others | parameters)[0]

        if not self.parameters:
            return {}
        axes = {name: 0 if name in self.varying else None for name in self.parameters}
        varying = self._standing_in({name: self.parameters[name] for name in self.varying})
        rows = self._standing_in((self.y, *self.given(eta)))
        return jax.vmap(jax.grad(loglik), (axes, 0, 0, 0), -1)(self.parameters | varying, *rows)

    def summed_scores(self, integrals: Values, mass: jax.Array) -> Values:
        """The parameters' scores, from each row's integrals of `row_scores` and of one."""
        scores = {name: integral * self.weights / mass for name, integral in integrals.items()}
        return {name: rows if name in self.varying else rows.sum(-1) for name, rows in scores.items()}

    def _by_row(self, function: Callable[..., Any], at: Any) -> Any:
        by_row = self.columns | {name: self.parameters[name] for name in self.varying}
        y, at, by_row = self._standing_in((self.y, at, by_row))
        axes = dict.fromkeys(self.parameters) | dict.fromkeys(by_row, 0)
        return jax.vmap(function, (0, 0, axes))(y, at, self.parameters | by_row)

    def _standing_in(self, by_row: Any) -> Any:
        return (
            by_row
            if self.stand_ins is None
            else jax.tree.map(lambda rows: take(jnp.asarray(rows), self.stand_ins), by_row)
        )

    def _weighted(self, on_lines: PerResponseRow) -> PerResponseRow:
        return (jnp.tile(self.weights, len(self.lines)) if self.lines else self.weights) * on_lines

    def head(self, n_rows: int) -> "Likelihood":
        if n_rows == self.n_lines:
            return self
        varying = {name: self.parameters[name] for name in self.varying}
        rows = {"y": self.y, "weights": self.weights, "columns": self.columns, "stand_ins": self.stand_ins}
        rows, varying = jax.tree.map(lambda array: array[:n_rows], (rows, varying))
        return replace(self, **rows, parameters=self.parameters | varying)


@pytree
class PackedRows:
    """One response's data. Rows of weight zero pad it to a common size."""

    family: Family = static()
    y: Float[jax.Array, "_rows ..."]
    weights: PerResponseRow
    offset: PerResponseRow
    X: Float[jax.Array, "_rows _columns"]
    columns: Values
    parameter_designs: Values
    errors: ErrorBlocks | None
    parameter_offsets: Values = field(default_factory=dict)
    lines: Lines | None = None
    # For a user's family, the row whose likelihood each takes: its own, unless it has no weight. No effect
    # keeps such a row inside the support, and zero times NaN is NaN.
    stand_ins: Any = None

    @property
    def n_lines(self) -> int:
        return len(self.y) * (len(self.lines) if self.lines else 1)

    def fixed_part(self, coefficients: jax.Array) -> jax.Array:
        eta = self.offset + self.X @ coefficients[: self.X.shape[1]]
        if self.lines is None:
            return eta
        raw = self._raw_parameters(coefficients)
        return (self.lines.mixing @ jnp.stack([eta, *(raw[name] for name in self.family.predictors)])).ravel()

    def after_beta(self, coefficients: jax.Array) -> jax.Array:
        return coefficients[self.X.shape[1] :]

    def whitened_design(self, coefficients: jax.Array) -> jax.Array:
        """X on the lines, after any whitening."""
        if self.lines is not None:
            return (self.lines.mixing[:, 0, None, None] * self.X).reshape(self.n_lines, self.X.shape[1])
        if self.errors is None:
            return self.X
        return self.errors.whiten(self.errors.whiteners(self.after_beta(coefficients)), self.X.T).T

    def likelihood(self, coefficients: jax.Array) -> Likelihood:
        family, raw = self.family, self._raw_parameters(coefficients)
        parameters = {
            parameter.name: parameter.constrain(raw[parameter.name])
            for parameter in family.parameters
            if parameter.name not in family.predictors
        }
        varying = tuple(sorted(self.parameter_designs.keys() & parameters.keys()))
        rows = self.y, self.weights, self.columns
        return Likelihood(family, varying, *rows, parameters, self.lines, self.stand_ins)

    def _raw_parameters(self, coefficients: jax.Array) -> Values:
        raw, rest = {}, self.after_beta(coefficients)
        for parameter in self.family.parameters:
            name, design = parameter.name, self.parameter_designs.get(parameter.name)
            size = prod(parameter.raw_shape) if design is None else design.shape[1]
            raw[name] = rest[:size].reshape(parameter.raw_shape) if design is None else design @ rest[:size]
            if name in self.parameter_offsets:
                raw[name] += self.parameter_offsets[name]
            rest = rest[size:]
        return raw


class Data(NamedTuple):
    responses: tuple[PackedRows, ...]
    Z: tuple[Float[jax.Array, "_members _dimensions rows"], ...]  # each group's non-zero values


@pytree
class Conditional:
    """All responses' rows, one after another, with eta = offset + A u."""

    likelihoods: tuple[Likelihood, ...]
    offset: PerRow
    A: PerSlot  # its non-zero values
    log_jacobian: Scalar  # of the whitening

    def by_response(self, *arrays: jax.Array | np.ndarray) -> Iterator[tuple]:
        """Each response's likelihood, with its part of the arrays' last axis."""
        start = 0
        for likelihood in self.likelihoods:
            rows = slice(start, start := start + likelihood.n_lines)
            yield likelihood, *(array[..., rows] for array in arrays)

    def derivatives(self, order: int, eta: PerRow) -> tuple[jax.Array, ...]:
        parts = [likelihood.derivatives(order, part) for likelihood, part in self.by_response(eta)]
        return tuple(jnp.concatenate(derivative) for derivative in zip(*parts, strict=True))

    def expansion(self, eta: PerRow, leverage: PerRow) -> tuple[jax.Array, ...]:
        parts = [likelihood.expansion(*arrays) for likelihood, *arrays in self.by_response(eta, leverage)]
        return tuple(jnp.concatenate(derivative) for derivative in zip(*parts, strict=True))

    def touches(self, A: np.ndarray) -> np.ndarray:
        """Where A is not zero, on all lines of a row if it is on any."""
        parts = []
        for likelihood, part in self.by_response(A != 0):
            count = likelihood.n_lines // len(likelihood.y)
            parts.append(part if count == 1 else np.tile(part.reshape(len(A), count, -1).any(1), count))
        return np.hstack(parts)

    def eta(self, operator: Operator, effects: PerEffect) -> PerRow:
        return self.offset + operator.times(self.A, effects)

    @property
    def parameters(self) -> tuple[Values, ...]:
        return tuple(likelihood.parameters for likelihood in self.likelihoods)

    def sharpened(self) -> "Conditional":
        """For an integral, where the mode's search has a blunt spline in the place of a kink."""
        return replace(self, likelihoods=tuple(map(sharpened, self.likelihoods)))

    def with_parameters(self, parameters: Sequence[Values]) -> "Conditional":
        pairs = zip(self.likelihoods, parameters, strict=True)
        likelihoods = tuple(replace(likelihood, parameters=values) for likelihood, values in pairs)
        return replace(self, likelihoods=likelihoods)


class Expectation(NamedTuple):
    """The posterior expectation of the complete-data score, for each input of the Conditional."""

    offset: PerRow  # E[d1]
    A: PerSlot  # E[d1 u'] where A is non-zero
    parameters: tuple[Values, ...]  # E[d log f / d phi]


@kernel
def condition(data: Data, parameters: Parameters) -> Conditional:
    """The paper's f(y | b) of equation (1), at these parameters."""
    n_rows = sum(rows.n_lines for rows in data.responses)
    by_group = [
        short_sum(values[:, :, None] * root[:, :, None], 1).reshape(-1, n_rows)
        for values, root in zip(data.Z, parameters.roots, strict=True)
    ]
    unwhitened = jnp.concatenate(by_group) if by_group else jnp.zeros((1, n_rows))
    likelihoods, offsets, parts, log_jacobian, start = [], [], [], jnp.zeros(()), 0
    for rows, coefficients in zip(data.responses, parameters.coefficients, strict=True):
        offset, A = rows.fixed_part(coefficients), unwhitened[:, start : (start := start + rows.n_lines)]
        if rows.errors is not None:
            whiteners = rows.errors.whiteners(rows.after_beta(coefficients))
            offset, A = rows.errors.whiten(whiteners, offset), rows.errors.whiten(whiteners, A)
            log_jacobian += rows.errors.log_jacobian(whiteners)
        likelihoods.append(rows.likelihood(coefficients))
        offsets.append(offset)
        parts.append(A)
    return Conditional(tuple(likelihoods), jnp.concatenate(offsets), jnp.concatenate(parts, 1), log_jacobian)


@kernel
def score(data: Data, parameters: Parameters, expectation: Expectation) -> Parameters:
    """The observed-data score of equation (6): the chain rule from the Conditional back to the parameters.

    For beta that is X' E[d1], equation (8). For R it runs through the whitening, and is equation (11).
    """

    def inputs(parameters: Parameters) -> tuple[Expectation, jax.Array]:
        conditional = condition(data, parameters)
        varied = Expectation(conditional.offset, conditional.A, conditional.parameters)
        return varied, conditional.log_jacobian

    return total(jax.vjp(inputs, parameters)[1]((expectation, jnp.ones(())))[0])
