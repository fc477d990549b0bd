"""Residuals of the fitted rows, given the fitted effects."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.results.prediction.arguments import (
    chosen_responses,
    generator,
    one_or_all,
    require_choice,
    require_count,
    require_part,
)
from jaxglmm.results.prediction.family_data import censoring_of, family_values
from jaxglmm.results.prediction.forecast import counts_successes
from jaxglmm.results.prediction.moments import Moment, RowState
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.prediction.quantile import quantile_residuals
from jaxglmm.results.record import Record


def residuals(
    fit: Record, kind: str = "pearson", *, response: str | None = None, draws: int = 1000, seed: Any = 0
) -> Any:
    """A Series on the fitted rows' index; for a joint model a dict of them, unless `response` names one.

    A vector outcome gets a DataFrame, with a column for each entry and NaN where one is missing.

    kind: "response" is the outcome less its mean, and "pearson" divides that by the outcome's standard
        deviation. "quantile" is the outcome's place in its fitted distribution, as a normal score: under
        a true model it is close to standard normal for every family.
    draws: the simulated outcomes that stand in for that distribution, if the family has no `cdf`.
    seed: of those, and of the place that a discrete or censored outcome takes within its range.
    """
    require_choice("kind", kind, "pearson", "response", "quantile")
    require_count("draws", draws)
    rng, results = generator(seed), {}
    for name in chosen_responses(fit.design, response):
        rows = Rows.fitted(fit, name)
        if rows.response.family.vector:
            results[name] = _by_entry(rows, kind)
            continue
        values = quantile_residuals(rows, draws, rng) if kind == "quantile" else _from_moments(rows, kind)
        results[name] = pd.Series(values, rows.predictors.index, name=name)
    return one_or_all(fit.design, response, results)


def _by_entry(rows: Rows, kind: str) -> pd.DataFrame:
    response, entries = rows.response, rows.response.outcome_labels
    if kind == "quantile":
        raise InputError(
            f"The vector outcome {response.name!r} has no quantile residuals, since vectors have no order. "
            "Use kind='pearson' or kind='response', or check()."
        )
    values = np.column_stack([_from_moments(rows, kind, entry) for entry in range(len(entries))])
    return pd.DataFrame(values, rows.predictors.index, pd.Index(entries, name=response.name))


def _from_moments(rows: Rows, kind: str, entry: int = 0) -> np.ndarray:
    response, columns, state = rows.response, dict(rows.predictors.columns), RowState.of(rows)
    if response.family.outcome == "nominal":
        raise InputError(
            f"The categories of {response.name!r} have no mean, so no {kind} residual. Use kind='quantile'."
        )
    require_part(response.family, "mean", f"A {kind} residual")
    y = np.where(response.observed, response.y, np.nan)[:, entry] if response.family.vector else response.y
    difference = y - Moment(response.family, "mean", columns, category=entry).value(state)
    difference[censoring_of(rows) != 0] = np.nan  # such an outcome is only a bound
    if kind == "response":
        return difference / columns["trials"] if counts_successes(response) else difference
    require_part(response.family, "variance", "A pearson residual")
    if response.errors is not None:
        columns["sigma"] = family_values(rows)["sigma"]
    variance = Moment(response.family, "variance", columns, category=entry).value(state)
    if np.isinf(variance).any():
        other = "response" if response.family.vector else "quantile"
        raise InputError(f"The fitted variance of {response.name!r} is infinite. Use kind={other!r}.")
    return difference / np.where(difference == 0, 1.0, np.sqrt(variance))
