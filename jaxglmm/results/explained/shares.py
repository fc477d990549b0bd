"""R-squared and the intraclass correlation (Nakagawa and Schielzeth 2013; Johnson 2014)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ABSENT
from jaxglmm.exceptions import InputError, warn
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.results.explained.residual import PURPOSE, has_known_variances, residual_variance
from jaxglmm.results.inference.refitting import require_converged
from jaxglmm.results.prediction.arguments import chosen_responses, one_or_all, require_part
from jaxglmm.results.prediction.error_covariance import ErrorCovariance
from jaxglmm.results.prediction.family_data import family_values
from jaxglmm.results.prediction.moments import Moment, RowState
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.record import Record

_OUTSIDE_THE_LINK = {"trials", "zero", "censored"}  # they change the mean, but not what eta means


class Variances(NamedTuple):
    fixed: float
    random: float
    residual: float
    note: str = ""  # how they were found, if not in the usual way
    caution: str = ""  # why `random` is not all that a cluster's rows share
    has_clusters: bool = True  # false if `random` says nothing at all about that

    @property
    def total(self) -> float:
        return self.fixed + self.random + self.residual


def r_squared(fit: Record, *, response: str | None = None) -> Any:
    """The share of the linear predictor's variance, with the residual's, that the model explains.

    `marginal` counts the fixed effects, and `conditional` the random ones too. A share that is not
    defined is NaN, with a warning. A vector outcome gets a column for each entry.
    """

    def shares(parts: Variances) -> dict[str, float]:
        random = parts.random if parts.has_clusters and parts.random >= 0 else np.nan
        return {"marginal": parts.fixed / parts.total, "conditional": (parts.fixed + random) / parts.total}

    return _by_response(fit, response, shares)


def icc(fit: Record, *, response: str | None = None) -> Any:
    """The random effects' share of the variance: `unadjusted`, and `adjusted` for the fixed effects.

    With known variances, as in a meta-analysis, `adjusted` is I-squared. A share that is not defined is
    NaN, with a warning.
    """

    def shares(parts: Variances) -> dict[str, float]:
        random = parts.random if parts.has_clusters else np.nan
        return {"adjusted": random / (random + parts.residual), "unadjusted": random / parts.total}

    return _by_response(fit, response, shares)


def _with_notes(shares: dict[str, float], parts: Variances) -> pd.Series:
    series = pd.Series(shares)
    series.attrs["notes"] = [text for text in (parts.note, parts.caution) if text]
    if parts.caution:
        warn(parts.caution, UserWarning)
    return series


def _by_response(fit: Record, response: str | None, shares: Callable[[Variances], dict[str, float]]) -> Any:
    require_converged(fit, "shares of variance")
    fit.design.require_whole(PURPOSE)
    found = {}
    for name in chosen_responses(fit.design, response):
        rows = Rows.fitted(fit, name)
        if rows.response.family.outcome == "nominal":
            raise InputError(
                f"The multinomial response {name!r} has no one scale on which to share out variance."
            )
        if np.isinf(rows.prior_variance()).any():
            raise InputError(
                f"The effects in {name!r} have no finite variance, so there are no shares of it."
            )
        if rows.response.family.vector:
            entries = pd.Index(rows.response.outcome_labels, name=name)
            by_entry = [_on_response_scale(rows, entry) for entry in range(len(entries))]
            found[name] = pd.DataFrame(map(shares, by_entry), entries).T
            found[name].attrs["notes"] = ["These are shares of each entry's own variance."]
            continue
        parts = _on_response_scale(rows) if _is_nonlinear(rows) else _on_link_scale(rows)
        if not np.isfinite(parts.residual):
            caution = (
                f"The family {rows.response.family.name!r} has no finite variance on the scale of its linear "
                f"predictor, so {name!r} has no shares of variance."
            )
            parts = parts._replace(residual=np.nan, caution=caution)
        parts = parts if rows.response.errors is None else _with_errors(parts, rows)
        found[name] = _with_notes(shares(parts), parts)
    return one_or_all(fit.design, response, found)


def _is_nonlinear(rows: Rows) -> bool:
    """Whether covariates or effects reach the mean other than through eta."""
    family, predictors, y = rows.response.family, rows.predictors, rows.response.y
    columns = {name for name, values in predictors.columns.items() if np.ptp(values) > 0}
    varying = (columns | predictors.parameter_designs.keys()) - _OUTSIDE_THE_LINK
    if family.is_builtin or not varying:
        return False
    if family.mean is not None:
        return any(name in varying for name in getattr(family.mean, "names", varying))
    if not family.gaussian:
        return True
    # The eta that fits a row best is then a function of its outcome alone, unless the mean is nonlinear.
    given = FamilyRows.of(family, y, np.zeros(len(y)), family_values(rows))
    shifted = given._replace(values=given.take(np.roll(np.arange(len(y)), 1)).values)
    (_, d1, d2), (_, other_d1, other_d2) = (derivatives_by_row(family, 2, each) for each in (given, shifted))
    return not np.allclose(d1 * other_d2, other_d1 * d2, atol=0)


def _on_response_scale(rows: Rows, entry: int = 0) -> Variances:
    """By the law of total variance, over the rows and the effects."""
    family, weights, state = rows.response.family, rows.response.weights, RowState.of(rows, "average")
    for part in ("mean", "variance"):
        require_part(family, part, PURPOSE)
    columns = {
        name: values for name, values in rows.predictors.columns.items() if values.ndim == 1
    }  # no mask
    means, squares, variances = (
        Moment(family, kind, columns, averaged=True, category=entry).value(state)
        for kind in ("mean", "squared_mean", "variance")
    )
    random, residual = np.average([np.maximum(squares - means**2, 0), variances], axis=1, weights=weights)
    note = "The mean is not a function of eta alone, so these are shares of the outcome's own variance."
    return Variances(_variance_over_rows(means, weights), random, residual, note)


def _on_link_scale(rows: Rows) -> Variances:
    response, weights = rows.response, rows.response.weights
    of_eta, is_known = rows.along(np.eye(response.n_predictors)[0]), has_known_variances(response)
    # An effect for each row counts as residual, unless known variances or related levels identify it.
    shared = {
        group.name: part
        for _, group, part in of_eta.memberships
        if is_known
        or group.prior.links_levels
        or np.bincount(part.levels[part.levels != ABSENT]).max() > 1
        or weights.max() > 1
    }
    everything = float(np.average(of_eta.prior_variance(), weights=weights))
    random = float(np.average(of_eta.with_memberships(shared).prior_variance(), weights=weights))
    fixed = _variance_over_rows(rows.linear.fixed["eta"] - rows.predictors.offset, weights)
    note = "The variances are known, so the adjusted ICC is I-squared." if is_known else ""
    parts = Variances(fixed, random, residual_variance(rows) + everything - random, note)
    if of_eta.memberships and not shared:
        caution = (
            f"Each level of a group has one row of {response.name!r}, so the effects count as residual "
            "variance, and no share of it lies between clusters."
        )
        return parts._replace(caution=caution, has_clusters=False)
    return parts


def _with_errors(parts: Variances, rows: Rows) -> Variances:
    """One correlation among all of a subject's errors is a random intercept, written another way."""
    errors, name = ErrorCovariance.of(rows), rows.response.name
    sds = np.sqrt(np.einsum("maa->ma", errors.matrices))
    first, second = np.triu_indices(sds.shape[1], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = errors.matrices[:, first, second] / (sds[:, first] * sds[:, second])
    if np.allclose(correlations, correlations[:, :1]):
        rho = correlations[:, 0] if correlations.size else np.zeros(len(sds))
        common = float(np.mean(rho[errors.matrix_of[errors.subjects]] * errors.variances))
        caution = f"The rows of a subject of {name!r} correlate negatively, so no effects explain variance."
        random = parts.random + common
        return parts._replace(random=random, residual=parts.residual - common, caution=caution * (random < 0))
    caution = (
        f"The errors of {name!r} correlate more for some pairs of rows than for others, so there is no one "
        "intraclass correlation: see fit.error_covariance."
    )
    if rows.memberships:
        return parts._replace(caution=f"{caution} These shares count the errors wholly as residual.")
    return parts._replace(caution=caution, has_clusters=False)


def _variance_over_rows(values: np.ndarray, weights: np.ndarray) -> float:
    return float(weights @ (values - np.average(values, weights=weights)) ** 2 / (weights.sum() - 1))
