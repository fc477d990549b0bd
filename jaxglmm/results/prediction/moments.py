"""A family's mean, variance and category probabilities on many rows, with their gradients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.families.base import Family
from jaxglmm.linalg.shapes import PerRow, Scalar
from jaxglmm.posterior.hermite import gauss_hermite
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.tiers import kernel, to_host

_TILE = 1024  # rows to a call, so that tables of every length share one compilation
_NODES = 151


class State(NamedTuple):
    """What a row's moment depends on and the fit has estimated."""

    eta: Any
    sd: Any  # of the normal distribution of eta that is averaged over
    raw: dict[str, Any]  # the family's parameters, unconstrained

    @classmethod
    def of(cls, rows: Rows, eta: np.ndarray, sd: Any = 0.0) -> "State":
        raw = rows.raw_parameters()
        by_row = {
            parameter.name: np.broadcast_to(raw[parameter.name], (len(rows), *parameter.shape))
            for parameter in rows.response.family.parameters
        }
        return cls(eta, np.broadcast_to(sd, eta.shape), by_row)


class _Function(NamedTuple):
    family: Family
    kind: Literal["mean", "variance", "probability"]
    averaged: bool

    def __call__(self, state: State, columns: dict[str, jax.Array], category: jax.Array) -> jax.Array:
        family = self.family
        values = columns | {
            parameter.name: parameter.constrain(state.raw[parameter.name]) for parameter in family.parameters
        }

        def at(eta: jax.Array) -> jax.Array:
            if self.kind == "probability":
                return jnp.exp(family.log_likelihood(category, eta, **values))
            return jnp.asarray(getattr(family, self.kind)(eta, **values), dtype=float)

        if not self.averaged:
            return at(state.eta)
        nodes, log_weights = gauss_hermite(_NODES)
        return np.exp(log_weights) @ jax.vmap(at)(state.eta + state.sd * nodes)


@dataclass(frozen=True)
class Moment:
    """A number for each row, as a function of the rows' state."""

    family: Family
    kind: Literal["mean", "variance", "probability"]
    columns: dict[str, np.ndarray]
    averaged: bool = False
    category: int = 0  # the one whose probability this is

    def of_category(self, category: int) -> "Moment":
        return replace(self, category=category)

    def value(self, state: State) -> np.ndarray:
        return self._in_tiles(_values, state)

    def gradient(self, state: State) -> State:
        return self._in_tiles(_gradients, state)

    def _in_tiles(self, on_tile: Callable[..., Any], state: State) -> Any:
        function, size, tiles = _Function(self.family, self.kind, self.averaged), len(state.eta), []
        if not size:
            return state.eta if on_tile is _values else state
        with jax.enable_x64(True):
            for start in range(0, size, _TILE):
                rows = np.minimum(np.arange(start, start + _TILE), size - 1)
                arguments = jax.tree.map(lambda leaf, rows=rows: leaf[rows], (state, self.columns))
                tiles.append(to_host(on_tile(function, *arguments, np.float64(self.category))))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *tiles)


@kernel(static_argnums=0)
def _values(function: _Function, state: State, columns: dict[str, PerRow], category: Scalar) -> PerRow:
    return jax.vmap(function.__call__, (0, 0, None))(state, columns, category)


@kernel(static_argnums=0)
def _gradients(function: _Function, state: State, columns: dict[str, PerRow], category: Scalar) -> State:
    return jax.vmap(jax.grad(function.__call__), (0, 0, None))(state, columns, category)
