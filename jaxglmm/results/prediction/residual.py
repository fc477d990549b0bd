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
from jaxglmm.results.prediction.forecast import counts_successes
from jaxglmm.results.prediction.moments import Moment, State
from jaxglmm.results.prediction.rows import Rows
from jaxglmm.results.prediction.simulation import Sampler
from jaxglmm.results.record import Record


def residuals(
    fit: Record, kind: str = "pearson", *, response: str | None = None, draws: int = 1000, seed: Any = 0
) -> Any:
    """A Series on the fitted rows' index; for a joint model a dict of them, unless `response` names one.

    kind: "response" is the outcome less its mean, and "pearson" divides that by the outcome's standard
        deviation. "quantile" is the outcome's rank among `draws` simulated ones, as a normal score: under
        a true model it is close to standard normal for every family.
    """
    require_choice("kind", kind, "pearson", "response", "quantile")
    require_count("draws", draws)
    rng, results = generator(seed), {}
    for name in chosen_responses(fit.design, response):
        rows = Rows.fitted(fit, name)
        values = _quantile(rows, draws, rng) if kind == "quantile" else _from_moments(rows, kind)
        results[name] = pd.Series(values, rows.predictors.index, name=name)
    return one_or_all(fit.design, response, results)


def _from_moments(rows: Rows, kind: str) -> np.ndarray:
    response, columns, state = rows.response, dict(rows.predictors.columns), State.of(rows, rows.eta())
    require_part(response.family, "mean", f"A {kind} residual")
    difference = response.y - Moment(response.family, "mean", columns).value(state)
    difference[_censoring(rows) != 0] = np.nan  # such an outcome is only a bound
    if kind == "response":
        return difference / columns["trials"] if counts_successes(response) else difference
    require_part(response.family, "variance", "A pearson residual")
    if response.errors is not None:
        columns["sigma"] = np.sqrt(np.diag(rows.error_covariance()))[response.errors.visits]
    variance = Moment(response.family, "variance", columns).value(state)
    if np.isinf(variance).any():
        raise InputError(f"The fitted variance of {response.name!r} is infinite. Use kind='quantile'.")
    return difference / np.where(difference == 0, 1.0, np.sqrt(variance))


def _quantile(rows: Rows, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Dunn and Smyth's randomised residual: uniform between the ranks that the outcome may have."""
    from scipy.special import ndtri

    sampler, y, censoring = Sampler(rows), rows.response.y, _censoring(rows)
    if ignored := [name for name in sampler.ignored_columns() if name != "censored" or not censoring.any()]:
        raise InputError(
            f"Quantile residuals compare outcomes with draws, but the sampler of the family "
            f"{rows.response.family.name!r} does not use the data {ignored[0]!r}. Give it that argument."
        )
    below, up_to = np.zeros(len(y)), np.zeros(len(y))
    for _ in range(draws):
        drawn = sampler.draw(rng, rows.fit.solution.effects)
        below += drawn < y
        up_to += drawn <= y
    lowest, highest = np.where(censoring < 0, 0, below), np.where(censoring > 0, draws, up_to)
    return ndtri(rng.uniform(lowest, highest + 1) / (draws + 1))


def _censoring(rows: Rows) -> np.ndarray:
    """-1 where the outcome is at most y, 1 where it is at least y, and 0 where it was observed."""
    observed = np.zeros(len(rows))
    return rows.predictors.columns.get("censored", observed) if rows.response.family.is_builtin else observed
