"""The variance of an outcome about its mean, on the link scale (Nakagawa, Johnson and Schielzeth 2017)."""

from dataclasses import replace

import numpy as np

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.design.matrix import DenseMatrix
from jaxglmm.design.model_matrices import INTERCEPT
from jaxglmm.exceptions import InputError
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.optimise.driver import estimate
from jaxglmm.results.prediction.arguments import require_part
from jaxglmm.results.prediction.family_data import family_values
from jaxglmm.results.prediction.moments import Moment, RowState
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.tiers import jax_settings

PURPOSE = "R-squared or the ICC"
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
_LATENT_GRID = np.linspace(-40, 40, 8001)


def residual_variance(rows: Rows) -> float:
    """NaN or infinite if the family has none."""
    response, family = rows.response, rows.response.family
    if family.outcome in ("binary", "ordinal") or "trials" in family.columns:
        if family.link in _LATENT and (family.is_builtin or family.has_categories):
            return _LATENT[family.link]
        if not family.has_categories:
            return _latent_variance(rows)
    if family.gaussian:
        at_fit = FamilyRows.of(family, response.y, rows.eta(), family_values(rows))
        by_row = -1 / derivatives_by_row(family, 2, at_fit)[2]
    else:
        by_row = _by_delta_method(rows)
    if has_known_variances(response):
        return _typical(by_row, response)
    return float(np.average(by_row, weights=response.weights))


def has_known_variances(response: ResponseArrays) -> bool:
    """Whether the errors' variances are given, as in a meta-analysis. An effect per row is then distinct."""
    family, columns = response.family, response.predictors.columns
    return ("sigma" in columns or (family.gaussian and not family.parameters)) and response.errors is None


def _typical(variances: np.ndarray, response: ResponseArrays) -> float:
    """Higgins and Thompson's (2002) typical variance (n - p) / tr(P), which makes the ICC their I-squared.

    P = W - W X (X'WX)^-1 X'W, for the precisions W.
    """
    precisions, X = 1 / variances, response.predictors.X.dense()
    leverages = (np.linalg.qr(X * np.sqrt(response.weights * precisions)[:, None])[0] ** 2).sum(1)
    return float((response.weights.sum() - X.shape[1]) / (precisions @ (response.weights - leverages)))


def _latent_variance(rows: Rows) -> float:
    """The variance of the latent error, whose cdf is one trial's chance of success as a function of eta."""
    family = rows.response.family
    values = {name: value[:1] if np.ndim(value) else value for name, value in family_values(rows).items()}
    values |= {p.name: rows.parameters()[p.name] for p in family.parameters if p.shape}
    values |= {"trials": np.ones(1)} if "trials" in values else {}
    successes = FamilyRows.of(family, np.ones(len(_LATENT_GRID)), _LATENT_GRID, values)
    masses = np.abs(np.diff(np.exp(derivatives_by_row(family, 0, successes)[0])))
    if not max(masses[0], masses[-1]) < np.finfo(float).eps < masses.sum():
        return np.nan  # its tails are too heavy, or it is no distribution function
    middles, width = (_LATENT_GRID[1:] + _LATENT_GRID[:-1]) / 2, _LATENT_GRID[1] - _LATENT_GRID[0]
    return float(np.cov(middles, aweights=masses, ddof=0)) - width**2 / 12  # Sheppard's correction


def _by_delta_method(rows: Rows) -> np.ndarray:
    """At the mean of the model without covariates. For a log link, by the lognormal's variance."""
    family, columns = rows.response.family, rows.predictors.columns
    for part in ("mean", "variance"):
        require_part(family, part, PURPOSE)
    state = RowState.of(rows, "average")
    if family.link != "identity":
        eta = _null_intercept(rows) + np.average(rows.predictors.offset, weights=rows.response.weights)
        state = state._replace(raw=state.raw | {"eta": np.full(len(rows), eta)})
    variance = Moment(family, "variance", columns, averaged=family.link == "identity").value(state)
    with np.errstate(divide="ignore", invalid="ignore"):
        by_row = variance / Moment(family, "mean", columns).gradient(state).raw["eta"] ** 2
    return np.log1p(by_row) if family.link == "log" else by_row


def _null_intercept(rows: Rows) -> float:
    """The intercept of this response fitted alone, with its random terms and no covariates."""
    fit, predictors = rows.fit, rows.predictors
    ones = DenseMatrix(np.ones((len(rows), 1)), (INTERCEPT,), (INTERCEPT,))
    groups = tuple(group for _, group, _ in rows.memberships)
    design = Design((replace(rows.response, predictors=replace(predictors, X=ones)),), groups)
    options = replace(
        fit.options, method="laplace", standard_errors=False, variance_correction="auto", tolerance=None
    )
    with jax_settings():
        solution = estimate(options.problem(design), options)
    if not solution.converged:
        raise InputError(
            "R-squared and the ICC need the model without covariates, and it did not converge: "
            f"{solution.failure}."
        )
    return float(solution.estimates.theta[0])
