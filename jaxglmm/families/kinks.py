"""Where a likelihood has a kink or a jump in eta, from its values alone: JAX's derivatives show neither."""

from typing import NamedTuple

import numpy as np

from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, logliks_at

_GRID = np.linspace(-1.0, 1.0, 32)
_ZOOMS = 6  # each narrows the window to five of its steps
# In units of the row's highest likelihood, and of the reach. A smaller break changes no integral.
_LEAST_KINK, _LEAST_JUMP = 0.05, 0.02


class Breaks(NamedTuple):
    """The sharpest in each row."""

    eta: np.ndarray
    is_kink: np.ndarray  # the slope jumps
    is_jump: np.ndarray  # the likelihood itself does, as it may at the end of its support


def find_breaks(family: Family, rows: FamilyRows, reach: float) -> Breaks:
    """Within `reach` of each row's eta, by zooming in on the largest fourth difference.

    It is the likelihood that is differenced, not its log, so that a break far out in a tail does not count.
    """
    centre, width, top = rows.eta, reach, None
    for _ in range(_ZOOMS):
        grid, step = centre[:, None] + width * _GRID, width * (_GRID[1] - _GRID[0])
        logliks = logliks_at(family, rows, grid)
        top = np.max(logliks, 1, initial=-1e300, keepdims=True) if top is None else top
        heights = np.exp(np.minimum(logliks - top, 30.0))
        fourth = np.abs(np.diff(heights, 4))
        centre, width = grid[np.arange(len(grid)), fourth.argmax(1) + 2], 2.5 * step
        if (fourth * reach / step < _LEAST_KINK / 2).all():
            return Breaks(centre, *np.zeros((2, len(centre)), dtype=bool))
    slopes = np.diff(heights) * reach / step
    is_jump = np.abs(heights[:, -1] - heights[:, 0]) > _LEAST_JUMP
    is_kink = (np.abs(slopes[:, -1] - slopes[:, 0]) > _LEAST_KINK) & np.isfinite(logliks).all(1)
    return Breaks(centre, is_kink & ~is_jump, is_jump)
