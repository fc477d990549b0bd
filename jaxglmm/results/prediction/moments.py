"""A family's mean, variance and category probabilities on many rows, with their gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.families.base import Family
from jaxglmm.families.differentiability import naming_missing_derivatives
from jaxglmm.families.tracing import moment_of
from jaxglmm.linalg.shapes import PerRow, Scalar
from jaxglmm.posterior.hermite import gauss_hermite
from jaxglmm.posterior.lines import lower_roots
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.tiers import jax_settings, kernel, to_host

Kind = Literal["mean", "squared_mean", "variance", "probability", "parameter"]

_TILE = 1024  # rows to a call, so that tables of every length share one compilation
_NODES = {1: 151, 2: 41, 3: 19, 4: 11}  # along each axis, by the number of predictors
_POINTS = 2**14  # quasi-random ones, for more predictors


class Rates(NamedTuple):
    """The derivatives of a row's inputs in one covariate. Those that are left out are zero."""

    raw: dict[str, Any]
    covariance: Any  # of the predictors
    columns: dict[str, Any]


class RowState(NamedTuple):
    """What a row's moment depends on and the fit has estimated."""

    raw: dict[str, Any]  # eta and the family's parameters, unconstrained
    root: Any  # the Cholesky factor of the normal distribution of the predictors that is averaged over
    rates: Rates | None = None  # with these, a moment gives its slope in place of its value

    @classmethod
    def of(cls, rows: Rows, effects: str = "fitted") -> "RowState":
        raw = rows.linear.raw(rows.fit.solution.effects) if effects == "fitted" else rows.linear.fixed
        shapes = {"eta": ()} | {p.name: p.raw_shape for p in rows.response.family.parameters}
        root = np.zeros((len(rows), *[rows.response.n_predictors] * 2))
        if effects == "average":
            rows.require_normal_effects()
            root = lower_roots(rows.among_predictors(Rows.prior_variance))
        by_row = {name: np.broadcast_to(raw[name], (len(rows), *shape)) for name, shape in shapes.items()}
        return cls(by_row, root)

    def zeros_except(self, name: str, value: Any) -> "RowState":
        """A gradient or a step of the same shapes, along one entry of `raw` alone."""
        direction = jax.tree.map(np.zeros_like, self)
        direction.raw[name] += value
        return direction

    def moved(self, step: "RowState", times: Any) -> "RowState":
        """By a multiple of the step, which may differ by row. No standard deviation goes below zero."""
        end = jax.tree.map(lambda here, change: here + (times * change.T).T, self, step)
        is_diagonal = np.eye(self.root.shape[1], dtype=bool)
        return end._replace(root=np.where(is_diagonal & (end.root < 0), 0.0, end.root))


@cache
def _rule(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal vector."""
    if dimensions not in _NODES:
        from scipy.stats.qmc import MultivariateNormalQMC

        half = MultivariateNormalQMC(np.zeros(dimensions), seed=0).random(_POINTS // 2)
        return np.vstack([half, -half]), np.full(_POINTS, 1 / _POINTS)
    nodes, log_weights = gauss_hermite(_NODES[dimensions])
    places = np.indices([len(nodes)] * dimensions).reshape(dimensions, -1).T
    return nodes[places], np.exp(log_weights[places].sum(1))


class _Function(NamedTuple):
    family: Family
    kind: Kind
    averaged: bool
    parameter: str

    def __call__(self, state: RowState, columns: dict[str, jax.Array], category: jax.Array) -> jax.Array:
        family, names = self.family, ("eta", *self.family.predictors)

        def moment(predictors: jax.Array, raw: dict, data: dict) -> jax.Array:
            raw = state.raw | raw
            given = columns | data | {p.name: p.constrain(raw[p.name]) for p in family.parameters}
            eta, given = predictors[0], given | family.predicted(predictors)
            if self.kind == "parameter":
                return given[self.parameter]
            if self.kind == "probability":
                return jnp.exp(family.log_likelihood(category, eta, **given))
            moment = moment_of(family, self.kind.removeprefix("squared_"), eta, given)
            if family.vector:
                moment = jnp.where(np.arange(len(moment)) == category, moment, 0.0).sum()
            return moment**2 if self.kind == "squared_mean" else moment

        def at(predictors: jax.Array) -> jax.Array:
            if (rates := state.rates) is None:
                return moment(predictors, {}, {})
            raw, data = {name: state.raw[name] for name in rates.raw}, {n: columns[n] for n in rates.columns}
            direction = jnp.stack([rates.raw[name] for name in names])
            slope = jax.jvp(moment, (predictors, raw, data), (direction, rates.raw, rates.columns))[1]
            if self.averaged:  # Price's theorem: a normal mean moves with the covariance by half the Hessian
                slope += jnp.sum(jax.hessian(moment)(predictors, {}, {}) * rates.covariance) / 2
            return slope

        centre = jnp.stack([state.raw[name] for name in names])
        if not self.averaged:
            return at(centre)
        nodes, weights = _rule(len(names))
        return weights @ jax.vmap(at)(centre + nodes @ state.root.T)


@dataclass(frozen=True)
class Moment:
    """A number for each row, as a function of the rows' state."""

    family: Family
    kind: Kind
    columns: dict[str, np.ndarray]
    averaged: bool = False
    category: int = 0  # the one whose probability this is, or the entry of a vector outcome
    parameter: str = ""  # the one whose value this is

    def value(self, state: RowState) -> np.ndarray:
        return self._in_tiles(_values, state)

    def gradient(self, state: RowState) -> RowState:
        return self._in_tiles(_gradients, state)

    def _in_tiles(self, on_tile: Callable[..., Any], state: RowState) -> Any:
        function = _Function(self.family, self.kind, self.averaged, self.parameter)
        size, tiles = len(state.root), []
        if not size:
            return state.raw["eta"] if on_tile is _values else state
        length = _TILE * _NODES[1] // len(_rule(state.root.shape[1])[1]) if self.averaged else _TILE
        with jax_settings(), naming_missing_derivatives(self.family, self.columns):
            for start in range(0, size, length):
                rows = np.minimum(np.arange(start, start + length), size - 1)
                arguments = jax.tree.map(lambda leaf, rows=rows: leaf[rows], (state, self.columns))
                tiles.append(to_host(on_tile(function, *arguments, np.float64(self.category))))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *tiles)


@kernel(static_argnums=0)
def _values(function: _Function, state: RowState, columns: dict[str, PerRow], category: Scalar) -> PerRow:
    return jax.vmap(function.__call__, (0, 0, None))(state, columns, category)


@kernel(static_argnums=0)
def _gradients(
    function: _Function, state: RowState, columns: dict[str, PerRow], category: Scalar
) -> RowState:
    return jax.vmap(jax.grad(function.__call__), (0, 0, None))(state, columns, category)
