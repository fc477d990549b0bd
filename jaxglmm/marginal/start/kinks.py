"""Whether a response's likelihood has kinks or jumps near its starting values."""

import numpy as np

from jaxglmm.families.by_row import FamilyRows, logliks_at
from jaxglmm.families.kinks import Breaks, find_breaks
from jaxglmm.families.smoothed import Widths, smoothed
from jaxglmm.marginal.start.sample import family_rows, sample_of
from jaxglmm.posterior.conditional import PackedRows

_ROWS = 32
_REACH = 4.0  # times eta's scale
COMMON = 0.1  # of the rows. Rarer kinks are left in, and count in the measured error of a method


def kink_scale(rows: PackedRows, point: np.ndarray) -> float:
    """The scale of eta if the likelihood has kinks, and otherwise zero."""
    if not rows.family.may_have_kinks:
        return 0.0
    breaks, scale = breaks_near(rows, point)
    return scale if breaks.is_kink.mean() >= COMMON else 0.0


def roughly_smoothed(rows: PackedRows, scale: float) -> PackedRows:
    """Enough for Newton's method to find a start."""
    return smoothed(rows, Widths(*[np.full(len(rows.y), scale / 2)] * 2)) if scale else rows


def breaks_near(rows: PackedRows, point: np.ndarray) -> tuple[Breaks, float]:
    few = family_rows(sample_of(rows, _ROWS), point[None])
    scale = _eta_scale(rows, few)
    return find_breaks(rows.family, few, _REACH * scale), scale


def _eta_scale(rows: PackedRows, few: FamilyRows) -> float:
    """The shift that costs a row half a unit of log-likelihood, as one standard deviation does a normal."""
    sizes = 1.0, np.std(few.y) or 1.0
    shifts = np.geomspace(1e-5 * min(sizes), 30 * max(sizes), 31)
    logliks = logliks_at(rows.family, few, few.eta[:, None] + np.r_[0.0, shifts, -shifts])
    with np.errstate(all="ignore"):
        falls = np.nan_to_num(logliks[:, :1] - logliks[:, 1:], nan=0.0, posinf=10.0, neginf=0.0)
    falls = np.maximum.accumulate(falls.mean(0).reshape(2, -1).mean(0))
    return float(np.exp(np.interp(min(0.5, falls[-1] / 2), falls, np.log(shifts))))
