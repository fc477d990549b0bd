"""Wald tests and intervals of anything that has a gradient in theta."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxglmm import tolerances
from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.results.confidence import upper_tail
from jaxglmm.results.determined import is_undetermined
from jaxglmm.results.inference.clusters import sandwich_for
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
    is_normal = fit.design.is_normal
    if df in ("satterthwaite", "kenward_roger") and not is_normal:
        raise InputError(f"df={df!r} needs every response to be normal.")
    if df == "kenward_roger" and cluster is not None:
        raise InputError(
            "Kenward and Roger's errors rely on the model and sandwich errors do not. Ask for one."
        )
    if not isinstance(cluster, str | None):
        raise InputError(f"cluster= takes the name of a group or a column, not a {type(cluster).__name__}.")
    if df == "asymptotic":
        yardstick = Yardstick(fit)
        if cluster is not None:
            sandwich = yardstick_for(fit, cluster=cluster)
            yardstick.root, yardstick.lone = sandwich.root, sandwich.lone
        return yardstick
    kept = _KEPT.setdefault(fit, {})
    is_whole = df != "auto" or not fit.design.is_partial  # if asked for, Satterthwaite raises the error
    if (key := (df == "kenward_roger", cluster, is_whole)) not in kept:
        if cluster is not None:
            kept[key] = sandwich_for(fit, cluster, is_normal)
        elif df == "kenward_roger":
            kept[key] = KenwardRoger(fit)
        else:
            kept[key] = Satterthwaite(fit) if is_normal and is_whole else Yardstick(fit)
    return kept[key]


def wald_table(
    forms: Forms,
    yardstick: Yardstick,
    level: float,
    null: np.ndarray | float = 0.0,
    adjust: str = "none",
    n_means: int = 2,
) -> pd.DataFrame:
    """A row for each form. One that the data do not determine has its estimate, and NaN for the rest."""
    (estimate, gradients, are_linear), tail = forms, upper_tail(level)
    se = np.linalg.norm(gradients @ yardstick.root, axis=1)
    is_open = is_undetermined(gradients, yardstick.flat)
    if not are_linear:  # a parameter at the end of its range still moves them, but by next to nothing
        is_open &= np.abs(gradients @ yardstick.flat).max(1, initial=0.0) > tolerances.OPEN_PREDICTION * se
    for rests in yardstick.resting_on_one_cluster(gradients).values():
        is_open |= rests
    is_known, df = ~is_open & np.isfinite(estimate) & (se > 0), np.full(len(se), np.nan)
    df[is_known] = [yardstick.f_test(gradient[None])[1] for gradient in gradients[is_known]]
    se = np.where(np.isnan(df), np.nan, se)
    statistic = (estimate - null) / se
    p_value, critical = adjusted(statistic, df, tail, adjust, n_means)
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic, "p_value": p_value}
    return pd.DataFrame(columns | {"lower": estimate - critical * se, "upper": estimate + critical * se})


def joint_test(misses: Forms, yardstick: Yardstick) -> tuple[float, int, float, float]:
    """The test that all these values are zero, in the order of `JOINT_COLUMNS`."""
    miss, matrix, df = misses.values, misses.gradients, len(misses.values)
    if not df or is_undetermined(matrix, yardstick.flat).any() or yardstick.resting_on_one_cluster(matrix):
        return np.nan, df, np.nan, np.nan
    root, (scale, den_df) = matrix @ yardstick.root, yardstick.f_test(matrix)
    sds = np.linalg.norm(root, axis=1)
    sds[sds == 0] = 1.0
    whitened, _, rank, _ = np.linalg.lstsq(root / sds[:, None], miss / sds, rcond=1e-12)
    if not den_df > 0 or df > min(rank, yardstick.df):  # as with too few clusters for so many contrasts
        return np.nan, df, np.nan, np.nan
    chi_square = scale * float(whitened @ whitened)
    return chi_square / df, df, den_df, chi_square_p_value(chi_square, df, den_df)


def notes_on_clusters(gradients: np.ndarray, yardstick: Yardstick) -> list[str]:
    """A note, also given as a warning, if some of these forms have no sandwich error."""
    if not (names := list(yardstick.resting_on_one_cluster(gradients))):
        return []
    note = (
        f"What rests on a single cluster ({', '.join(names[:3])}{', ...' * (len(names) > 3)}) has no "
        "sandwich error, and is NaN: one cluster cannot show how clusters vary. Leave out cluster= for the "
        "model's own errors."
    )
    warn(note, DataWarning)
    return [note]
