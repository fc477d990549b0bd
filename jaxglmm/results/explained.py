"""R-squared and the intraclass correlation (Nakagawa and Schielzeth 2013; Johnson 2014)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ABSENT, Design, NamedMatrix
from jaxglmm.design.model_matrices import INTERCEPT
from jaxglmm.exceptions import InputError
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.optimise.driver import estimate
from jaxglmm.results.inference.refitting import require_converged
from jaxglmm.results.prediction.arguments import chosen_responses, one_or_all, require_part
from jaxglmm.results.prediction.family_data import family_values
from jaxglmm.results.prediction.moments import Moment, State
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.record import Record
from jaxglmm.tiers import jax_settings

_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


def r_squared(fit: Record, *, response: str | None = None) -> Any:
    """The share of the linear predictor's variance, with the residual's, that the model explains.

    `marginal` counts the fixed effects, and `conditional` the random ones too.
    """
    found = {
        name: pd.Series({"marginal": fixed, "conditional": fixed + random}) / (fixed + random + residual)
        for name, (fixed, random, residual) in _variances(fit, response).items()
    }
    return one_or_all(fit.design, response, found)


def icc(fit: Record, *, response: str | None = None) -> Any:
    """The random effects' share of the variance: `unadjusted`, and `adjusted` for the fixed effects."""
    found = {
        name: random / pd.Series({"adjusted": random + residual, "unadjusted": fixed + random + residual})
        for name, (fixed, random, residual) in _variances(fit, response).items()
    }
    return one_or_all(fit.design, response, found)


def _variances(fit: Record, response: str | None) -> dict[str, tuple[float, float, float]]:
    require_converged(fit, "shares of variance")
    fit.design.require_whole("R-squared or the ICC")
    found = {}
    for name in chosen_responses(fit.design, response):
        rows = Rows.fitted(fit, name)
        if rows.response.family.outcome == "nominal":
            raise InputError(
                f"The multinomial response {name!r} has no one scale on which to share out variance."
            )
        weights, of_eta = rows.response.weights, rows.along(np.eye(rows.response.n_predictors)[0])
        fixed = rows.linear.fixed["eta"] - rows.predictors.offset
        squares = weights @ (fixed - np.average(fixed, weights=weights)) ** 2
        # An effect for each row is only more scatter, unless known relations tell it apart.
        shared = {
            group.name: part
            for _, group, part in of_eta.memberships
            if group.level_covariance is not None
            or np.bincount(part.levels[part.levels != ABSENT]).max() > 1
            or weights.max() > 1
        }
        everything, random = (
            float(np.average(own.prior_variance(), weights=weights))
            for own in (of_eta, replace(of_eta, predictors=replace(of_eta.predictors, memberships=shared)))
        )
        found[name] = squares / (weights.sum() - 1), random, _residual_variance(rows) + everything - random
    return found


def _residual_variance(rows: Rows) -> float:
    """On the link scale."""
    response, family = rows.response, rows.response.family
    if family.gaussian:
        d2 = derivatives_by_row(
            family, 2, FamilyRows.of(family, response.y, rows.eta(), family_values(rows))
        )[2]
        return float(np.average(-1 / d2, weights=response.weights))
    if (
        family.outcome in ("binary", "ordinal")
        and family.link in _LATENT
        and (family.name == "binomial" or family.has_categories)
    ):
        return _LATENT[family.link]
    for part in ("mean", "variance"):
        require_part(family, part, "R-squared or the ICC")
    state = State.of(rows, "average")
    if family.link != "identity":
        eta = _null_intercept(rows) + np.average(rows.predictors.offset, weights=response.weights)
        state = state._replace(raw=state.raw | {"eta": np.full(len(rows), eta)})
    columns = rows.predictors.columns
    variance = Moment(family, "variance", columns, averaged=family.link == "identity").value(state)
    by_row = variance / Moment(family, "mean", columns).gradient(state).raw["eta"] ** 2
    return float(np.average(np.log1p(by_row) if family.link == "log" else by_row, weights=response.weights))


def _null_intercept(rows: Rows) -> float:
    """That of this response alone, with its random terms and no covariates."""
    fit, predictors = rows.fit, rows.predictors
    ones = NamedMatrix(np.ones((len(rows), 1)), (INTERCEPT,), (INTERCEPT,))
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
