"""The data's distribution given the effects, as a differentiable function of the parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.families.base import Family
from jaxglmm.linalg.tools import pytree, short_sum, static
from jaxglmm.posterior.residual_covariance import ErrorBlocks

Values = dict[str, jax.Array]


class Parameters(NamedTuple):
    coefficients: tuple[jax.Array, ...]  # of each response: beta, then its family's or its errors' own
    roots: tuple[jax.Array, ...]  # L of each group, in the order of elimination


@pytree
class Likelihood:
    """One response's rows, as a function of eta alone."""

    family: Family = static()
    varying: tuple[str, ...] = static()  # the parameters that have a value for each row
    y: jax.Array
    weights: jax.Array
    columns: Values
    parameters: Values

    def unweighted(self, order: int, eta: jax.Array) -> tuple[jax.Array, ...]:
        """The rows' log-likelihoods and their first `order` derivatives."""
        values = self.columns | self.parameters
        axes = {name: 0 if name in self.columns or name in self.varying else None for name in values}
        return jax.vmap(lambda *row: self.family.derivatives(order, *row), (0, 0, axes))(self.y, eta, values)

    def derivatives(self, order: int, eta: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(self.weights * derivative for derivative in self.unweighted(order, eta))

    def head(self, n_rows: int) -> "Likelihood":
        y, weights, columns = jax.tree.map(lambda own: own[:n_rows], (self.y, self.weights, self.columns))
        varying = {name: self.parameters[name][:n_rows] for name in self.varying}
        return replace(self, y=y, weights=weights, columns=columns, parameters=self.parameters | varying)


@pytree
class Rows:
    """One response's data. Rows of weight zero pad it to a common size."""

    family: Family = static()
    y: jax.Array
    weights: jax.Array
    offset: jax.Array
    X: jax.Array
    columns: Values
    parameter_designs: Values
    errors: ErrorBlocks | None

    def fixed_part(self, coefficients: jax.Array) -> jax.Array:
        return self.offset + self.X @ coefficients[: self.X.shape[1]]

    def own(self, coefficients: jax.Array) -> jax.Array:
        """The coefficients after beta."""
        return coefficients[self.X.shape[1] :]

    def whitened_design(self, coefficients: jax.Array) -> jax.Array:
        if self.errors is None:
            return self.X
        return self.errors.whiten(self.errors.whiteners(self.own(coefficients)), self.X.T).T

    def likelihood(self, coefficients: jax.Array) -> Likelihood:
        parameters, rest = {}, self.own(coefficients)
        for parameter in self.family.parameters:
            design = self.parameter_designs.get(parameter.name)
            size = prod(parameter.shape) if design is None else design.shape[1]
            raw = rest[:size].reshape(parameter.shape) if design is None else design @ rest[:size]
            parameters[parameter.name], rest = parameter.constrain(raw), rest[size:]
        varying = tuple(sorted(self.parameter_designs))
        return Likelihood(self.family, varying, self.y, self.weights, self.columns, parameters)


class Data(NamedTuple):
    responses: tuple[Rows, ...]
    Z: tuple[jax.Array, ...]  # each group's values on the rows of all responses, (members, dimensions, rows)


@pytree
class Conditional:
    """All responses' rows, one after another, with eta = offset + A u."""

    likelihoods: tuple[Likelihood, ...]
    offset: jax.Array
    loadings: jax.Array  # the non-zero values of A, (slots, rows)
    log_jacobian: jax.Array  # of the whitening

    def by_response(self, *arrays: jax.Array | np.ndarray) -> Iterator[tuple]:
        """Each response's likelihood, with its part of the arrays' last axis."""
        start = 0
        for likelihood in self.likelihoods:
            rows = slice(start, start := start + len(likelihood.y))
            yield likelihood, *(array[..., rows] for array in arrays)

    def derivatives(self, order: int, eta: jax.Array) -> tuple[jax.Array, ...]:
        parts = [likelihood.derivatives(order, own) for likelihood, own in self.by_response(eta)]
        return tuple(jnp.concatenate(derivative) for derivative in zip(*parts, strict=True))

    @property
    def parameters(self) -> tuple[Values, ...]:
        return tuple(likelihood.parameters for likelihood in self.likelihoods)

    def with_parameters(self, parameters: Sequence[Values]) -> "Conditional":
        pairs = zip(self.likelihoods, parameters, strict=True)
        return replace(self, likelihoods=tuple(replace(own, parameters=values) for own, values in pairs))


class Expectation(NamedTuple):
    """The posterior expectation of the complete-data score, for each input of the Conditional."""

    offset: jax.Array  # E[d1]
    loadings: jax.Array  # E[d1 u'] where A is non-zero
    parameters: tuple[Values, ...]  # E[d log f / d phi]


@jax.jit
def condition(data: Data, parameters: Parameters) -> Conditional:
    n_rows = sum(len(rows.y) for rows in data.responses)
    by_group = [
        short_sum(values[:, :, None] * root[:, :, None], 1).reshape(-1, n_rows)
        for values, root in zip(data.Z, parameters.roots, strict=True)
    ]
    unwhitened = jnp.concatenate(by_group) if by_group else jnp.zeros((1, n_rows))
    likelihoods, offsets, loadings, log_jacobian, start = [], [], [], jnp.zeros(()), 0
    for rows, coefficients in zip(data.responses, parameters.coefficients, strict=True):
        offset, own = rows.fixed_part(coefficients), unwhitened[:, start : (start := start + len(rows.y))]
        if rows.errors is not None:
            whiteners = rows.errors.whiteners(rows.own(coefficients))
            offset, own = rows.errors.whiten(whiteners, offset), rows.errors.whiten(whiteners, own)
            log_jacobian += rows.errors.log_jacobian(whiteners)
        likelihoods.append(rows.likelihood(coefficients))
        offsets.append(offset)
        loadings.append(own)
    return Conditional(
        tuple(likelihoods), jnp.concatenate(offsets), jnp.concatenate(loadings, 1), log_jacobian
    )


@jax.jit
def score(data: Data, parameters: Parameters, expectation: Expectation) -> Parameters:
    """The observed-data score: the chain rule from the Conditional back to the parameters."""

    def inputs(parameters: Parameters) -> tuple[Expectation, jax.Array]:
        conditional = condition(data, parameters)
        return Expectation(
            conditional.offset, conditional.loadings, conditional.parameters
        ), conditional.log_jacobian

    return jax.vjp(inputs, parameters)[1]((expectation, jnp.ones(())))[0]
