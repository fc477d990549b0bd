"""The left side of a formula as the numbers that a family takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.formula.expressions import Call, Expression
from jaxglmm.messages import show_some
from jaxglmm.tables.columns import Column
from jaxglmm.tables.labels import as_numbers, find, tidy
from jaxglmm.tables.look_alikes import warn_of_look_alikes


def read_outcome(
    outcome: Expression, variables: Variables, family: Family, has_trials: bool
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """y, and the labels behind its codes if it has categories."""
    column = variables.column(outcome)
    y = variables.numbers(outcome) if column.is_numeric else None
    if family.outcome == "ordinal":
        return _ordinal(column.coded())
    if family.outcome == "nominal":
        return _nominal(column.coded())
    if family.outcome == "number" or has_trials:
        return variables.numbers(outcome) if y is None else y, ()
    if y is None:
        return _binary(column.coded())
    variables.table.require(
        (y == 0) | (y == 1),
        y,
        f"Without trials, the {family.name} family needs 0 or 1 in {outcome.text!r}",
        "For counts of successes, give trials= or write cbind(successes, failures).",
    )
    kind = (column.values if column.labels is None else column.labels).dtype.kind
    return y, (False, True) if kind == "b" else (0, 1)


def read_outcome_as(outcome: Expression, variables: Variables, labels: tuple[Any, ...]) -> np.ndarray:
    """y of further rows, coded by labels that are known."""
    if not labels or not len(variables.table):
        return variables.numbers(outcome)
    column = variables.column(outcome).coded()
    places = find(column.labels, tidy(pd.Index(labels, tupleize_cols=False)), repr(outcome.text))
    if (places < 0).any():
        raise InputError(
            f"{outcome.text!r} must be one of {show_some(labels)}, not "
            f"{show_some(column.labels[places < 0])}."
        )
    return places[column.values].astype(float)


def _binary(column: Column) -> tuple[np.ndarray, tuple[Any, ...]]:
    labels = column.labels.tolist()
    if len(labels) == 1:
        raise _constant(column.name, labels[0])
    if len(labels) > 2:
        raise InputError(
            f"The binary response {column.name!r} has {len(labels)} labels: {show_some(labels)}. "
            "Recode it to two, or use family='ordinal' or 'multinomial'."
        )
    warn_of_look_alikes(column.labels, repr(column.name))
    if set(labels) == {0, 1}:
        reverse = bool(labels[0])
    elif column.has_declared_order or as_numbers(column.labels) is not None:
        reverse = False
    else:
        first, second = (str(label).strip().casefold() for label in labels)  # "Yes" follows "no"
        reverse = first > second
    return (column.values != reverse).astype(float), tuple(labels[::-1] if reverse else labels)


def _nominal(column: Column) -> tuple[np.ndarray, tuple[Any, ...]]:
    if len(column.labels) == 1:
        raise _constant(column.name, column.labels[0])
    if len(column.labels) > limits.MAX_PREDICTORS + 1:
        raise InputError(
            f"The response {column.name!r} has {len(column.labels):,} categories, and the limit is "
            f"{limits.MAX_PREDICTORS + 1}. Merge the rare ones."
        )
    warn_of_look_alikes(column.labels, repr(column.name))
    return column.values.astype(float), tuple(column.labels.tolist())


def _ordinal(column: Column) -> tuple[np.ndarray, tuple[Any, ...]]:
    labels, codes = column.labels, column.values
    if len(labels) == 1:
        raise _constant(column.name, labels[0])
    if not column.ordered:
        if (numbers := as_numbers(labels)) is None:
            raise InputError(
                f"The ordinal response {column.name!r} has labels in no stated order: {show_some(labels)}. "
                "Give numbers, or pandas.Categorical(values, categories=[...], ordered=True)."
            )
        order = np.argsort(numbers)
        labels, codes = labels[order], np.argsort(order)[codes]
    if len(labels) > limits.MAX_CATEGORIES:
        raise InputError(
            f"The ordinal response {column.name!r} has {len(labels):,} distinct values, and the limit is "
            f"{limits.MAX_CATEGORIES}. Use a family for numbers."
        )
    return codes.astype(float), tuple(labels.tolist())


def check_support(
    outcome: Expression, y: np.ndarray, data: Mapping[str, np.ndarray], family: Family, variables: Variables
) -> None:
    if (valid := family.supports(y, data)).all():
        return
    row, first = int(valid.reshape(len(y), -1).all(1).argmin()), y
    row_data = {name: values[row] for name, values in data.items() if values.ndim == 1}
    if family.vector and isinstance(outcome, Call):
        shown = np.where(data[OBSERVED], y, np.nan) if family.has_mask else y
        row_data = {
            each.text: value for each, value in zip(outcome.operands, shown[row], strict=True)
        } | row_data
        valid, first = np.all(valid, axis=1), shown[:, np.argmax(~valid[row] & ~np.isnan(shown[row]))]
    listed = ", ".join(f"{name} = {value:.15g}" for name, value in row_data.items())
    rule = f"The {family.name} family needs {family.support_text or 'other values'} in {outcome.text!r}"
    remedy = f"In that row, {listed}." if listed else ""
    if (
        family.has_mask
        and not data[OBSERVED][row].all()
        and OBSERVED not in getattr(family.support, "names", ())
    ):
        remedy += " If its missing entries are the cause, give the support the argument observed."
    variables.table.require(valid, first, rule, remedy)


def check_variation(outcome: Expression, response: ResponseArrays) -> None:
    y, predictors = response.y, response.predictors
    if response.family.outcome == "binary" and not predictors.X.names:
        return  # such as wins listed with the winner first
    if response.family.vector:
        present = np.ma.masked_array(y, ~response.observed)
        if not np.ma.ptp(present, axis=0).any() and (not present.any() or np.ptp(predictors.offset) == 0):
            raise _constant(outcome.text, present.max(0).tolist())
    elif "trials" in predictors.columns:
        if not y.any() or np.array_equal(y, predictors.columns["trials"]):
            raise _constant(outcome.text, "a success" if y.any() else "a failure")
    elif y.min() == y.max() and (y[0] == 0 or np.ptp(predictors.offset) == 0):
        raise _constant(outcome.text, f"{y[0]:g}")


def warn_of_unlogged_offset(response: ResponseArrays) -> None:
    offset = response.predictors.offset
    if response.family.link == "log" and offset.min() >= 0 and np.ptp(offset) > limits.LOG_OFFSET_RANGE:
        warn(
            f"The offset of {response.name!r} runs from {offset.min():.4g} to {offset.max():.4g}, and it is "
            "added to the log of the mean. If it is an exposure, write offset(log(...)) in the formula.",
            DataWarning,
        )


def warn_of_fractional_weights(response: ResponseArrays, column: str | None) -> None:
    fractions = response.weights[~np.isclose(response.weights, np.rint(response.weights), 1e-9, 0)]
    if len(fractions):
        warn(
            f"The weights {column!r} are frequencies, but some are not whole, such as {fractions[0]:.6g}. "
            f"Standard errors will be those of {response.weights.sum():,.6g} observations, which is wrong "
            "for sampling weights. For inverse variances use columns={'precision': ...}, and for a "
            "binomial's totals trials=.",
            DataWarning,
        )


def _constant(name: str, value: Any) -> InputError:
    return InputError(f"The response {name!r} is constant: it is always {value}. There is nothing to fit.")
