"""`check_family`: where a family's derivatives are not finite or not accurate, and what else is unsound."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxglmm.exceptions import InputError, warn
from jaxglmm.families import findings
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows
from jaxglmm.families.catalogue import lookup
from jaxglmm.families.differentiability import missing_in_parameters
from jaxglmm.families.finiteness import WHERE_ADVICE, spoilt_by_where
from jaxglmm.families.grid import ORDERS, on_grid, outcome_labels, read_grid, spanning

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["derivative", "problem", "y", "eta_from", "eta_to", "relative_error"]
_STEP = 0.5  # the furthest that a point is from the etas with which it is compared


def check_family(
    family: str | Family,
    y: ArrayLike,
    eta: ArrayLike | None = None,
    *,
    eta_range: ArrayLike | None = None,
    values: Mapping[str, ArrayLike] | None = None,
    link: Any = None,
    tolerance: float = 1e-6,
) -> "pd.DataFrame":
    """Find mistakes in a family's derivatives, its total over y, and its mean, variance, cdf or sampler.

    Each derivative is compared with numerical derivatives of the one before it, over many step sizes,
    and with its values close by, which shows rounding noise. Kinks and jumps are sought, and the other checks
    made, at values of eta where y is likely.

    Args:
        y: A few values of the response. For a vector family, a few rows, with NaN for a missing entry.
        eta: The points to try. The default runs from -40 to 40 and includes 0.
        eta_range: In place of `eta`, numbers whose range is tried, such as `fit.predict(scale="link")`.
        values: Parameters and columns, as one value or one per y. Parameters default to their starting
            values, moved off 0 and 1.
        tolerance: The relative error to allow, beyond the uncertainty of the numerical derivative.

    Returns:
        A row for each y, derivative and stretch of eta with a problem. An empty table is a pass.
        Where there is more to say, a warning and `attrs["notes"]` give the cause or the remedy.
    """
    import pandas as pd

    if not (isinstance(tolerance, Real) and float(tolerance) >= 0):
        raise InputError(f"tolerance must be a number from 0 up, not {tolerance!r}.")
    has_points = eta is not None
    if eta_range is not None:
        if eta is not None:
            raise InputError("Give eta or eta_range, not both.")
        eta = spanning(eta_range)
    family, y, eta, by_y = read_grid(lookup(family, link), y, eta, values)
    found, spoilt, labels = [], [], outcome_labels(y, by_y)
    missing = {} if family.is_builtin else missing_in_parameters(family, by_y)
    estimable = family.holding(missing)
    for name, problem, is_bad, errors, is_from_where in _problems(estimable, y, eta, by_y, tolerance):
        if is_from_where:
            spoilt.append(name)
        for row in range(len(y)):
            edges = np.flatnonzero(np.diff(is_bad[row], prepend=False, append=False))
            for first, stop in edges.reshape(-1, 2):
                worst = errors[row, first:stop].max() or np.nan
                found.append((name, problem, labels[row], eta[first], eta[stop - 1], worst))
    notes = {"where": f"gives NaN for {', '.join(spoilt)}. {WHERE_ADVICE.rstrip('.')}"} if spoilt else {}
    for name, cause in missing.items():
        found += [(f"d/d{name}", "not differentiable", label, eta[0], eta[-1], np.nan) for label in labels]
        notes[name] = f"cannot be differentiated in {name!r}: {cause}"
    rows = FamilyRows(y, np.zeros(len(y)), by_y)
    for each in [] if family.is_builtin else _findings(family, estimable, rows, eta, has_points):
        if each.part in spoilt:  # listed already
            continue
        found.append((each.part, each.problem, labels[each.row], each.eta, each.eta, each.error))
        notes.setdefault(f"{each.part} {each.problem}", each.text)
    table = pd.DataFrame(found, columns=_COLUMNS)
    if notes:
        table.attrs["notes"] = [f"The family {family.name!r} {text}." for text in notes.values()]
        warn(" ".join(table.attrs["notes"]), UserWarning)
    return table


def _findings(
    family: Family, estimable: Family, rows: FamilyRows, eta: np.ndarray, has_points: bool
) -> list[findings.Finding]:
    """`has_points` tells that the user chose these etas, and not only their range."""
    with np.errstate(all="ignore"):
        found = [*findings.breaks(family, rows, eta[0], eta[-1])]
        found = [each for each in found if not has_points or np.abs(eta - each.eta).min() < _STEP]
        numbers, points = findings.likely_points(family, rows, eta if has_points else None, eta[0], eta[-1])
        if len(numbers):
            found += findings.wrong_scores(estimable, numbers, points)
            found += findings.disagreements(estimable if family.vector else family, rows, numbers, points)
    return found


def _problems(
    family: Family, y: np.ndarray, eta: np.ndarray, by_y: dict[str, np.ndarray], tolerance: float
) -> Iterator[tuple[str, str, np.ndarray, np.ndarray, bool]]:
    """A derivative, a problem, its places and errors on the grid, and whether jnp.where causes any of it."""
    steps = _STEP ** np.arange(1, 22)
    offsets = np.concatenate([[0.0], steps, -steps])
    table = on_grid(family, y, (eta[:, None] + offsets).ravel(), by_y).reshape(5, len(y), len(eta), -1)
    repeated = {name: np.repeat(value, len(eta), axis=0) for name, value in by_y.items()}
    points = FamilyRows(np.repeat(y, len(eta), axis=0), np.tile(eta, len(y)), repeated)
    no_errors, has_loglik = np.zeros((len(y), len(eta))), np.isfinite(table[0, ..., 0])
    for order, name in enumerate(ORDERS):
        derivative, errors = table[order, ..., 0], no_errors
        if order:
            slope_errors = _slope_errors(derivative, table[order - 1], steps, eta, tolerance)
            errors = np.maximum(slope_errors, _noise(table, order, tolerance))
        by_where = np.isnan(derivative) & has_loglik & family.is_automatic(order)
        if by_where.any():
            by_where &= spoilt_by_where(family, points, order).reshape(by_where.shape)
        yield name, "not finite", ~np.isfinite(derivative), errors, bool(by_where.any())
        yield name, "inaccurate", errors > 0, errors, False
    for parameter in family.parameters:
        by_where = has_loglik & spoilt_by_where(family, points, 1, parameter.name).reshape(has_loglik.shape)
        yield f"d/d{parameter.name}", "not finite", by_where, no_errors, bool(by_where.any())


def _slope_errors(
    derivative: np.ndarray, lower: np.ndarray, steps: np.ndarray, eta: np.ndarray, tolerance: float
) -> np.ndarray:
    """The relative error of `derivative` as the slope of `lower`, or 0 where differences cannot fault it.

    The last axis of `lower` holds its values at eta, at eta + steps and at eta - steps.
    """
    with np.errstate(all="ignore"):
        above, below = np.split(lower[..., 1:], 2, axis=-1)
        slopes = (above - below) / (2 * steps)
        for power in (4, 16):  # Richardson's extrapolation
            slopes = (power * slopes[..., 1:] - slopes[..., :-1]) / (power - 1)
        # A step's doubt is its disagreement with both neighbours, plus rounding. Terms of order one
        # may have cancelled in `lower`, so that its rounding is never taken to be below theirs.
        changes = np.abs(np.diff(slopes))
        size = np.maximum(np.abs(above), np.abs(below))[..., 3:-1] + np.abs(eta[:, None] * slopes[..., 1:-1])
        doubts = changes[..., 1:] + changes[..., :-1] + np.finfo(float).eps * (1 + size) / steps[3:-1]
        best = np.argmin(np.where(np.isnan(doubts), np.inf, doubts), axis=-1, keepdims=True)
        slope, doubt = (np.take_along_axis(array, best, -1)[..., 0] for array in (slopes[..., 1:-1], doubts))
        gap, scale = np.abs(derivative - slope), np.maximum(np.abs(derivative), np.abs(slope))
        return np.where(gap > tolerance * scale + 100 * doubt, gap / scale, 0.0)


def _noise(table: np.ndarray, order: int, tolerance: float) -> np.ndarray:
    """The relative rounding noise of a derivative, or 0 where it is harmless.

    Over the shortest steps, the fourth differences of a smooth function hold nothing else.
    """
    with np.errstate(all="ignore"):
        derivative = table[order, ..., :1]
        above, below = np.split(table[order, ..., 1:], 2, axis=-1)
        second = (above + below - 2 * derivative)[..., -5:]
        noise, size = np.abs(second[..., :-1] - 4 * second[..., 1:]).max(-1) / 8, np.abs(derivative[..., 0])
        floor = 1e-12 * (1 + np.abs(table[1:3, ..., 0]).sum(0))
        return np.where(noise > tolerance * size + floor, noise / np.maximum(size, noise), 0.0)
