"""Gauss-Hermite rules for a standard normal."""

from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm

_NARROW = 0.55
_FEWEST_NARROW = 25  # so that the nodes still reach nearly five standard deviations


@cache
def gauss_hermite(count: int, is_narrow: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights. A narrow rule gives up the far tails for closer nodes, which a kink needs."""
    nodes, weights = roots_hermitenorm(count)
    factor = _NARROW if is_narrow and count >= _FEWEST_NARROW else 1.0
    return factor * nodes, np.log(factor * weights / weights.sum()) + (1 - factor**2) * nodes**2 / 2
