"""Wald tests and intervals of anything that has a gradient in theta."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError
from jaxglmm.results.confidence import upper_tail
from jaxglmm.results.determined import is_undetermined
from jaxglmm.results.inference.clusters import BiasReduced, cluster_codes, sandwich
from jaxglmm.results.inference.distributions import chi_square_p_value
from jaxglmm.results.inference.kenward_roger import KenwardRoger
from jaxglmm.results.inference.multiplicity import adjusted
from jaxglmm.results.inference.refitting import require_standard_errors
from jaxglmm.results.inference.satterthwaite import Satterthwaite
from jaxglmm.results.inference.yardstick import Yardstick
from jaxglmm.results.prediction.arguments import require_choice
from jaxglmm.results.record import Record

JOINT_COLUMNS = ["statistic", "df", "den_df", "p_value"]
_KEPT: WeakKeyDictionary[Record, dict[tuple, Yardstick]] = WeakKeyDictionary()


class Forms(NamedTuple):
    values: np.ndarray
    gradients: np.ndarray  # (values, theta)
    are_linear: bool = True


def yardstick_for(fit: Record, df: str = "auto", cluster: str | None = None) -> Yardstick:
    require_choice("df", df, "auto", "satterthwaite", "kenward_roger", "asymptotic")
    require_standard_errors(fit, "Wald tests")
    is_normal = all(response.family.gaussian for response in fit.design.responses)
    if df in ("satterthwaite", "kenward_roger") and not is_normal:
        raise InputError(f"df={df!r} needs every response to be normal.")
    if df == "kenward_roger" and cluster is not None:
        raise InputError(
            "Kenward and Roger's errors rely on the model and sandwich errors do not. Ask for one."
        )
    if df == "asymptotic":
        return Yardstick(fit, None if cluster is None else yardstick_for(fit, cluster=cluster).covariance)
    codes, kept = None if cluster is None else cluster_codes(fit, cluster), _KEPT.setdefault(fit, {})
    is_whole = df != "auto" or not fit.design.is_partial  # or Satterthwaite's refuses by name
    if (key := (df == "kenward_roger", cluster, is_whole)) not in kept:
        if codes is not None:
            kept[key] = BiasReduced(fit, codes) if is_normal else sandwich(fit, codes)
        else:
            kept[key] = (
                KenwardRoger(fit)
                if key[0]
                else Satterthwaite(fit)
                if is_normal and is_whole
                else Yardstick(fit)
            )
    return kept[key]


def wald_table(
    forms: Forms,
    yardstick: Yardstick,
    level: float,
    null: np.ndarray | float = 0.0,
    adjust: str = "none",
    n_means: int = 2,
) -> pd.DataFrame:
    """What the data do not determine has only its estimate."""
    (estimate, gradients, are_linear), tail = forms, upper_tail(level)
    se = np.sqrt(np.maximum(((gradients @ yardstick.covariance) * gradients).sum(1), 0.0))
    is_open = is_undetermined(gradients, yardstick.flat)
    if not are_linear:  # a parameter at the end of its range still moves them, but by next to nothing
        is_open &= np.abs(gradients @ yardstick.flat).max(1, initial=0.0) > tolerances.OPEN_PREDICTION * se
    is_known, df = ~is_open & np.isfinite(estimate) & (se > 0), np.full(len(se), np.nan)
    df[is_known] = [yardstick.t_df(gradient) for gradient in gradients[is_known]]
    se = np.where(np.isnan(df), np.nan, se)
    statistic = (estimate - null) / se
    p_value, critical = adjusted(statistic, df, tail, adjust, n_means)
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic, "p_value": p_value}
    return pd.DataFrame(columns | {"lower": estimate - critical * se, "upper": estimate + critical * se})


def joint_test(misses: Forms, yardstick: Yardstick) -> tuple[float, int, float, float]:
    """That all these values are zero, in the order of `JOINT_COLUMNS`."""
    miss, matrix, df = misses.values, misses.gradients, len(misses.values)
    if not df or is_undetermined(matrix, yardstick.flat).any():
        return np.nan, df, np.nan, np.nan
    covariance = matrix @ yardstick.covariance @ matrix.T
    scale, den_df = yardstick.f_test(matrix)
    if not den_df > 0 or df > yardstick.df:  # as when there are too few clusters for so many contrasts
        return np.nan, df, np.nan, np.nan
    chi_square = scale * float(miss @ np.linalg.solve(covariance, miss))
    p_value = chi_square_p_value(chi_square, df, den_df)
    return chi_square / df, df, den_df, p_value
