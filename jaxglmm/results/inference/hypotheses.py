"""Wald tests of linear hypotheses about the fixed effects."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.results import estimates
from jaxglmm.results.determined import is_undetermined
from jaxglmm.results.inference.distributions import chi_square_p_value, t_p_value, t_quantile
from jaxglmm.results.inference.linear_forms import read_contrasts
from jaxglmm.results.inference.ranges import upper_tail
from jaxglmm.results.inference.refitting import require_standard_errors
from jaxglmm.results.inference.satterthwaite import Satterthwaite
from jaxglmm.results.inference.type_two import type_two_hypotheses
from jaxglmm.results.record import Record

_JOINT_COLUMNS = ["statistic", "df", "den_df", "p_value"]


def contrast(fit: Record, contrasts: Any = None, *, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
    """Estimate and test linear combinations of the coefficients; with none given, each coefficient.

    contrasts: text such as "a - b" or "(a + b) / 2 = 1", a dict of weights by coefficient, or a vector;
        a list or a labelled dict of those; or a matrix or DataFrame with a contrast in each row. Names
        may be those of a parameter's formula, such as "logit(zero):x".
    joint: test that all of them hold at once, as `anova` tests a term.

    The columns are `estimate`, `se`, `df`, `statistic`, `p_value`, `lower` and `upper`. The statistic
    is t, with Satterthwaite's `df`, if every response is normal; otherwise it is z, and `df` is infinite.
    A contrast that the data do not determine has only its `estimate`; the rest is NaN.
    """
    require_standard_errors(fit, "Wald tests")
    tail, found = upper_tail(level), estimates.coefficients(fit)
    beta, vcov = found.values, found.covariance
    if contrasts is None:
        index = estimates.values(fit, "coefficient").index
        matrix, null = np.eye(found.n_fixed, len(beta)), np.zeros(found.n_fixed)
    else:
        names, matrix, null = read_contrasts(contrasts, found.labels, found.n_fixed)
        index = pd.Index(names, name="contrast", tupleize_cols=False)
    small_sample = _small_sample(fit)
    if joint:
        test = _joint_test(found, *_independent(matrix, null, vcov), small_sample)
        return pd.DataFrame([test], pd.Index(["joint"], name="contrast"), _JOINT_COLUMNS)
    is_known = ~is_undetermined(matrix, found.flat)
    estimate, se = matrix @ beta, np.sqrt(np.where(is_known, ((matrix @ vcov) * matrix).sum(1), np.nan))
    df = np.full(len(matrix), np.nan)
    df[is_known] = [small_sample.t_df(row) if small_sample else np.inf for row in matrix[is_known]]
    statistic, reach = (estimate - null) / se, t_quantile(tail, df) * se
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
    p_value = t_p_value(statistic, df)
    return pd.DataFrame(columns, index).assign(
        p_value=p_value, lower=estimate - reach, upper=estimate + reach
    )


def anova(fit: Record) -> pd.DataFrame:
    """A type II Wald test of each fixed term: after all others, but for the interactions that contain it.

    `statistic` is F, on `df` and `den_df` degrees of freedom. `den_df` is Satterthwaite's if every
    response is normal; otherwise it is infinite, and `df * statistic` is the Wald chi-square.
    A multinomial term is tested in all categories at once, and the terms of parameters' formulas come last.
    A term that the data do not determine has only its `df`; the rest is NaN.
    """
    require_standard_errors(fit, "Wald tests")
    small_sample, responses, terms, tests = _small_sample(fit), [], [], []
    for response, term, matrix in type_two_hypotheses(fit):
        responses.append(response)
        terms.append(term)
        tests.append(_joint_test(estimates.coefficients(fit), matrix, np.zeros(len(matrix)), small_sample))
    index = pd.MultiIndex.from_arrays([responses, terms], names=["response", "term"])
    return pd.DataFrame(tests, index if len(fit.design.responses) > 1 else index.droplevel(0), _JOINT_COLUMNS)


def _small_sample(fit: Record) -> Satterthwaite | None:
    return Satterthwaite(fit) if all(response.family.gaussian for response in fit.design.responses) else None


def _joint_test(
    found: estimates.Coefficients, matrix: np.ndarray, null: np.ndarray, small_sample: Satterthwaite | None
) -> tuple[float, int, float, float]:
    if is_undetermined(matrix, found.flat).any():
        return np.nan, len(matrix), np.nan, np.nan
    miss, df = matrix @ found.values - null, len(matrix)
    chi_square = float(miss @ np.linalg.solve(matrix @ found.covariance @ matrix.T, miss))
    den_df = small_sample.f_df(matrix) if small_sample else np.inf
    return chi_square / df, df, den_df, chi_square_p_value(chi_square, df, den_df)


def _independent(matrix: np.ndarray, null: np.ndarray, vcov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hypotheses without those that follow from earlier ones."""
    if len(matrix) == 0:
        raise InputError("The model has no fixed effects to test.")
    variances = np.diag(vcov)  # zero for a coefficient that is itself a flat direction
    scaled, kept = matrix * np.sqrt(np.where(variances > 0, variances, 1.0)), list[int]()
    lengths = np.linalg.norm(scaled, axis=1)
    scaled, targets = scaled / lengths[:, None], null / lengths
    for index, row in enumerate(scaled):
        shares = np.linalg.lstsq(scaled[kept].T, row)[0]
        if np.linalg.norm(row - shares @ scaled[kept]) > 1e-8:
            kept.append(index)
        elif not np.isclose(targets[index], shares @ targets[kept]):
            raise InputError(f"Contrast number {index + 1} contradicts those before it. Leave it out.")
    return matrix[kept], null[kept]
