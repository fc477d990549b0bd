"""The functions of a formula that make factors: C(), relevel() and interaction()."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import Call
from jaxglmm.messages import show, show_some
from jaxglmm.tables.columns import Column, recode
from jaxglmm.tables.labels import find, tidy


def as_factor(call: Call, factor: Column) -> Column:
    """C(), with the levels that it lists, if any."""
    given = call.options.get("levels")
    if given is None:
        return factor if factor.categories is not None else _in_no_declared_order(factor)
    if not isinstance(given, tuple) or len(set(given)) < len(given):
        raise InputError(f"The levels of {call.text} must be a list of distinct labels.")
    levels = tidy(pd.Index(given, tupleize_cols=False))
    places = find(factor.labels, levels, call.text)
    if (places < 0).any():
        raise InputError(f"The levels of {call.text} leave out {show(factor.labels[places.argmin()])}.")
    return Column(factor.name, recode(factor.values, places), factor.missing, levels, levels, ordered=True)


def relevel(call: Call, factor: Column) -> Column:
    """The factor with its reference level first."""
    first = _reference(call, factor.labels.tolist())
    order = np.r_[first, np.delete(np.arange(len(factor.labels)), first)]
    levels = factor.labels[order]
    return Column(factor.name, recode(factor.values, np.argsort(order)), factor.missing, levels, levels)


def _reference(call: Call, levels: list[Any]) -> int:
    """Quoted, `ref` is a level as it prints. R takes a number as a position, and C() as a level."""
    ref = call.options.get("ref")
    if isinstance(ref, str):
        readings = {place for place, level in enumerate(levels) if str(level) == ref}
    else:
        readings = {place for place, level in enumerate(levels) if level == ref}
        if type(ref) is int and 1 <= ref <= len(levels):
            readings.add(ref - 1)
    if not readings:
        raise InputError(f"{call.text} needs ref=, one of its levels: {show_some(levels)}.")
    if len(readings) > 1:
        raise InputError(
            f"The reference of {call.text} may mean the levels "
            f"{show_some(levels[place] for place in sorted(readings))}. Give the level in quotes."
        )
    return readings.pop()


def interaction(call: Call, factors: Sequence[Column]) -> Column:
    """A level for each combination that occurs. As in R, the first factor varies fastest."""
    separator = call.options.get("sep", ".")
    if not isinstance(separator, str):
        raise InputError(f"The sep of {call.text} must be text in quotes.")
    codes, examples = combinations([factor.values for factor in reversed(factors)])
    parts = [map(str, factor.labels[factor.values[examples]].tolist()) for factor in factors]
    labels = pd.Index([separator.join(names) for names in zip(*parts, strict=True)], dtype=object)
    if labels.has_duplicates:
        raise InputError(
            f"Two levels of {call.text} would both be named {show(labels[labels.duplicated()][0])}. "
            "Give another sep=."
        )
    return _in_no_declared_order(Column(call.text, codes, np.zeros(len(codes), dtype=bool), tidy(labels)))


def combinations(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Codes for the distinct rows of several columns of codes, in sorted order; and a row that has each."""
    combined = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        combined, observed = pd.factorize(combined * (part.max(initial=0) + 1) + part, sort=True)
    examples = np.empty(len(observed), dtype=np.intp)
    examples[combined] = np.arange(len(combined))
    return combined, examples


def ranks_within(codes: np.ndarray) -> np.ndarray:
    """For each row, the number of earlier rows that have the same code."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _in_no_declared_order(factor: Column) -> Column:
    """Empty categories say that a factor was asked for, but declare no order."""
    return replace(factor, categories=factor.labels[:0])
