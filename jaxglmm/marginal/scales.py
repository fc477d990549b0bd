"""What an optimiser knows of each entry of theta, and how far it may move each."""

from typing import Any, NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.tracing import namespace

LONGEST_LOG_STEP = 2.0
_LONGEST_STRUCTURE_STEP = 0.7  # relative: under one, so that no step lands on the root at zero


class Scales(NamedTuple):
    units: Any  # a large but plausible change
    is_location: Any  # a coefficient, or the threshold that stands for an intercept
    is_bounded: Any  # a log or logit: the ends of its range lie at infinity
    is_log_sd: Any  # of a normal response's errors
    is_gap: Any  # the log of the distance between two ordered values
    is_structural: Any  # of a covariance structure, G's or R's
    group: Any  # the number of the group whose G it belongs to, or -1

    @staticmethod
    def plain(size: int) -> "Scales":
        """For parameters of order one that have no other property."""
        location, bounded, log_sd, gap, structural = np.zeros((5, size), dtype=bool)
        return Scales(np.ones(size), location, bounded, log_sd, gap, structural, np.full(size, -1))

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """The denominator of a relative change in each parameter. Those of one G share their largest."""
        largest = np.full(self.group.max(initial=0) + 2, tolerances.NEGLIGIBLE)
        np.maximum.at(largest, self.group, np.abs(theta))
        return np.where(self.group < 0, self.units, largest[self.group])

    def length(self, direction: Any) -> Any:
        """The largest move, in units, of a direction or of each column of several."""
        return namespace(direction).max(abs(direction.T) / self.units, axis=-1, initial=0.0)

    def involves(self, direction: Any) -> Any:
        return abs(direction) / self.units > tolerances.INVOLVED * self.length(direction)

    def shorten(self, theta: Any, step: Any) -> Any:
        """The step, scaled down to keep within the limits for logs, logits and covariance parameters."""
        xp = namespace(theta, step)
        limits = xp.where(self.is_bounded, LONGEST_LOG_STEP, np.inf)
        limits = xp.where(self.is_structural, _LONGEST_STRUCTURE_STEP * xp.maximum(xp.abs(theta), 1), limits)
        return step / xp.max(xp.abs(step) / limits, initial=1.0)

    def move(self, theta: Any, step: Any) -> Any:
        """theta + step, except that ordered values move linearly on their own scale until a gap has halved.

        One threshold can then diverge while its neighbours stay. In the log gaps that path is curved.
        """
        xp = namespace(theta, step)
        straight = xp.log1p(xp.maximum(step, -0.5)) + xp.minimum(step + 0.5, 0.0)
        return theta + xp.where(self.is_gap, straight, step)
