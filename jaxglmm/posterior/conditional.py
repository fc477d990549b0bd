"""The data's distribution given the effects, as a differentiable function of the parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxglmm.families.base import Family
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import (
    Coefficients,
    PerEffect,
    PerResponseRow,
    PerRow,
    PerSlot,
    Scalar,
    Square,
)
from jaxglmm.linalg.tools import pytree, short_sum, static
from jaxglmm.posterior.residual_covariance import ErrorBlocks
from jaxglmm.tiers import kernel

Values = dict[str, jax.Array]


class Parameters(NamedTuple):
    coefficients: tuple[Coefficients, ...]  # of each response: beta, then those of its family or errors
    roots: tuple[Square, ...]  # L of each group, in the order of elimination


@pytree
class Likelihood:
    """One response's rows, as a function of eta alone."""

    family: Family = static()
    varying: tuple[str, ...] = static()  # the parameters that have a value for each row
    y: PerResponseRow
    weights: PerResponseRow
    columns: Values
    parameters: Values

    def unweighted(self, order: int, eta: PerResponseRow) -> tuple[PerResponseRow, ...]:
        """The rows' log-likelihoods and their first `order` derivatives, as in equation (7)."""
        values = self.columns | self.parameters
        axes = {name: 0 if name in self.columns or name in self.varying else None for name in values}
        return jax.vmap(lambda *row: self.family.derivatives(order, *row), (0, 0, axes))(self.y, eta, values)

    def derivatives(self, order: int, eta: PerResponseRow) -> tuple[PerResponseRow, ...]:
        return tuple(self.weights * derivative for derivative in self.unweighted(order, eta))

    def head(self, n_rows: int) -> "Likelihood":
        y, weights, columns = jax.tree.map(lambda array: array[:n_rows], (self.y, self.weights, self.columns))
        varying = {name: self.parameters[name][:n_rows] for name in self.varying}
        return replace(self, y=y, weights=weights, columns=columns, parameters=self.parameters | varying)


@pytree
class Rows:
    """One response's data. Rows of weight zero pad it to a common size."""

    family: Family = static()
    y: PerResponseRow
    weights: PerResponseRow
    offset: PerResponseRow
    X: Float[jax.Array, "_rows _columns"]
    columns: Values
    parameter_designs: Values
    errors: ErrorBlocks | None

    def fixed_part(self, coefficients: jax.Array) -> jax.Array:
        return self.offset + self.X @ coefficients[: self.X.shape[1]]

    def after_beta(self, coefficients: jax.Array) -> jax.Array:
        return coefficients[self.X.shape[1] :]

    def whitened_design(self, coefficients: jax.Array) -> jax.Array:
        if self.errors is None:
            return self.X
        return self.errors.whiten(self.errors.whiteners(self.after_beta(coefficients)), self.X.T).T

    def likelihood(self, coefficients: jax.Array) -> Likelihood:
        parameters, rest = {}, self.after_beta(coefficients)
        for parameter in self.family.parameters:
            design = self.parameter_designs.get(parameter.name)
            size = prod(parameter.shape) if design is None else design.shape[1]
            raw = rest[:size].reshape(parameter.shape) if design is None else design @ rest[:size]
            parameters[parameter.name], rest = parameter.constrain(raw), rest[size:]
        varying = tuple(sorted(self.parameter_designs))
        return Likelihood(self.family, varying, self.y, self.weights, self.columns, parameters)


class Data(NamedTuple):
    responses: tuple[Rows, ...]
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
            rows = slice(start, start := start + len(likelihood.y))
            yield likelihood, *(array[..., rows] for array in arrays)

    def derivatives(self, order: int, eta: PerRow) -> tuple[jax.Array, ...]:
        parts = [likelihood.derivatives(order, part) for likelihood, part in self.by_response(eta)]
        return tuple(jnp.concatenate(derivative) for derivative in zip(*parts, strict=True))

    def eta(self, operator: Operator, effects: PerEffect) -> PerRow:
        return self.offset + operator.times(self.A, effects)

    @property
    def parameters(self) -> tuple[Values, ...]:
        return tuple(likelihood.parameters for likelihood in self.likelihoods)

    def with_parameters(self, parameters: Sequence[Values]) -> "Conditional":
        pairs = zip(self.likelihoods, parameters, strict=True)
        return replace(
            self, likelihoods=tuple(replace(likelihood, parameters=values) for likelihood, values in pairs)
        )


class Expectation(NamedTuple):
    """The posterior expectation of the complete-data score, for each input of the Conditional."""

    offset: PerRow  # E[d1]
    A: PerSlot  # E[d1 u'] where A is non-zero
    parameters: tuple[Values, ...]  # E[d log f / d phi]


@kernel
def condition(data: Data, parameters: Parameters) -> Conditional:
    """The paper's f(y | b) of equation (1), at these parameters."""
    n_rows = sum(len(rows.y) for rows in data.responses)
    by_group = [
        short_sum(values[:, :, None] * root[:, :, None], 1).reshape(-1, n_rows)
        for values, root in zip(data.Z, parameters.roots, strict=True)
    ]
    unwhitened = jnp.concatenate(by_group) if by_group else jnp.zeros((1, n_rows))
    likelihoods, offsets, parts, log_jacobian, start = [], [], [], jnp.zeros(()), 0
    for rows, coefficients in zip(data.responses, parameters.coefficients, strict=True):
        offset, A = rows.fixed_part(coefficients), unwhitened[:, start : (start := start + len(rows.y))]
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
        return Expectation(
            conditional.offset, conditional.A, conditional.parameters
        ), conditional.log_jacobian

    return jax.vjp(inputs, parameters)[1]((expectation, jnp.ones(())))[0]
