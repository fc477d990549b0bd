"""What `check_family` seeks where each y is likely: kinks, wrong scores, and an unsound distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxglmm.families.agreement import faults_at
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row, logliks_at, scores_by_row
from jaxglmm.families.kinks import find_breaks

_BODY, _LIKELY = 8.0, 1.5  # falls of the log-likelihood from its highest
_NOISY = 1e6  # a larger log-likelihood has rounding errors that look like kinks
_TRIED = (0.7, -0.9)  # eta is as near each as y allows. At 0 or 1, a wrong formula may be right
_MOST_ROWS = 4
_KINK = (
    "has a kink in eta, which its derivatives do not show. The default method, 'ep' and 'quadrature' fit it "
    "by integration, but the expansions, such as 'laplace' and 'fully_exponential', cannot"
)
_JUMP = "has a likelihood that jumps in eta, which its derivatives do not show"


class Finding(NamedTuple):
    """A row of the table, and a sentence on it that follows "The family ..."."""

    part: str
    problem: str
    row: int
    eta: float
    error: float
    text: str


def breaks(family: Family, rows: FamilyRows, low: float, high: float) -> Iterator[Finding]:
    """Each row's sharpest between these etas, in a window as wide as its likelihood."""
    grids, logliks = _bodies(family, rows, low, high)
    for row in np.flatnonzero((np.abs(logliks.max(1)) < _NOISY) & (np.ptp(grids, axis=1) > 0)).tolist():
        # Off centre, since a kink is often at the peak, where it could fall between two equal differences.
        centre, reach = grids[row, len(grids[row]) // 2 - 1], 0.6 * np.ptp(grids[row])
        (eta,), (is_kink,), (is_jump,) = find_breaks(
            family, rows.take([row])._replace(eta=centre[None]), reach
        )
        if (is_kink or is_jump) and low <= eta <= high:
            yield Finding(
                "loglik", "kink" if is_kink else "jump", row, eta, np.nan, _KINK if is_kink else _JUMP
            )


def likely_points(
    family: Family, rows: FamilyRows, etas: np.ndarray | None, low: float, high: float
) -> tuple[np.ndarray, FamilyRows]:
    """A few of the rows, by number, at etas where their y is likely: among `etas`, or else in the range."""
    chosen = np.unique(np.linspace(0, len(rows.y) - 1, _MOST_ROWS).round().astype(int))
    if etas is None:
        grids, logliks = _bodies(family, rows.take(chosen), low, high)
    else:
        logliks = logliks_at(family, rows.take(chosen), grids := np.tile(etas, (len(chosen), 1)))
    points = {
        (row, grid[np.argmin(np.where(loglik >= loglik.max() - _LIKELY, np.abs(grid - eta), np.inf))]): None
        for row, grid, loglik in zip(chosen, grids, logliks, strict=True)
        for eta in _TRIED
        if np.isfinite(loglik.max())
    }
    numbers = np.array([row for row, _ in points], dtype=int)
    return numbers, rows.take(numbers)._replace(eta=np.array([eta for _, eta in points]))


def wrong_scores(family: Family, numbers: np.ndarray, points: FamilyRows) -> Iterator[Finding]:
    """Derivatives in a parameter that are not the slope at any step, as after rounding or stop_gradient."""
    for name, scores in scores_by_row(family, points).items():
        value, slopes = points.values[name], []
        direction = (np.abs(value) + 1e-3) * np.linspace(1.0, 0.5, value[0].size).reshape(value.shape[1:])
        for step in (1e-3, 1e-5, 1e-7):
            moved = (
                points._replace(values=points.values | {name: value + s * direction}) for s in (step, -step)
            )
            above, below = (derivatives_by_row(family, 0, each)[0] for each in moved)
            slopes.append((above - below) / (2 * step))
        given = (scores * direction).reshape(len(value), -1).sum(1)
        errors = np.min(np.abs(slopes - given) / (np.maximum(np.abs(slopes), np.abs(given)) + 1e-3), axis=0)
        for place in np.flatnonzero(np.isfinite(slopes).all(0) & ~(errors <= 1e-2)):
            text = f"has a derivative in {name!r} that is not its slope, so {name!r} cannot be estimated"
            problem = "inaccurate" if np.isfinite(given[place]) else "not finite"
            yield Finding(f"d/d{name}", problem, numbers[place], points.eta[place], errors[place], text)


def disagreements(
    family: Family, rows: FamilyRows, numbers: np.ndarray, points: FamilyRows
) -> Iterator[Finding]:
    found = [faults_at(family, points.take([place]), rows.y) for place in range(len(numbers))]
    varying = {name for name in family.columns if name in rows.values and np.ptp(rows.values[name]) > 0}
    for row, eta, faults in zip(numbers, points.eta, found, strict=True):
        for part, error, text in faults or ():
            # Draws that ignore a column suit only some of its values. A fit refuses them where it matters.
            ignores = part in ("sample", "cdf") and varying - set(getattr(family, part).names)
            if ignores and any(
                part not in [fault.part for fault in each] for each in found if each is not None
            ):
                continue
            problem = "not normalised" if part == "loglik" else "disagrees"
            yield Finding(part, problem, row, eta, error, f"at eta = {eta:.3g} {text}")


def _bodies(family: Family, rows: FamilyRows, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """For each row, a grid of the etas that hold its likelihood, and the log-likelihoods there."""
    starts, ends, each = np.full(len(rows.y), low), np.full(len(rows.y), high), np.arange(len(rows.y))
    for _ in range(5):
        grids = np.linspace(starts, ends, 200, axis=1)
        logliks = logliks_at(family, rows, grids)
        is_body = logliks >= logliks.max(1, keepdims=True) - _BODY
        starts = grids[each, np.maximum(is_body.argmax(1) - 1, 0)]
        ends = grids[each, np.minimum(200 - is_body[:, ::-1].argmax(1), 199)]
    return grids, logliks
