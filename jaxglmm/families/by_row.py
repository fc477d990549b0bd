"""A family's functions on the rows of a fit, from and to NumPy."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglmm.families.base import Family
from jaxglmm.families.differentiability import naming_missing_derivatives
from jaxglmm.linalg.shapes import PerRow
from jaxglmm.tiers import jax_settings, kernel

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
        spread = {
            name: np.broadcast_to(np.asarray(value, dtype=float), (len(y), *shapes.get(name, ())))
            for name, value in values.items()
        }
        return cls(np.asarray(y, dtype=float), np.asarray(eta, dtype=float), spread)

    def take(self, rows: Any) -> "FamilyRows":
        return jax.tree.map(lambda array: array[rows], self)


def derivatives_by_row(family: Family, order: int, rows: FamilyRows) -> np.ndarray:
    """The log-likelihood and its first `order` derivatives in eta, with shape (order + 1, rows)."""
    size, tiles = len(rows.y), []
    with jax_settings(), naming_missing_derivatives(family, rows.values):
        for start in range(0, size, _TILE):
            tile = rows.take(np.minimum(np.arange(start, start + _TILE), size - 1))
            tiles.append(np.array(_derivatives(family, order, rows=tile)))
    return np.hstack(tiles)[:, :size]


def logliks_at(family: Family, rows: FamilyRows, etas: np.ndarray) -> np.ndarray:
    """At each row's own etas, (rows, points). NaN is what a formula gives outside its support, and is -inf."""
    repeated = rows.take(np.arange(len(etas)).repeat(etas.shape[1]))._replace(eta=etas.ravel())
    logliks = derivatives_by_row(family, 0, repeated).reshape(etas.shape)
    return np.where(np.isnan(logliks), -np.inf, logliks)


@kernel(static_argnums=(0, 1))
def _derivatives(family: Family, order: int, rows: FamilyRows) -> tuple[PerRow, ...]:
    return jax.vmap(partial(family.derivatives, order))(*rows)
