"""The grid of y by eta on which an author checks a family."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.families.differentiability import naming_missing_derivatives
from jaxglmm.families.gaps import filled
from jaxglmm.families.tracing import traced
from jaxglmm.tiers import jax_settings, kernel

ORDERS = ("loglik", "d1", "d2", "d3", "d4")


def spanning(eta_range: ArrayLike) -> np.ndarray:
    """Even steps from the least to the greatest number. NaN, as for an incomplete row, is passed over."""
    try:
        given = np.asarray(eta_range, dtype=float).ravel()
    except (TypeError, ValueError):
        given = np.empty(0)
    given = given[~np.isnan(given)]
    if not (given.size and np.isfinite(given).all()):
        raise InputError("eta_range takes finite numbers, such as (-5, 5) or fit.predict(scale='link').")
    least, greatest = given.min(), given.max()
    # Formulas often fail at exactly zero.
    return np.append(np.linspace(least, greatest, 161), np.clip(0.0, least, greatest))


def read_grid(
    family: Family, y: ArrayLike, eta: ArrayLike | None, values: Mapping[str, ArrayLike] | None
) -> tuple[Family, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The family, y, the sorted grid, and every value with a leading axis along y."""
    y = np.array(y, dtype=float, ndmin=2)
    y = y if family.vector else y.ravel()
    if family.vector and (y.ndim > 2 or y.shape[1] < 2):
        raise InputError(
            f"The family {family.name!r} takes vectors, so y must be like [[1, 0, 2], [0, 0, 1]]."
        )
    is_given = np.isfinite(y) | (np.isnan(y) & family.has_mask & np.isfinite(y).any(-1, keepdims=True))
    eta = np.unique(np.asarray(spanning((-40, 40)) if eta is None else eta, dtype=float))
    if not (y.size and eta.size and is_given.all() and np.isfinite(eta).all()):
        raise InputError("y and eta must each hold at least one number, and only finite ones.")
    n_rows = len(y)
    given = {name: np.asarray(value, dtype=float) for name, value in (values or {}).items()}
    columns = [name for name in family.columns if not (family.has_mask and name == OBSERVED)]
    known = [*(parameter.name for parameter in family.parameters), *columns]
    if family.has_mask and OBSERVED in given:  # the same as NaN in y
        y = np.where(given.pop(OBSERVED), y, np.nan)
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"The family {family.name!r} takes no {unknown[0]!r}. It takes {known}.")
    if missing := [name for name in columns if name not in (*given, *family.optional_columns)]:
        raise InputError(f"The family {family.name!r} needs a column. Pass values={{{missing[0]!r}: ...}}.")

    def along_y(name: str, value: np.ndarray, shape: tuple[int, ...] = ()) -> np.ndarray:
        try:
            return np.broadcast_to(value, (n_rows, *shape))
        except ValueError:
            raise InputError(
                f"values[{name!r}] must have shape {shape or (n_rows,)}, not {value.shape}."
            ) from None

    rows = {name: along_y(name, given[name]) for name in family.columns if name in given}
    if family.vector:
        y, rows = filled(family, y, rows)
    if not family.supports(y, rows).all():
        raise InputError(f"The family {family.name!r} needs {family.support_text or 'other values'} in y.")
    if family.outcome == "ordinal":
        sizes = [
            given[parameter.name].size
            for parameter in family.parameters
            if parameter.kind == "ordered" and parameter.name in given
        ]
        if sizes and y.max() > sizes[0]:
            raise InputError(f"With {sizes[0]} thresholds, y must be at most {sizes[0]}.")
        family = family.for_outcomes(1 + (sizes[0] if sizes else max(int(y.max()), 1)))
    if family.outcome == "nominal":
        family = family.for_outcomes(max(int(y.max()) + 1, 2))
    if any(parameter.name not in given for parameter in family.parameters):
        given = _telling_values(family, family.starting_values(y, rows)) | given
    rows |= {
        parameter.name: along_y(parameter.name, given[parameter.name], parameter.shape)
        for parameter in family.parameters
    }
    return traced(family, y, rows), y, eta, rows


def _telling_values(family: Family, start: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The starting values, but moved off 0, 1 and one half, where a lost term or factor may not show."""
    values = {}
    for place, parameter in enumerate(family.parameters):
        value, raw = start[parameter.name], parameter.unconstrain(start[parameter.name])
        if np.isin(value, (0, 1)).any() or (raw == 0).any():
            moves = 0.3 + 0.4 * (0.618 * (place + 1) + 0.27 * np.arange(raw.size).reshape(raw.shape)) % 0.4
            value = np.asarray(parameter.constrain(raw + moves, np))
        values[parameter.name] = value
    return values


def outcome_labels(y: np.ndarray, rows: Mapping[str, np.ndarray]) -> list[Any]:
    """For a table's column y. A vector is a tuple, with NaN for a missing entry."""
    if y.ndim == 1:
        return y.tolist()
    return list(map(tuple, np.where(rows.get(OBSERVED, True), y, np.nan).tolist()))


def on_grid(
    family: Family, y: np.ndarray, eta: np.ndarray, rows: dict[str, np.ndarray], order: int = 4
) -> np.ndarray:
    """The log-likelihood and its derivatives, with shape (order + 1, y, eta)."""
    over_eta = jax.vmap(partial(family.derivatives, order), (None, 0, None))
    with jax_settings(), naming_missing_derivatives(family, rows):
        return np.array(kernel(jax.vmap(over_eta, (0, None, 0)))(y, eta, rows))
