"""Draws and distribution functions of counts that have neither in closed form, by summing their masses."""

from collections.abc import Callable

import numpy as np

LogMass = Callable[[np.ndarray], np.ndarray]  # of one count for each row

_MOST_TERMS = 1_000_000
_NEGLIGIBLE = 1e-17


def draw_by_inversion(rng: np.random.Generator, log_mass: LogMass, first: np.ndarray) -> np.ndarray:
    """No row has any mass below its `first` count."""
    left, counts, before = rng.random(first.shape), np.array(first, dtype=float), np.zeros(first.shape)
    is_open = np.ones(first.shape, dtype=bool)
    for _ in range(_MOST_TERMS):
        mass = np.nan_to_num(np.exp(log_mass(counts)))
        is_spent = (mass < before) & (mass < _NEGLIGIBLE)  # the total may fall short of one by rounding
        counts -= is_open & is_spent
        left, before = left - mass, mass
        is_open &= (left > 0) & ~is_spent
        if not is_open.any():
            return counts
        counts += is_open
    raise ValueError("its counts are too large to draw")


def sum_up_to(y: np.ndarray, log_mass: LogMass, first: np.ndarray) -> np.ndarray:
    """P(Y <= y)."""
    total, before = np.zeros(np.shape(y)), np.zeros(np.shape(y))
    is_open = np.asarray(first <= y)
    for step in range(_MOST_TERMS):
        if not is_open.any():
            return np.minimum(total, 1.0)
        mass = np.nan_to_num(np.exp(log_mass(first + step)))
        total += is_open * mass
        is_open, before = is_open & (first + step + 1 <= y) & ~((mass < before) & (mass < _NEGLIGIBLE)), mass
    return np.full(np.shape(y), np.nan)
