"""Predictions on the link and the response scale, with standard errors and intervals."""

from numbers import Real
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.results.prediction.arguments import chosen_responses, one_or_all, require_choice, require_part
from jaxglmm.results.prediction.moments import Moment, State
from jaxglmm.results.prediction.new_data import locate, tables_by_response, with_any_levels
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.prediction.uncertainty import StateError
from jaxglmm.results.record import Record

_COLUMNS = ("estimate", "se", "lower", "upper")
_WILD = 5.0  # the ratio of two ways to a limit at which the bent one is no longer believed


def predict(
    fit: Record,
    data: Any = None,
    *,
    response: str | None = None,
    scale: str = "response",
    effects: str = "fitted",
    interval: float | None = None,
) -> Any:
    """Predictions for a table's rows, on its index, or for the fitted rows. An incomplete row gets NaN.

    response: one response of a joint model. Without it the result is a dict by response, and `data`
        may be one too.
    scale: "response" for the mean, or "link" for the linear predictor. A binomial's mean is its
        probability, and an ordinal response gets a column for each category's probability.
    effects: "fitted" uses the EBLUPs, and 0 for a new level. "none" sets all to 0. "average" takes
        the mean over their distribution.
    interval: a level such as 0.95, for a DataFrame of estimate, se, lower and upper. They describe
        the mean, not a new outcome.
    """
    require_choice("scale", scale, "response", "link")
    require_choice("effects", effects, "fitted", "none", "average")
    if interval is not None and not (isinstance(interval, Real) and 0 < float(interval) < 1):
        raise InputError(f"interval must be a level between 0 and 1, such as 0.95, not {interval!r}.")
    names = chosen_responses(fit.design, response)
    tables = tables_by_response(data, fit.encoder.recipes) or dict.fromkeys(names, data)
    if response is not None and response not in tables:
        raise InputError(f"The data have tables for {list(tables)}, but none for {response!r}.")
    if scale == "link" and effects == "average":
        effects = "none"  # the effects' mean is zero
    z = None if interval is None else NormalDist().inv_cdf((1 + float(interval)) / 2)
    results = {
        name: _predict_one(Rows.fitted(fit, name), tables[name], scale, effects, z)
        for name in names
        if name in tables
    }
    return one_or_all(fit.design, response, results)


def fitted(fit: Record, *, response: str | None = None) -> Any:
    """The fitted rows' predictions, on the response scale and with the fitted effects."""
    return predict(fit, response=response)


def counts_successes(response: ResponseArrays) -> bool:
    """Whether y is a count out of trials, which is reported as a share of them."""
    return response.family.outcome == "binary" and "trials" in response.predictors.columns


def _predict_one(rows: Rows, data: Any, scale: str, effects: str, z: float | None) -> Any:
    response = rows.response
    columns = _needed_columns(response) if scale == "response" else set()
    index, positions = rows.predictors.index, np.arange(len(rows))
    if data is not None:
        data = with_any_levels(rows, data) if effects == "average" else data
        rows, index, positions = locate(rows, data, with_groups=effects != "none", columns=columns)

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(index), *values.shape[1:]), np.nan)
        whole[positions] = values
        return whole

    eta = rows.eta() if effects == "fitted" else rows.fixed_part()
    state = State.of(rows, eta, np.sqrt(rows.prior_variance()) if effects == "average" else 0.0)
    error = None if z is None else StateError(rows, state, effects)
    given = {name: rows.predictors.columns[name] for name in columns}
    if scale == "link":
        parts = [eta] if error is None or z is None else _symmetric(eta, error.eta_se(), z)
    elif response.family.outcome == "ordinal":
        moment = Moment(response.family, "probability", given, effects == "average")
        labels = pd.Index(response.outcome_labels, name=response.name)
        by_category = [_probability(moment.of_category(k), state, error, z) for k in range(len(labels))]
        values = np.column_stack([part for parts in zip(*by_category, strict=True) for part in parts])
        heads = labels if z is None else pd.MultiIndex.from_product([_COLUMNS, labels])
        return pd.DataFrame(spread(values), index, heads)
    else:
        given |= {"trials": np.ones(len(rows))} if counts_successes(response) else {}
        parts = _mean(Moment(response.family, "mean", given, effects == "average"), state, error, z)
    if z is None:
        return pd.Series(spread(parts[0]), index, name=response.name)
    table = pd.DataFrame(spread(np.column_stack(parts)), index, list(_COLUMNS))
    table.attrs["notes"] = [
        f"{note} The intervals take that as known." for note in rows.fit.solution.boundaries
    ]
    return table


def _needed_columns(response: ResponseArrays) -> set[str]:
    """Those of the family's data that the response scale depends on."""
    columns = set(response.predictors.columns)
    if response.family.outcome == "ordinal":
        return columns
    mean = require_part(response.family, "mean", "The response scale (unlike scale='link')")
    return columns.intersection(mean.names) - ({"trials"} if counts_successes(response) else set())


def _symmetric(estimate: np.ndarray, se: np.ndarray, z: float) -> list[np.ndarray]:
    return [estimate, se, estimate - z * se, estimate + z * se]


def _mean(moment: Moment, state: State, error: StateError | None, z: float | None) -> list[np.ndarray]:
    """The limits are the means at two states, so they keep to the mean's range.

    If the mean depends on eta alone, they are the limits of eta, transformed.
    """
    estimate = moment.value(state)
    if error is None or z is None:
        return [estimate]
    gradient = moment.gradient(state)
    se, step = error.propagate(gradient)

    def at_both_ends(step: State) -> np.ndarray:
        ends = (
            jax.tree.map(lambda here, change, side=side: here + side * change, state, step)
            for side in (-z, z)
        )
        return np.array([moment.value(end._replace(sd=np.maximum(end.sd, 0.0))) for end in ends])

    ends = at_both_ends(step)
    # Near the end of a parameter's range its error is vast, and the mean along that line turns back or
    # explodes. Then the same standard error is carried by eta alone.
    rise = se / np.where(gradient.eta != 0, gradient.eta, np.inf)
    if step.raw:
        by_eta = at_both_ends(jax.tree.map(np.zeros_like, step)._replace(eta=np.nan_to_num(rise)))
        with np.errstate(all="ignore"):
            ratios = (ends - estimate) / (by_eta - estimate)
        ends = np.where(
            (np.abs(np.log(np.maximum(ratios, 1e-300))) > np.log(_WILD)).any(0) & (rise != 0), by_eta, ends
        )
    reached = np.where(np.isnan(se), np.nan, [*ends, estimate])
    return [estimate, se, np.min(reached, axis=0), np.max(reached, axis=0)]


def _probability(moment: Moment, state: State, error: StateError | None, z: float | None) -> list[np.ndarray]:
    """A middle category's probability is not monotone in eta, so its interval is Wald's for the logit."""
    from scipy.special import expit, logit

    estimate = np.minimum(moment.value(state), 1.0)
    if error is None or z is None:
        return [estimate]
    se, slope = error.propagate(moment.gradient(state))[0], estimate * (1 - estimate)
    limits = _symmetric(logit(estimate), se / np.where(slope > 0, slope, np.inf), z)[2:]
    return [estimate, se, *map(expit, limits)]
