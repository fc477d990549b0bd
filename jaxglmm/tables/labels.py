"""Labels: their one form, their order, and how they are matched."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.messages import show

LARGEST_EXACT_FLOAT = 2.0**53
_WHOLE_NUMBER = re.compile(r"\s*([-+]?\d{1,99})(\.0*)?\s*")


@contextmanager
def requiring_unicode(subject: str) -> Iterator[None]:
    """Python keeps bytes that it could not decode as surrogates, which pandas's text cannot hold."""
    try:
        yield
    except UnicodeEncodeError as error:
        raise InputError(
            f"{subject} has bytes that were not decoded, in {show(error.object)}. Read the file with its own "
            "encoding, as with pandas.read_csv(..., encoding='cp1252')."
        ) from None


def tidy(labels: pd.Index) -> pd.Index:
    """One form for each label, whatever the table's types: 7.0 is 7, and a date is a timestamp."""
    if labels.dtype.kind in "biuf" and not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(labels.tolist())
    if labels.dtype == object:
        kind = labels.inferred_type
        if kind in ("date", "datetime", "timedelta", "boolean", "integer", "string"):
            labels = pd.DatetimeIndex(labels) if kind == "date" else pd.Index(labels.tolist())
        elif kind == "floating":  # those too long to be exact must stay floats, to be warned of
            labels = labels.astype(float)
        elif kind in ("mixed-integer-float", "decimal"):
            whole = all(isinstance(label, Integral) or float(label).is_integer() for label in labels)
            labels = pd.Index([int(label) if whole else float(label) for label in labels])
    if labels.dtype.kind == "f":
        values = labels.to_numpy()
        if np.all((values == np.rint(values)) & (np.abs(values) <= LARGEST_EXACT_FLOAT)):
            labels = labels.astype(np.int64)
    elif labels.dtype.kind == "i":
        labels = labels.astype(np.int64)
    return labels.rename(None)


def widened(labels: np.ndarray, name: str) -> np.ndarray:
    """Distinct numbers, with narrow floats as they print, so that float32's 0.1 is the label 0.1."""
    if labels.dtype.kind != "f":
        return labels
    wide = labels.astype(float)
    if labels.dtype.itemsize >= wide.dtype.itemsize:
        return wide
    if np.any(np.abs(wide) > 2.0 ** (np.finfo(labels.dtype).nmant + 1)):
        warn_of_merged(repr(name))
    return np.where(wide == np.rint(wide), wide, labels.astype(str).astype(float))


def as_numbers(labels: pd.Index) -> np.ndarray | None:
    """The labels' values if every one is a number, even one stored as text."""
    if labels.dtype.kind in "mM":
        return None
    try:
        numbers = np.asarray(labels, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def whole_number(label: Any) -> int | None:
    """The value of 7, 7.0, " 7", "007" or "7.0"."""
    if isinstance(label, str):
        found = _WHOLE_NUMBER.fullmatch(label.replace("\N{MINUS SIGN}", "-"))
        return int(found[1]) if found else None
    return int(label) if isinstance(label, int) or (isinstance(label, float) and label.is_integer()) else None


def spelt_like(labels: list[Any], known: pd.Index, where: str) -> list[Any]:
    """Respells labels as the known ones, where they differ only by how a file was read.

    That is by outer spaces, or by a number's type. A label with no match takes the known type if it can.
    """
    others = known.tolist()
    exact, are_numbers = set(others), known.dtype.kind in "iuf"
    if exact.issuperset(labels) or (are_numbers and not any(isinstance(label, str) for label in labels)):
        return labels
    by_text: dict[str, list[Any]] = {}
    by_value: dict[int | None, list[Any]] = {}
    for other in others:
        by_text.setdefault(str(other).strip(), []).append(other)
        by_value.setdefault(whole_number(other), []).append(other)

    def respelt(label: Any) -> Any:
        number, text, is_text = whole_number(label), str(label).strip(), isinstance(label, str)
        if number is not None and (not is_text or "." in text):
            text = str(number)  # it has been a number, and so has lost any leading zeros
            matches = by_value.get(number, [])
        else:
            equal = [] if number is None else by_value.get(number, [])
            matches = by_text.get(text) or [other for other in equal if not isinstance(other, str)]
        if len(matches) > 1:
            raise InputError(
                f"In {where}, {show(label)} could be {show(matches[0])} or {show(matches[1])}. Spell each id "
                "in one way, and read all as text, as with pandas.read_csv(..., dtype=str)."
            )
        if matches:
            return matches[0]
        if are_numbers and number is not None:
            return number
        return text if is_text or known.inferred_type == "string" else label

    return [label if label in exact else respelt(label) for label in labels]


def sort_order(labels: pd.Index) -> np.ndarray:
    """Sorts labels of any types. Text that is all numbers goes by value, so "10" follows "2"."""
    try:
        order = labels.argsort()
    except TypeError:
        keys = [(type(label).__name__, str(label)) for label in labels]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    if labels.dtype.kind == "O" and (numbers := as_numbers(labels)) is not None:
        return order[np.argsort(numbers[order], kind="stable")]
    return order


def find(labels: pd.Index, known: pd.Index, where: str) -> np.ndarray:
    """Each label's position among the known ones, or -1."""
    if labels.nlevels != known.nlevels:
        raise InputError(f"The levels of {where} have {known.nlevels} parts, not {labels.nlevels}.")
    for part in range(labels.nlevels):
        ours, theirs = labels.get_level_values(part), known.get_level_values(part)
        kinds = {_broad_kind(ours), _broad_kind(theirs)}
        if len(ours) and len(theirs) and len(kinds) == 2 and None not in kinds:
            raise InputError(
                f"The levels of {where} are labels like {show(theirs[0])}, which cannot be matched with "
                f"labels of another type like {show(ours[0])}. Give both the same type."
            )
    if "b" in (labels.dtype.kind, known.dtype.kind) and labels.dtype != known.dtype:
        # Unlike pandas, a dict matches True with 1.
        places = {label: place for place, label in enumerate(known.tolist())}
        return np.array([places.get(label, -1) for label in labels.tolist()], dtype=np.intp)
    if {labels.dtype.kind, known.dtype.kind} in ({"f", "i"}, {"f", "u"}):
        return known.astype(object).get_indexer(labels.astype(object))  # pandas would round long ids
    return known.get_indexer(labels)


def _broad_kind(labels: pd.Index) -> str | None:
    if labels.dtype.kind in "biuf":
        return "number"
    if labels.dtype.kind == "M":
        return "date" if getattr(labels, "tz", None) is None else "date in a time zone"
    return "text" if labels.inferred_type == "string" else None


def warn_of_merged(where: str) -> None:
    warn(
        f"The labels of {where} are floats too large to be exact, so distinct ones may have merged. "
        "Read them as integers or as text.",
        DataWarning,
    )
