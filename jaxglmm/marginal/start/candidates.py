"""Values that eta and a family's parameters may have, when nothing is known of their units."""

import numpy as np

from jaxglmm.families.by_row import logliks_at
from jaxglmm.families.parameter import Parameter
from jaxglmm.marginal.start.sample import family_rows, logliks, sample_of
from jaxglmm.posterior.conditional import PackedRows

_PERIODS = np.linspace(-3, 3, 97)  # slopes, in periods for each standard deviation of a covariate
_PHASES = np.arange(6) / 6
_MOST_COLUMNS, _MOST_COVARIATES = 20, 3


def draw(
    rng: np.random.Generator, parameter: Parameter, usual: float, rows: PackedRows, count: int
) -> np.ndarray:
    """Raw values near the usual one; or near the size of y or a column, its reciprocal, or their logs."""
    arrays = [column[np.isfinite(column)] for column in map(np.asarray, (rows.y, *rows.columns.values()))]
    measures = np.mean, np.max, lambda sizes: np.median(np.abs(sizes - np.median(sizes)))
    sizes = [size for array in arrays if array.size for each in measures if (size := each(np.abs(array)))]
    logs = rng.choice(np.log([1.0, *sizes]), count) * rng.choice([1, 1, -1], count)
    logs += rng.normal(-0.3, 0.8, count)
    near = usual + rng.normal(size=count) * (0.5 * abs(usual) or 1.0 if parameter.kind == "free" else 1.0)
    if parameter.kind == "free":
        near = usual + (near - usual) * rng.choice([1, 0.1], count)  # a shape may have to stay small
        anywhere = np.where(rng.random(count) < 0.3, logs, np.exp(logs) * rng.choice([1, 1, 1, -1], count))
    else:
        anywhere = rng.normal(0, 2, count) if np.isfinite(parameter.bounds).all() else logs
    if parameter.name == "eta":  # most often it is the location of y, or its log
        y = rng.choice(np.ravel(rows.y), count)
        like_y = np.where(rng.random(count) < 0.6, y, np.log(np.abs(y) + (y == 0)))
        anywhere = np.where(rng.random(count) < 0.5, like_y, anywhere)
    return np.where(rng.random(count) < 0.25, near, anywhere)


def quartiles(rows: PackedRows) -> list[float]:
    """Of the family's covariates, among which a midpoint or a change point lies."""
    covariates = [column for column in rows.columns.values() if len(np.unique(column)) > 2]
    return [
        value for column in covariates[:_MOST_COVARIATES] for value in np.quantile(column, [0.5, 0.25, 0.75])
    ]


def period_of(rows: PackedRows, point: np.ndarray) -> float | None:
    """The distance in eta after which every row's likelihood repeats, if it does within the range of y."""
    few = family_rows(sample_of(rows, 8), point[None])
    shifts = np.linspace(0, 3 * max(np.ptp(few.y), np.pi), 128)
    heights = logliks_at(rows.family, few, few.eta[:, None] + shifts)
    if not np.isfinite(heights).all():
        return None
    with np.errstate(all="ignore"):
        gaps = np.abs(heights - heights[:, :1]).sum(0)
    returns = np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:])) + 1
    return next((float(shifts[k]) for k in returns if gaps[k] < 0.2 * gaps[:k].max()), None)


def with_best_slopes(rows: PackedRows, point: np.ndarray, constant: np.ndarray, period: float) -> np.ndarray:
    """A slope that wraps a periodic likelihood round has a peak for each turn, so each in turn is scanned.

    `constant` is the change in the coefficients that adds one to eta.
    """
    few = sample_of(rows, 256)
    for column in np.flatnonzero(np.abs(constant[: rows.X.shape[1]]) < 0.99)[:_MOST_COLUMNS]:
        slopes = np.outer(_PERIODS[np.argsort(np.abs(_PERIODS))], np.arange(len(point)) == column)
        points = point + period * (slopes[:, None] + np.outer(_PHASES, constant)).reshape(-1, len(point))
        heights = logliks(few, points)
        # A column of a few values has equal peaks, and then the gentlest slope is meant.
        point = points[np.argmax(heights > heights.max() - 0.2 * (heights.max() - np.median(heights)))]
    return point
