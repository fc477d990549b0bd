"""Predictions on the link and the response scale, with standard errors and intervals."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.messages import suggestion
from jaxglmm.results.confidence import normal_critical_value
from jaxglmm.results.prediction.arguments import chosen_responses, one_or_all, require_choice, require_part
from jaxglmm.results.prediction.moments import Moment, RowState
from jaxglmm.results.prediction.new_data import locate, tables_by_response, with_any_levels
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.prediction.uncertainty import StateError
from jaxglmm.results.record import Record

_COLUMNS = ("estimate", "se", "lower", "upper")
_WILD = 5.0  # a limit this many times further or nearer than that from eta alone is replaced by the latter


def predict(
    fit: Record,
    data: Any = None,
    *,
    response: str | None = None,
    scale: str = "response",
    effects: str = "fitted",
    interval: float | None = None,
    parameter: str | None = None,
) -> Any:
    """Predictions for a table's rows, on its index, or for the fitted rows. An incomplete row gets NaN.

    response: one response of a joint model. Without it the result is a dict by response, and `data`
        may be one too.
    scale: "response" for the mean, or "link" for the linear predictor. A binomial's mean is its
        probability, and an ordinal or multinomial response gets a column for each category. A vector
        outcome gets one for each entry.
    effects: "fitted" uses the EBLUPs, and 0 for a new level. "none" sets all to 0. "average" takes
        the mean over their distribution.
    interval: a level such as 0.95, for a DataFrame of estimate, se, lower and upper. They describe
        the mean, not a new outcome.
    parameter: one of the family's, such as "zero" or "sigma", to predict in place of the mean. Its
        link scale is that of its formula.
    """
    require_choice("scale", scale, "response", "link")
    require_choice("effects", effects, "fitted", "none", "average")
    z = None if interval is None else normal_critical_value(interval, "interval")
    names = chosen_responses(fit.design, response)
    tables = tables_by_response(data, fit.encoder.recipes) or dict.fromkeys(names, data)
    if response is not None and response not in tables:
        raise InputError(f"The data have tables for {list(tables)}, but none for {response!r}.")
    if scale == "link" and effects == "average":
        for name in names:
            Rows.fitted(fit, name).require_normal_effects()
        effects = "none"  # their mean is zero
    results = {
        name: _predict_one(Rows.fitted(fit, name), tables[name], scale, effects, z, parameter)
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


def _predict_one(
    rows: Rows, data: Any, scale: str, effects: str, z: float | None, parameter: str | None
) -> Any:
    response, family = rows.response, rows.response.family
    if parameter is not None:
        require_parameter(response, parameter)
    columns = needed_columns(response) if scale == "response" and parameter is None else set()
    index, positions = rows.predictors.index, np.arange(len(rows))
    if data is not None:
        data = with_any_levels(rows, data) if effects == "average" else data
        rows, index, positions = locate(rows, data, with_groups=effects != "none", columns=columns)

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(index), *values.shape[1:]), np.nan)
        whole[positions] = values
        return whole

    state, averaged = RowState.of(rows, effects), effects == "average"
    error = None if z is None else StateError(rows, state, effects)
    given = {name: rows.predictors.columns[name] for name in columns}

    def with_notes(table: pd.DataFrame) -> pd.DataFrame:
        if z is not None:
            boundaries = rows.fit.solution.boundaries
            table.attrs["notes"] = [f"{note} The intervals take that as known." for note in boundaries]
        return table

    def by_category(labels: tuple[Any, ...], found: list[list[np.ndarray]]) -> pd.DataFrame:
        values = np.column_stack([part for parts in zip(*found, strict=True) for part in parts])
        heads = pd.Index(labels, name=response.name)
        header = heads if z is None else pd.MultiIndex.from_product([_COLUMNS, heads])
        return with_notes(pd.DataFrame(spread(values), index, header))

    if scale == "link" and family.outcome == "nominal":
        links = [_link(name, state, error, z) for name in rows.predictor_names]
        return by_category(response.outcome_labels[1:], links)
    if scale == "link":
        parts = _link(parameter or "eta", state, error, z)
    elif parameter is not None:
        parts = _mean(Moment(family, "parameter", {}, averaged, parameter=parameter), state, error, z)
    elif family.has_categories:
        labels = response.outcome_labels
        moments = [Moment(family, "probability", given, averaged, code) for code in range(len(labels))]
        return by_category(labels, [_probability(moment, state, error, z) for moment in moments])
    elif family.vector:
        labels = response.outcome_labels
        moments = [Moment(family, "mean", given, averaged, entry) for entry in range(len(labels))]
        return by_category(labels, [_mean(moment, state, error, z) for moment in moments])
    else:
        given |= {"trials": np.ones(len(rows))} if counts_successes(response) else {}
        parts = _mean(Moment(family, "mean", given, averaged), state, error, z)
    if z is None:
        return pd.Series(spread(parts[0]), index, name=parameter or response.name)
    return with_notes(pd.DataFrame(spread(np.column_stack(parts)), index, list(_COLUMNS)))


def require_parameter(response: ResponseArrays, name: str) -> None:
    family = response.family
    known = [p.name for p in family.parameters if not p.shape and family.outcome != "nominal"]
    if name not in known:
        advice = suggestion(str(name), known) if known else "It has none that is one number for a row."
        raise InputError(f"The response {response.name!r} has no parameter {name!r} to predict. {advice}")


def needed_columns(response: ResponseArrays) -> set[str]:
    """Those of the family's data that the response scale depends on."""
    columns = set(response.predictors.columns) - ({OBSERVED} if response.family.has_mask else set())
    if response.family.has_categories:
        return columns
    mean = require_part(response.family, "mean", "The response scale (unlike scale='link')")
    return columns.intersection(mean.names) - ({"trials"} if counts_successes(response) else set())


def _symmetric(estimate: np.ndarray, se: np.ndarray, z: float) -> list[np.ndarray]:
    return [estimate, se, estimate - z * se, estimate + z * se]


def _link(name: str, state: RowState, error: StateError | None, z: float | None) -> list[np.ndarray]:
    if error is None or z is None:
        return [state.raw[name]]
    return _symmetric(state.raw[name], error.propagate(state.zeros_except(name, 1.0))[0], z)


def _mean(moment: Moment, state: RowState, error: StateError | None, z: float | None) -> list[np.ndarray]:
    """The limits are the means at two states, so they keep to the mean's range.

    If the mean depends on eta alone, they are the limits of eta, transformed.
    """
    estimate = moment.value(state)
    if error is None or z is None:
        return [estimate]
    gradient = moment.gradient(state)
    se, step = error.propagate(gradient)

    def at_end(step: RowState, side: float) -> np.ndarray:
        return moment.value(state.moved(step, side))

    ends = np.array([at_end(step, -z), at_end(step, z)])
    # Near the end of a parameter's range its error is vast, and the mean along that line turns back or
    # explodes. Then the same standard error is carried by eta alone.
    rise = se / np.where(gradient.raw["eta"] != 0, gradient.raw["eta"], np.inf)
    if moment.family.vector:  # but an entry may hardly depend on eta, so Wald's limit is its fallback
        sides = np.array([[-z], [z]])
        ends = np.where(sides * (ends - estimate) > 0, ends, estimate + sides * se)
    elif len(step.raw) > 1:
        in_eta = step.zeros_except("eta", np.nan_to_num(rise))
        by_eta = np.array([at_end(in_eta, -z), at_end(in_eta, z)])
        with np.errstate(all="ignore"):
            straight = np.array([-z * se, z * se])
            is_wild = _disagreement(ends - estimate, by_eta - estimate) > np.log(_WILD)
            # Unless the mean is nearly flat in eta, as a curve is at its peak. Then that line is wilder.
            is_wild &= _disagreement(by_eta - estimate, straight) <= _disagreement(ends - estimate, straight)
        ends = np.where(is_wild & (rise != 0), by_eta, ends)
    reached = np.where(np.isnan(se), np.nan, [*ends, estimate])
    return [estimate, se, np.min(reached, axis=0), np.max(reached, axis=0)]


def _disagreement(reaches: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The log of the worst ratio between two pairs of limits, each measured from the estimate."""
    return np.abs(np.log(np.maximum(np.nan_to_num(reaches / others), 1e-300))).max(0)


def _probability(
    moment: Moment, state: RowState, error: StateError | None, z: float | None
) -> list[np.ndarray]:
    """A middle category's probability is not monotone in eta, so its interval is Wald's for the logit."""
    from scipy.special import expit, logit

    estimate = np.minimum(moment.value(state), 1.0)
    if error is None or z is None:
        return [estimate]
    se, slope = error.propagate(moment.gradient(state))[0], estimate * (1 - estimate)
    limits = _symmetric(logit(estimate), se / np.where(slope > 0, slope, np.inf), z)[2:]
    return [estimate, se, *map(expit, limits)]
