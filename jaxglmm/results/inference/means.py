"""A response's mean or linear predictor in each cell of a grid, as a function of theta."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, warn
from jaxglmm.marginal.thresholds import threshold_intercept
from jaxglmm.messages import show
from jaxglmm.results.inference.grid import Cells, Grid
from jaxglmm.results.inference.slopes import link_slopes, response_slopes
from jaxglmm.results.inference.wald import Forms
from jaxglmm.results.names import Names
from jaxglmm.results.prediction.arguments import require_choice
from jaxglmm.results.prediction.forecast import counts_successes, needed_columns, require_parameter
from jaxglmm.results.prediction.moments import Moment, RowState
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.prediction.uncertainty import StateError

Limits = Callable[[np.ndarray], np.ndarray]


class Means(NamedTuple):
    labels: pd.DataFrame  # a row for each mean: any category, then `by`, then the factors
    factors: list[str]
    forms: Forms
    misses: np.ndarray  # as in `Cells`
    limit: Limits  # from a signed multiple of each standard error, to a limit that keeps within the range
    link: str  # of the averaged quantity; empty if it implies no ratio or odds ratio
    notes: list[str]  # on what the labels leave unsaid


def means_of(
    fitted: Rows,
    factors: Names,
    by: Names,
    at: Any,
    scale: str,
    effects: str,
    slope: str | None,
    parameter: str | None,
) -> Means:
    require_choice("scale", scale, "link", "response")
    require_choice("effects", effects, "none", "average")
    response, family = fitted.response, fitted.response.family
    if parameter is not None:
        require_parameter(response, parameter)
    is_mean = scale == "response" and parameter is None
    if effects == "average":  # even on the link scale, as their mean may not be zero
        fitted.require_normal_effects()
    averaged = scale == "response" and effects == "average"
    names = fitted.predictor_names if family.outcome == "nominal" else (parameter or "eta",)
    formulas, columns = [parameter or "eta", *names], needed_columns(response) if is_mean else set()
    if is_mean:
        needs = getattr(family.mean, "names", ())
        designs = response.predictors.parameter_designs
        formulas += [name for name in designs if family.has_categories or name in needs]
    grid = Grid(fitted, factors, by, at, averaged, columns, formulas, slope)
    categories: tuple[Any, ...] = ()
    if is_mean and (family.has_categories or family.vector):
        categories = response.outcome_labels
    elif family.outcome == "nominal":
        categories = response.outcome_labels[1:]

    cells = grid.cells() if averaged else grid.cells().merged()
    if scale == "link":
        parts = [_on_the_link(cells, name) for name in names]
    else:
        parts = [_on_the_response(cells, parameter, averaged, code) for code in range(len(categories) or 1)]
    values, gradients, limits = zip(*parts, strict=True)
    forms = Forms(np.concatenate(values), np.vstack(gradients), scale == "link")

    def limit(reach: np.ndarray) -> np.ndarray:
        pairs = zip(limits, np.split(reach, len(limits)), strict=True)
        return np.concatenate([limit_of(part) for limit_of, part in pairs])

    link = family.link
    if parameter is not None:
        link = family.parameter(parameter).scale_name.removesuffix(f"({parameter})")
    labels, notes, misses = grid.labels, grid.notes, cells.misses
    if (rates := cells.rates) is not None:
        link, misses = "", rates.misses if scale == "link" else np.hstack([misses, rates.misses])
        are_undefined = np.tile(rates.are_undefined, len(parts))
        forms = forms._replace(values=np.where(are_undefined, np.nan, forms.values))
        if rates.are_undefined.any():
            notes.append(
                f"The slope in {slope!r} is NaN where the formula jumps or is vertical. "
                "Use other values in at=."
            )
            warn(notes[-1], DataWarning)
        elif rates.has_corners:
            notes.append("At a corner, the slope is the mean of those on its two sides.")
    misses = np.kron(np.eye(len(parts)), misses)
    if scale == "response":  # non-estimable parts cancel between two means only on the link scale
        misses = np.diag(1.0 * (np.abs(misses) > 1e-6).any(1))
    if categories and scale == "link":
        notes.append(f"The scale is the log odds against {show(response.outcome_labels[0])}.")
    if categories:
        labels = pd.concat([labels] * len(categories), ignore_index=True)
        labels.insert(0, response.name, pd.Index(categories).repeat(len(grid.labels)), allow_duplicates=True)
    return Means(labels, grid.factors, forms, misses, limit, "" if is_mean and categories else link, notes)


def _on_the_link(cells: Cells, name: str) -> tuple[np.ndarray, np.ndarray, Limits]:
    if cells.rates is not None:
        values, gradients = link_slopes(cells.rates.rows, name)
        return values, gradients, values.__add__
    rows, state = cells.rows, RowState.of(cells.rows, "none")
    values, gradient = np.array(state.raw[name]), state.zeros_except(name, 1.0)
    if name == "eta" and (intercept := threshold_intercept(rows.response)):
        # Thresholds hold the intercept, so the latent mean is measured from their centre.
        thresholds = rows.response.family.parameter(intercept.parameter)
        raw = state.raw[intercept.parameter][0]
        values -= intercept.sign * thresholds.constrain(raw, np).mean()
        gradient.raw[intercept.parameter] -= intercept.sign * thresholds.jacobian(raw).mean(0)
    return values, StateError(rows, state, "none").in_theta(gradient), values.__add__


def _on_the_response(
    cells: Cells, parameter: str | None, averaged: bool, category: int
) -> tuple[np.ndarray, np.ndarray, Limits]:
    from scipy.special import expit, logit

    rows, effects, carrier = cells.rows, "average" if averaged else "none", parameter or "eta"
    family, state = rows.response.family, RowState.of(rows, effects)
    columns = () if parameter else needed_columns(rows.response)
    given = {name: rows.predictors.columns[name] for name in columns}
    given |= {"trials": np.ones(len(rows))} if counts_successes(rows.response) else {}
    kind: Any = "parameter" if parameter else "probability" if family.has_categories else "mean"
    moment = Moment(family, kind, given, averaged, category, parameter or "")
    if cells.rates is not None:
        values, gradients = map(cells.mean, response_slopes(moment, state, rows, cells.rates.rows))
        return values, gradients, values.__add__
    values, gradient = cells.mean(moment.value(state)), moment.gradient(state)
    error = StateError(rows, state, effects)
    if family.vector and not parameter:  # an entry may hardly depend on eta, so all estimates move together
        se, step = error.propagate(gradient)
        slopes = cells.mean(se)
    else:
        slopes, step = cells.mean(gradient.raw[carrier]), state.zeros_except(carrier, 1.0)

    def limit(reach: np.ndarray) -> np.ndarray:
        """The error is put in the linear predictor, whose limit is then transformed."""
        with np.errstate(all="ignore"):
            if kind == "probability":
                return expit(logit(values) + reach / (values * (1 - values)))
            shifts = np.nan_to_num(reach / slopes, posinf=0, neginf=0)[cells.of_rows]
        moved = cells.mean(moment.value(state.moved(step, shifts)))
        is_sound = (moved - values) * reach > 0 if family.vector else (slopes != 0) & np.isfinite(reach)
        return np.where(is_sound, moved, values + reach)

    return values, cells.mean(error.in_theta(gradient)), limit
