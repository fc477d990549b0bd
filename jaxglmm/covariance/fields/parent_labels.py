"""What a pedigree's labels mean as people type them: which animal a parent is, or that it is unknown.

What can mean only one thing is read so. What may be a founder, or else a slip, stays a founder and warns.
"""

import re
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.messages import show, show_some
from jaxglmm.tables.columns import Column
from jaxglmm.tables.labels import LARGEST_EXACT_FLOAT, spelt_like, whole_number
from jaxglmm.tables.look_alikes import folded

_UNKNOWN_WORDS = re.compile(
    "|na|nan|null|none|nil|missing|unk|unknown(sire|dam|father|mother|parent)?|not(known|recorded|available)"
)
_DOUBTFUL_WORDS = re.compile(
    r"x{2,}|n[dkr]|unk\w*|undefined|unassigned|unrecorded|no(sire|dam|parent|record|data|id)|founder|base|"
    "wild|empty|blank|inconnue?|unbekannt|onbekend|desconocid[oa]|ukendt|ukjent"
)
_NINES = re.compile("9{2,}")
_RUNS = re.compile(r"\d+|[^\W\d_]+")
_SLIPS = re.compile(r" |(?<!\d)[\W_]")  # a mark after a digit separates numbers
_IF_A_FOUNDER = "if it is an animal, give it a row"


def parent_labels(role: Column, animals: pd.Index) -> list[Any]:
    """Each label of a column of parents in the form of the animals' own, or None if it means unknown."""
    labels, listed = _with_lost_digits(role.labels.tolist(), animals, role.name), set(animals.tolist())
    labels = spelt_like(labels, animals, f"the pedigree's {role.name!r}")
    unlisted = [label for label in labels if label not in listed]
    marks = {label for label in unlisted if _is_unknown(label)}
    # Several negative numbers are phantom parents, or genetic groups.
    negative = {label for label in unlisted if (whole_number(label) or 0) < 0}
    if all(re.fullmatch("-(1|9+)", str(whole_number(label))) for label in negative):
        marks |= negative
    return [None if label in marks else label for label in labels]


def _is_unknown(label: Any) -> bool:
    if not isinstance(label, str):
        return label == 0
    return whole_number(label) == 0 or bool(_UNKNOWN_WORDS.fullmatch(_letters(label)))


def _letters(label: Any) -> str:
    return "".join(_RUNS.findall(folded(label)))


def _with_lost_digits(labels: list[Any], animals: pd.Index, role: str) -> list[Any]:
    """An empty cell turns a column of long ids into floats. Each becomes the animal that rounds to it."""
    rounded = {label: value for label in labels if (value := _inexact(label)) is not None}
    if not rounded:
        return labels
    cause = f"The pedigree's {role!r} holds floats such as {next(iter(rounded))}, too long to be exact"
    remedy = "Read all ids as text, as with pandas.read_csv(..., dtype=str)."
    candidates: dict[float, list[Any]] = {}
    for animal in animals.tolist():
        if (number := whole_number(animal)) is not None:
            candidates.setdefault(float(number), []).append(animal)
    for value in rounded.values():
        if len(found := candidates.get(value, [])) > 1:
            raise InputError(f"{cause}: one could be any of {show_some(found, 3)}. {remedy}")
    warn(f"{cause}, so parents may be mistaken. {remedy}", DataWarning)
    return [candidates.get(rounded.get(label, np.nan), [label])[0] for label in labels]


def _inexact(label: Any) -> float | None:
    """The value of a float beyond the whole numbers that floats hold, even one that was saved as text."""
    if isinstance(label, str) and re.fullmatch(r"\s*(\d\.\d+[eE]\+\d\d|\d{16,}\.0)\s*", label):
        label = float(label)
    return label if isinstance(label, float) and abs(label) >= LARGEST_EXACT_FLOAT else None


def warn_of_doubtful_founders(animals: pd.Index, n_listed: int, n_offspring: np.ndarray) -> None:
    """The animals after the first `n_listed` are parents without a row."""
    if len(animals) == n_listed:
        return
    labels = animals.tolist()
    if animals.dtype.kind == "O" and (pair := _look_alikes(labels, n_listed)):
        warn(
            f"In the pedigree, the parent {show(pair[1])} has no row, and looks like {show(pair[0])}. They "
            f"count as two animals. If they are one, spell them alike; {_IF_A_FOUNDER}.",
            DataWarning,
        )
    # The parent of only one relates nobody, whatever it is.
    shared = [labels[place] for place in n_listed + np.flatnonzero(n_offspring[n_listed:] > 1)]
    if marks := list(_possible_marks(shared, labels, n_listed)):
        warn(
            f"In the pedigree, {show_some(marks)} has no row, so it counts as a founder, and its offspring "
            f"as sibs. If it marks an unknown parent, leave those cells empty; {_IF_A_FOUNDER}.",
            DataWarning,
        )


def _look_alikes(labels: list[Any], n_listed: int) -> tuple[Any, Any] | None:
    """A founder, after an animal that differs only in case, spaces, marks or leading zeros.

    NL 12 34 is like NL1234, but 1-11 is not like 11-1, nor like 111.
    """
    seen: dict[tuple[str, ...], Any] = {}
    for place, label in enumerate(labels):
        runs = _RUNS.findall(_SLIPS.sub("", folded(label)))
        key = tuple(run.lstrip("0") for run in runs)
        if place >= n_listed and key in seen:
            return seen[key], label
        seen.setdefault(key, label)
    return None


def _possible_marks(founders: list[Any], labels: list[Any], n_listed: int) -> Iterator[Any]:
    """Those that are unlike the other ids in a way that marks are. Many offspring alone are no sign."""
    numbers = {whole_number(label) for label in labels}
    greatest = max((number for number in numbers if number is not None), default=0)
    are_numbers = all(whole_number(label) is not None for label in labels[:n_listed])
    are_letters = any(len(str(label)) == 1 and str(label).isalpha() for label in labels[:n_listed])
    for label in founders:
        number, letters = whole_number(label), _letters(label)
        if number is None:
            is_word = not isinstance(label, Real) and not any(map(str.isdigit, letters))
            is_mark = bool(_DOUBTFUL_WORDS.fullmatch(letters)) or (
                is_word and (are_numbers or (letters in ("u", "x", "n") and not are_letters))
            )
        else:
            is_in_a_series = number - 1 in numbers and number < greatest
            is_mark = number < 0 or (bool(_NINES.fullmatch(str(number))) and not is_in_a_series)
        if is_mark:
            yield label
