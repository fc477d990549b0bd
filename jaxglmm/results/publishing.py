"""A fit in the terms of maketables, which sets fits side by side in HTML, LaTeX and Word."""

from typing import Any

import pandas as pd

from jaxglmm.results import estimates
from jaxglmm.results.explained import icc, r_squared
from jaxglmm.results.inference import contrast
from jaxglmm.results.names import choose
from jaxglmm.results.record import Record

LABELS = {
    "ll": "Log-likelihood",
    "r2_marginal": "Marginal R²",
    "r2_conditional": "Conditional R²",
    "icc": "ICC",
}
_COLUMNS = {"estimate": "b", "se": "se", "statistic": "t", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}


def coefficient_table(fit: Record) -> pd.DataFrame:
    labels = estimates.coefficients(fit).labels
    table = contrast(fit, {label: {label: 1.0} for label in labels}) if labels else contrast(fit)
    return table[list(_COLUMNS)].rename(columns=_COLUMNS)


def outcomes(fit: Record) -> str:
    return ", ".join(response.name for response in fit.design.responses)


def usual_statistics(fit: Record) -> list[str]:
    return [*_other_estimates(fit), *_level_counts(fit), "N", "aic"]


def statistic(fit: Record, key: str) -> Any:
    """None for one that the fit does not have."""
    first, *others = fit.design.responses
    if not (others or first.family.vector) and key in ("r2_marginal", "r2_conditional", "icc"):
        return icc(fit)["adjusted"] if key == "icc" else r_squared(fit)[key.removeprefix("r2_")]
    criteria = {
        "N": estimates.n_obs(fit),
        "ll": fit.solution.loglik,
        "aic": estimates.aic(fit),
        "bic": estimates.bic(fit),
    }
    return (criteria | _level_counts(fit) | _other_estimates(fit)).get(key)


def _level_counts(fit: Record) -> dict[str, int]:
    return {f"Levels of {group.name}": len(group.labels) for group in fit.design.groups}


def _other_estimates(fit: Record) -> dict[str, float]:
    tested, places = estimates.coefficients(fit).labels, choose(fit.design, fit.quantities)
    return {label: fit.quantities[index].value for label, index in places.items() if label not in tested}
