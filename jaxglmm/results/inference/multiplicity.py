"""p-values and critical values that allow for a family of comparisons."""

from functools import cache
from typing import Any

import numpy as np

from jaxglmm.results.inference.distributions import t_p_value, t_quantile

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "sidak", "none")
_WIDEST_RANGE = 52.0  # of standard normals; its tail is below 1e-290
_TILE = 2**18  # nodes at a time


def family_size(statistic: np.ndarray, adjust: str) -> int:
    """The number of comparisons that are adjusted for. Tukey's family is all pairs, estimable or not."""
    count = int(np.isfinite(statistic).sum())
    return 1 if adjust == "none" or count < 2 else len(statistic) if adjust == "tukey" else count


def adjusted(
    statistic: np.ndarray, df: np.ndarray, tail: float, adjust: str, n_means: int
) -> tuple[np.ndarray, np.ndarray]:
    """For one family: two-sided p-values, and the multiples of a standard error that reach the limits.

    Holm's steps have no intervals, so those are Bonferroni's.
    """
    p, count = t_p_value(statistic, df), family_size(statistic, adjust)
    alpha = 2 * (1 - tail)
    if count == 1:
        return p, t_quantile(tail, df)
    if adjust == "sidak":
        with np.errstate(divide="ignore"):
            return -np.expm1(count * np.log1p(-p)), t_quantile((1 + (1 - alpha) ** (1 / count)) / 2, df)
    critical = t_quantile(1 - alpha / (2 * count), df)
    if adjust == "tukey":
        known = np.isfinite(statistic) & (df > 0)
        p[known] = range_tail(np.sqrt(2) * np.abs(statistic[known]), n_means, df[known])
        distinct, first, places = np.unique(df[known], return_index=True, return_inverse=True)
        quantiles = _range_quantile(alpha, n_means, distinct, np.sqrt(2) * critical[known][first])
        critical[known] = quantiles[places] / np.sqrt(2)
    elif adjust == "holm":
        order = np.argsort(p)[:count]
        p[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1))
    else:
        p = p * count
    return np.minimum(p, 1.0), critical


def range_tail(q: np.ndarray, n_means: int, df: np.ndarray) -> np.ndarray:
    """P(studentized range > q) = E P(range > q s), by a trapezoid rule in the log of the estimated sd, s.

    SciPy's quantile takes a second for each df.
    """
    tails, df, log_tail = np.empty(len(q)), np.minimum(df, 1e9), _log_range_tail(n_means)
    width = np.minimum((2 * df) ** -0.5, 0.4)  # of the density of log s
    first, last = -9 * width - 30 / df, 9 * width + 2 / df**0.5
    # The nodes also resolve the fall of the range's tail, which is steeper for more means.
    steps = np.minimum(width / 1.5, 0.25 / np.log(2 * n_means))
    counts = 32 * np.ceil((last - first) / steps / 32).astype(int)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * count // _TILE)):
            ranges, dof = q[rows], df[rows]
            logs = np.linspace(first[rows], last[rows], count)
            total = np.exp(dof * (logs - np.expm1(2 * logs) / 2)).sum(0)
            logs -= np.log1p(ranges**2 / (2 * dof)) / 2  # to about where the integrand peaks
            reach = ranges * np.exp(logs)
            given = np.where(reach < _WIDEST_RANGE, log_tail(reach), -np.inf)
            tails[rows] = np.exp(dof * (logs - np.expm1(2 * logs) / 2) + given).sum(0) / total
    return tails


@cache
def _log_range_tail(n_means: int) -> Any:
    """log P(range > w) of so many standard normals, as a spline in w. It serves every q and df."""
    from scipy.interpolate import CubicSpline
    from scipy.special import log_ndtr, logsumexp

    step, ranges = 0.1, np.r_[np.arange(0, 10, 0.02), np.linspace(10, _WIDEST_RANGE, 200)]
    largest = ranges[:, None] / 2 + np.arange(-9, 9, step)
    below = log_ndtr(largest)
    with np.errstate(divide="ignore"):
        one_lower = -np.expm1((n_means - 1) * np.log1p(-np.exp(log_ndtr(largest - ranges[:, None]) - below)))
        log_terms = (n_means - 1) * below - largest**2 / 2 + np.log(one_lower)
    return CubicSpline(ranges, logsumexp(log_terms, 1) + np.log(n_means * step / np.sqrt(2 * np.pi)))


def _range_quantile(alpha: float, n_means: int, df: np.ndarray, above: np.ndarray) -> np.ndarray:
    """By secants in logs, from values `above` it. The log tail is concave, so none overshoots."""

    def miss(log_q: np.ndarray, df: np.ndarray) -> np.ndarray:
        return np.log(range_tail(np.exp(log_q), n_means, df) / alpha)

    log_q, steps = np.log(above), np.full(len(df), -0.01)
    misses = miss(log_q - steps, df)
    while (moving := np.abs(steps) > 1e-6).any():
        before, misses[moving] = misses[moving], miss(log_q[moving], df[moving])
        steps[moving] *= misses[moving] / (before - misses[moving])
        log_q[moving] += steps[moving]
    return np.exp(log_q)
