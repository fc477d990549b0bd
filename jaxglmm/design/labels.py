"""Labels: their order, how they are matched, and the look-alikes that deserve a warning."""

import difflib
import unicodedata
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, InputError, warn

_LARGEST_EXACT_FLOAT = 2.0**53


def show(label: Any) -> str:
    """A label as a message quotes it."""
    if isinstance(label, tuple):
        return f"({', '.join(map(show, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def show_some(labels: Iterable[Any], limit: int = 8) -> str:
    items = list(labels)
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(map(show, items[:limit])) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest name, or else lists the names."""
    names = [str(other) for other in known]
    folded = {other.casefold(): other for other in names}
    if nearest := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"The choices are {show_some(names, 20)}." if names else "There are none."


def tidy(labels: pd.Index) -> pd.Index:
    """One form for each label, whatever the table's types: 7.0 is 7, and a date is a timestamp."""
    if labels.dtype.kind in "biuf" and not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(labels.tolist())
    if labels.dtype == object:
        kind = labels.inferred_type
        if kind in ("date", "datetime", "timedelta", "boolean", "integer", "string"):
            labels = pd.DatetimeIndex(labels) if kind == "date" else pd.Index(labels.tolist())
        elif kind in ("floating", "mixed-integer-float", "decimal"):
            whole = all(isinstance(label, Integral) or float(label).is_integer() for label in labels)
            labels = pd.Index([int(label) if whole else float(label) for label in labels])
    if labels.dtype.kind == "f":
        values = labels.to_numpy()
        if np.all((values == np.rint(values)) & (np.abs(values) <= _LARGEST_EXACT_FLOAT)):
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
        _warn_of_merged(repr(name))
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
        places = {
            label: place for place, label in enumerate(known.tolist())
        }  # unlike pandas, takes True as 1
        return np.array([places.get(label, -1) for label in labels.tolist()], dtype=np.intp)
    return known.get_indexer(labels)


def _broad_kind(labels: pd.Index) -> str | None:
    if labels.dtype.kind in "biuf":
        return "number"
    if labels.dtype.kind == "M":
        return "date" if getattr(labels, "tz", None) is None else "date in a time zone"
    return "text" if labels.inferred_type == "string" else None


def warn_of_look_alikes(labels: pd.Index, where: str) -> None:
    if labels.dtype.kind == "f":
        _warn_of_inexact(np.sort(labels.to_numpy()), where)
    if labels.dtype.kind != "O":
        return
    first_seen: dict[str, Any] = {}
    for label in labels.tolist():
        other = first_seen.setdefault(unicodedata.normalize("NFC", str(label)).strip().casefold(), label)
        if other is not label:
            warn(
                f"Some labels of {where} differ only in case, outer spaces, encoding or type, such as "
                f"{show(other)} and {show(label)}. They are kept apart; "
                "clean the column if they are one level.",
                DataWarning,
            )
            break
    for gap in ("", "nan", "<NA>"):  # what files and astype(str) make of a missing value
        if (found := first_seen.get(gap.casefold())) is not None and str(found).strip() == gap:
            warn(
                f"A label of {where} is {f'the text {gap!r}' if gap else 'blank'}. It counts as a level; "
                "make it None if it means missing.",
                DataWarning,
            )


def _warn_of_inexact(ascending: np.ndarray, where: str) -> None:
    if np.any(np.abs(ascending) > _LARGEST_EXACT_FLOAT):
        _warn_of_merged(where)
    elif (near := np.diff(ascending) < 1e-15 * np.abs(ascending[1:])).any():
        first, second = ascending[near.argmax() :][:2]
        warn(
            f"Some labels of {where} differ only by rounding, such as {first} and {second}. "
            "They are kept apart; round the column if they are one level.",
            DataWarning,
        )


def _warn_of_merged(where: str) -> None:
    warn(
        f"The labels of {where} are floats too large to be exact, so distinct ones may have merged. "
        "Read them as integers or as text.",
        DataWarning,
    )
