"""A family's functions on the rows of a fit, from and to NumPy."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.families.differentiability import naming_missing_derivatives
from jaxglmm.linalg.shapes import PerRow
from jaxglmm.tiers import jax_settings, kernel, to_host

_TILE = 1024  # rows to a call, so that tables of every length share one compilation


class FamilyRows(NamedTuple):
    """Every array has a leading axis along the rows."""

    y: np.ndarray
    eta: np.ndarray
    values: dict[str, np.ndarray]  # the family's columns and parameters

    @classmethod
    def of(cls, family: Family, y: Any, eta: Any, values: Mapping[str, Any]) -> "FamilyRows":
        """Each value may be given once for all rows."""
        shapes = {parameter.name: parameter.shape for parameter in family.parameters}
        shapes |= {OBSERVED: np.shape(y)[1:]} if family.has_mask else {}
        spread = {
            name: np.broadcast_to(np.asarray(value, dtype=float), (len(y), *shapes.get(name, ())))
            for name, value in values.items()
        }
        return cls(np.asarray(y, dtype=float), np.asarray(eta, dtype=float), spread)

    def take(self, rows: Any) -> "FamilyRows":
        return jax.tree.map(lambda array: array[rows], self)


def derivatives_by_row(family: Family, order: int, rows: FamilyRows) -> np.ndarray:
    """The log-likelihood and its first `order` derivatives in eta, with shape (order + 1, rows)."""
    return np.array(_in_tiles(partial(_derivatives, family, order), family, rows))


def scores_by_row(family: Family, rows: FamilyRows) -> dict[str, np.ndarray]:
    """The log-likelihood's derivatives in the parameters."""
    return _in_tiles(partial(_scores, family), family, rows) if family.parameters else {}


def _in_tiles(on_tile: Callable[..., Any], family: Family, rows: FamilyRows) -> Any:
    size, tiles = len(rows.y), []
    with jax_settings(), naming_missing_derivatives(family, rows.values):
        for start in range(0, size, _TILE):
            tile = rows.take(np.minimum(np.arange(start, start + _TILE), size - 1))
            tiles.append(to_host(on_tile(rows=tile)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *tiles)


def logliks_at(family: Family, rows: FamilyRows, etas: np.ndarray) -> np.ndarray:
    """At each row's own etas, (rows, points). NaN, as a formula gives outside its support, is -inf."""
    repeated = rows.take(np.arange(len(etas)).repeat(etas.shape[1]))._replace(eta=etas.ravel())
    logliks = derivatives_by_row(family, 0, repeated).reshape(etas.shape)
    return np.where(np.isnan(logliks), -np.inf, logliks)


@kernel(static_argnums=(0, 1))
def _derivatives(family: Family, order: int, rows: FamilyRows) -> tuple[PerRow, ...]:
    return jax.vmap(partial(family.derivatives, order))(*rows)


@kernel(static_argnums=0)
def _scores(family: Family, rows: FamilyRows) -> dict[str, Float[jax.Array, "rows ..."]]:
    def loglik(parameters: dict[str, Any], y: Any, eta: Any, values: dict[str, Any]) -> jax.Array:
        return family.derivatives(0, y, eta, values | parameters)[0]

    parameters = {parameter.name: rows.values[parameter.name] for parameter in family.parameters}
    return jax.vmap(jax.grad(loglik))(parameters, *rows)


def show_outcome(rows: FamilyRows, row: int) -> str:
    """For a message. A missing entry shows as nan."""
    if rows.y.ndim == 1:
        return f"{rows.y[row]:g}"
    entries = (
        np.where(rows.values[OBSERVED][row], rows.y[row], np.nan) if OBSERVED in rows.values else rows.y[row]
    )
    return f"[{', '.join(f'{entry:g}' for entry in entries)}]"
