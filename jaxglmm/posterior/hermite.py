"""Gauss-Hermite rules for a standard normal."""

from functools import cache
from typing import Literal

import numpy as np
from scipy.special import roots_hermitenorm

# A narrow rule gives up the far tails for the closer nodes that a kink needs. A wide one reaches long tails.
Spread = Literal["plain", "narrow", "wide"]

_NARROW = 0.55
_WIDE = 4.0  # the argument of sinh at the last node
_FEWEST_TO_SPREAD = 25


@cache
def gauss_hermite(count: int, spread: Spread = "plain") -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights. Another spread is a change of variable."""
    nodes, weights = roots_hermitenorm(count)
    log_weights = np.log(weights / weights.sum())
    if spread == "plain" or count < _FEWEST_TO_SPREAD:
        return nodes, log_weights
    moved, slopes = _NARROW * nodes, _NARROW
    if spread == "wide":
        rate = _WIDE / nodes[-1]
        moved, slopes = _NARROW * np.sinh(rate * nodes) / rate, _NARROW * np.cosh(rate * nodes)
    return moved, log_weights + np.log(slopes) + (nodes**2 - moved**2) / 2
