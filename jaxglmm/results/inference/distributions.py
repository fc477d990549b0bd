"""Tails of the reference distributions. Importing scipy.stats would take longer than a fit."""

from typing import Any

import numpy as np


def t_quantile(probability: float, df: Any) -> Any:
    """Infinite `df` give the normal's."""
    from scipy.special import ndtri, stdtrit

    return np.where(np.isinf(df), ndtri(probability), stdtrit(df, probability))


def t_p_value(statistic: Any, df: Any) -> Any:
    """Two-sided."""
    from scipy.special import ndtr, stdtr

    return 2 * np.where(np.isinf(df), ndtr(-np.abs(statistic)), stdtr(df, -np.abs(statistic)))


def chi_square_p_value(statistic: float, df: int, den_df: float = np.inf) -> float:
    """With finite `den_df`, that of statistic / df as an F."""
    from scipy.special import chdtrc, fdtrc

    return float(fdtrc(df, den_df, statistic / df) if np.isfinite(den_df) else chdtrc(df, statistic))
