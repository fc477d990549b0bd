"""Gauss-Hermite rules for a standard normal."""

from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm


@cache
def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights."""
    nodes, weights = roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum())
