"""Wald tests of linear hypotheses about the fixed effects."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.results import estimates
from jaxglmm.results.inference.linear_forms import read_contrasts
from jaxglmm.results.inference.parameters import labels
from jaxglmm.results.inference.refitting import require_standard_errors
from jaxglmm.results.inference.satterthwaite import Satterthwaite
from jaxglmm.results.inference.scales import upper_tail
from jaxglmm.results.record import Record

_JOINT_COLUMNS = ["statistic", "df", "den_df", "p_value"]
_VARIABLE = re.compile(r"(?:`[^`]*`|[(\[{].*?[)\]}](?=:|$)|[^:])+")


def contrast(fit: Record, contrasts: Any = None, *, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
    """Estimate and test linear combinations of the coefficients; with none given, each coefficient.

    contrasts: text such as "a - b" or "(a + b) / 2 = 1", a dict of weights by coefficient, or a vector;
        a list or a labelled dict of those; or a matrix or DataFrame with a contrast in each row.
    joint: test that all of them hold at once, as `anova` tests a term.

    The columns are `estimate`, `se`, `df`, `statistic`, `p_value`, `lower` and `upper`. The statistic
    is t, with Satterthwaite's `df`, if every response is normal; otherwise it is z, and `df` is infinite.
    """
    from scipy import stats

    require_standard_errors(fit, "Wald tests")
    tail, beta, vcov = (
        upper_tail(level),
        estimates.values(fit, "coefficient").to_numpy(),
        estimates.coefficient_covariance(fit),
    )
    if contrasts is None:
        index, matrix, null = (
            estimates.values(fit, "coefficient").index,
            np.eye(len(beta)),
            np.zeros(len(beta)),
        )
    else:
        names, matrix, null = read_contrasts(contrasts, labels(fit.design, fit.quantities)[: len(beta)])
        index = pd.Index(names, name="contrast", tupleize_cols=False)
    small_sample = _small_sample(fit)
    if joint:
        test = _joint_test(fit, *_independent(matrix, null, vcov), small_sample)
        return pd.DataFrame([test], pd.Index(["joint"], name="contrast"), _JOINT_COLUMNS)
    estimate, se = matrix @ beta, np.sqrt(((matrix @ vcov) * matrix).sum(1))
    df = np.array([small_sample.t_df(row) if small_sample else np.inf for row in matrix])
    statistic, reach = (estimate - null) / se, stats.t.ppf(tail, df) * se
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
    p_value = 2 * stats.t.sf(np.abs(statistic), df)
    return pd.DataFrame(columns, index).assign(
        p_value=p_value, lower=estimate - reach, upper=estimate + reach
    )


def anova(fit: Record) -> pd.DataFrame:
    """A type II Wald test of each fixed term: after all others, but for the interactions that contain it.

    `statistic` is F, on `df` and `den_df` degrees of freedom. `den_df` is Satterthwaite's if every
    response is normal; otherwise it is infinite, and `df * statistic` is the Wald chi-square.
    """
    require_standard_errors(fit, "Wald tests")
    small_sample, size, start = _small_sample(fit), len(estimates.values(fit, "coefficient")), 0
    responses, terms, tests = [], [], []
    for response in fit.design.responses:
        X = response.predictors.X
        for term in dict.fromkeys(X.terms):
            if term != "Intercept":
                own = _type_two(response, term)
                matrix = np.pad(own, ((0, 0), (start, size - start - len(X.names))))
                tests.append(_joint_test(fit, matrix, np.zeros(len(matrix)), small_sample))
                responses.append(response.name)
                terms.append(term)
        start += len(X.names)
    index = pd.MultiIndex.from_arrays([responses, terms], names=["response", "term"])
    return pd.DataFrame(tests, index if len(fit.design.responses) > 1 else index.droplevel(0), _JOINT_COLUMNS)


def _small_sample(fit: Record) -> Satterthwaite | None:
    return Satterthwaite(fit) if all(own.family.gaussian for own in fit.design.responses) else None


def _joint_test(
    fit: Record, matrix: np.ndarray, null: np.ndarray, small_sample: Satterthwaite | None
) -> tuple[float, int, float, float]:
    from scipy import stats

    miss, df = matrix @ estimates.values(fit, "coefficient").to_numpy() - null, len(matrix)
    chi_square = float(
        miss @ np.linalg.solve(matrix @ estimates.coefficient_covariance(fit) @ matrix.T, miss)
    )
    den_df = small_sample.f_df(matrix) if small_sample else np.inf
    p_value = (
        stats.f.sf(chi_square / df, df, den_df) if np.isfinite(den_df) else stats.chi2.sf(chi_square, df)
    )
    return chi_square / df, df, den_df, float(p_value)


def _independent(matrix: np.ndarray, null: np.ndarray, vcov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hypotheses without those that follow from earlier ones."""
    if len(matrix) == 0:
        raise InputError("The model has no fixed effects to test.")
    scaled, kept = matrix * np.sqrt(np.diag(vcov)), list[int]()
    lengths = np.linalg.norm(scaled, axis=1)
    scaled, targets = scaled / lengths[:, None], null / lengths
    for index, row in enumerate(scaled):
        shares = np.linalg.lstsq(scaled[kept].T, row)[0]
        if np.linalg.norm(row - shares @ scaled[kept]) > 1e-8:
            kept.append(index)
        elif not np.isclose(targets[index], shares @ targets[kept]):
            raise InputError(f"Contrast number {index + 1} contradicts those before it. Leave it out.")
    return matrix[kept], null[kept]


def _type_two(response: ResponseArrays, term: str) -> np.ndarray:
    """The term's coefficients, plus the part of each containing term that its columns stand in for."""
    X, variables = response.predictors.X, set(_VARIABLE.findall(term))
    own = np.array([other == term for other in X.terms])
    containing = np.array([variables < set(_VARIABLE.findall(other)) for other in X.terms])
    matrix = np.eye(len(own))[own]
    if containing.any():
        lower = X.values[:, ~containing]
        if response.family.outcome == "ordinal":  # its thresholds are its intercept
            lower = np.column_stack([lower, np.ones(len(lower))])
        root = np.sqrt(response.weights)[:, None]
        lengths = np.linalg.norm(root * lower, axis=0)
        shares = np.linalg.lstsq(root * lower / lengths, root * X.values[:, containing])[0] / lengths[:, None]
        matrix[:, containing] = shares[np.flatnonzero(own[~containing])]
    return matrix
