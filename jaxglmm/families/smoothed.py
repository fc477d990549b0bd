"""A family with kinks, made smooth by a spline through its values on a lattice of eta.

The lattice stands still as eta moves, so the spline has four continuous derivatives wherever the kinks lie.
There are two splines. The blunt one is wide and keeps a concave function concave, so it has a mode and a
curvature to put nodes on. The sharp one reproduces cubics, and its integrals are right to third order.
"""

from dataclasses import dataclass, replace
from math import comb, factorial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.families.base import Family

Rows = TypeVar("Rows")  # any dataclass with a family and its columns

# Columns, under names that no argument can have.
_BLUNT_WIDTH, _SHARP_WIDTH, _IS_SHARP = "blunt width", "sharp width", "is sharp"
_DEGREE = 5
LATTICE_POINTS = _DEGREE + 3  # that one value of a spline takes
# A kink this far into a cell adds as much area as it takes. That is where the one at eta = y is put.
_PHASE = 0.5 - 12**-0.5


def _spline_coefficients() -> np.ndarray:
    """From the B-spline's six weights around a cell to the powers of the place within it."""
    matrix = np.zeros((_DEGREE + 1, _DEGREE + 1))
    for power, knot in np.ndindex(matrix.shape):
        terms = range(_DEGREE + 1 - knot)
        total = sum(
            (-1) ** k * comb(_DEGREE + 1, k) * (_DEGREE - knot - k) ** (_DEGREE - power) for k in terms
        )
        matrix[power, knot] = comb(_DEGREE, power) * total / factorial(_DEGREE)
    return matrix


_BLUNT = _spline_coefficients() @ np.eye(LATTICE_POINTS)[1:-1]
_SHARPENING = _spline_coefficients() @ np.diff(np.eye(LATTICE_POINTS), 2, axis=0) / -4  # undoes its variance


@dataclass(frozen=True)
class _Spline:
    base: Family

    def __call__(self, y: jax.Array, eta: jax.Array, **values: Any) -> jax.Array:
        is_sharp = values.pop(_IS_SHARP)
        width = jnp.where(is_sharp > 0, values.pop(_SHARP_WIDTH), values.pop(_BLUNT_WIDTH))
        origin = jnp.ravel(y)[0] + _PHASE * width
        place = (eta - origin) / width
        cell = jnp.floor(jax.lax.stop_gradient(place))
        lattice = origin + width * (cell + np.arange(-3.0, _DEGREE))
        heights = jax.vmap(lambda at: self.base.log_likelihood(y, at, **values))(lattice)
        *lower, total = _BLUNT @ heights + is_sharp * (_SHARPENING @ heights)
        for coefficient in reversed(lower):
            total = total * (place - cell) + coefficient
        return total


class Widths(NamedTuple):
    """Of each row's lattices."""

    blunt: np.ndarray
    sharp: np.ndarray


def smoothed(rows: Rows, widths: Widths) -> Rows:
    """With the blunt spline in place of their family."""
    family, columns = rows.family, rows.columns  # type: ignore[attr-defined]
    added = {_BLUNT_WIDTH: widths.blunt, _SHARP_WIDTH: widths.sharp, _IS_SHARP: np.zeros(len(widths.blunt))}
    made = replace(family, log_likelihood=_Spline(family), columns=(*family.columns, *added), hand_coded=())
    made = replace(made, original=made if family.is_builtin else None)
    return replace(rows, family=made, columns=columns | added)  # type: ignore[type-var]


def sharpened(rows: Rows) -> Rows:
    """With the sharp spline, if they are smoothed at all."""
    columns = rows.columns  # type: ignore[attr-defined]
    if _IS_SHARP not in columns:
        return rows
    return replace(rows, columns=columns | {_IS_SHARP: np.ones(len(columns[_IS_SHARP]))})  # type: ignore[type-var]
