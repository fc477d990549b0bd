"""p-values and critical values that allow for a family of comparisons."""

import numpy as np

from jaxglmm.results.inference.distributions import t_p_value, t_quantile

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "sidak", "none")
_STEP = 0.2
_OFFSETS = np.arange(-9, 9, _STEP)


def adjusted(
    statistic: np.ndarray, df: np.ndarray, tail: float, adjust: str, n_means: int
) -> tuple[np.ndarray, np.ndarray]:
    """For one family: two-sided p-values, and the multiples of a standard error that reach the limits.

    Holm's steps have no intervals, so those are Bonferroni's.
    """
    p, count = t_p_value(statistic, df), max(np.isfinite(statistic).sum(), 1)
    alpha = 2 * (1 - tail)
    if adjust == "none" or count == 1:
        return p, t_quantile(tail, df)
    if adjust == "sidak":
        with np.errstate(divide="ignore"):
            return -np.expm1(count * np.log1p(-p)), t_quantile((1 + (1 - alpha) ** (1 / count)) / 2, df)
    critical = t_quantile(1 - alpha / (2 * count), df)
    if adjust == "tukey":
        known = np.isfinite(statistic) & (df > 0)
        p[known] = range_tail(np.sqrt(2) * np.abs(statistic[known]), n_means, df[known])
        distinct, first, places = np.unique(df[known], return_index=True, return_inverse=True)
        critical[known] = _range_quantile(alpha, n_means, distinct, np.sqrt(2) * critical[known][first])[
            places
        ] / np.sqrt(2)
    elif adjust == "holm":
        order = np.argsort(p)[:count]
        p[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1))
    else:
        p = p * count
    return np.minimum(p, 1.0), critical


def range_tail(q: np.ndarray, n_means: int, df: np.ndarray) -> np.ndarray:
    """P(studentized range > q), by trapezoid rules. SciPy's quantile takes a second for each df."""
    from scipy.special import log_ndtr

    tails = np.empty(len(q))
    for index, (own, dof) in enumerate(zip(q, np.minimum(df, 1e9), strict=True)):
        # The log of the estimated standard deviation, about where the integrand peaks.
        width = min((2 * dof) ** -0.5, 0.4)
        logs = np.arange(-9 * width - 30 / dof, 9 * width + 2 / dof**0.5, width / 2.5)
        log_weights = dof * (logs - np.expm1(2 * logs) / 2)
        logs, shift = logs - np.log1p(own**2 / (2 * dof)) / 2, np.logaddexp.reduce(log_weights)
        reach = own * np.exp(logs)[:, None]
        largest = reach / 2 + _OFFSETS
        below = log_ndtr(largest)
        with np.errstate(divide="ignore"):
            one_lower = -np.expm1((n_means - 1) * np.log1p(-np.exp(log_ndtr(largest - reach) - below)))
        given = (
            n_means
            * _STEP
            * (np.exp((n_means - 1) * below - largest**2 / 2) * one_lower).sum(1)
            / np.sqrt(2 * np.pi)
        )
        tails[index] = np.exp(dof * (logs - np.expm1(2 * logs) / 2) - shift) @ given
    return tails


def _range_quantile(alpha: float, n_means: int, df: np.ndarray, guess: np.ndarray) -> np.ndarray:
    from scipy.optimize import newton

    def miss(log_q: float, dof: float) -> float:
        return np.log(range_tail(np.exp([log_q]), n_means, np.array([dof]))[0] / alpha)

    return np.exp([newton(miss, np.log(q), args=(dof,), tol=1e-8) for q, dof in zip(guess, df, strict=True)])
