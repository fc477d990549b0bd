"""Labels that are distinct, but were probably meant to be one."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, warn
from jaxglmm.messages import show
from jaxglmm.tables.labels import LARGEST_EXACT_FLOAT, find, warn_of_merged

# Marks that may be a slip. Others, such as + < * # %, are taken to be meant.
_MARKS = re.compile(r"""[\s.,;:!?_'"`/\\()\[\]{}-]+""")
_ASCII_FORMS = str.maketrans(
    dict.fromkeys("\u2010\u2012\u2013\u2014\u2212", "-")  # dashes and the minus sign
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | {"\N{IDEOGRAPHIC FULL STOP}": ".", "\N{IDEOGRAPHIC COMMA}": ","}
)
_ASCII_MARKS = bytes(code for code in range(1, 128) if not chr(code).isalnum())
_MISSING_AS_TEXT = ("", "nan", "<NA>")  # what files and astype(str) make of a missing value


def warn_of_look_alikes(labels: pd.Index, where: str) -> None:
    if labels.dtype.kind == "f":
        _warn_of_inexact(np.sort(labels.to_numpy()), where)
    if labels.dtype.kind != "O":
        return
    items = labels.tolist()
    if pair := _first_look_alikes(items):
        warn(
            f"Some labels of {where} differ only in case, spaces, punctuation, width, control characters, "
            f"encoding or type, such as {show(pair[0])} and {show(pair[1])}. They are kept apart; "
            "clean the column if they are one level.",
            DataWarning,
        )
    texts = {str(label).strip() for label in items}
    for gap in _MISSING_AS_TEXT:
        if gap in texts:
            warn(
                f"A label of {where} is {f'the text {gap!r}' if gap else 'blank'}. It counts as a level; "
                "make it None if it means missing.",
                DataWarning,
            )


def warn_of_near_misses(labels: pd.Index, known: pd.Index, where: str) -> None:
    """Warns of labels that match none of the known ones, when their type or spelling may be why."""
    for part in range(labels.nlevels):
        ours, theirs = (index if index.nlevels == 1 else index.unique(part) for index in (labels, known))
        missed = ours[find(ours, theirs, where) < 0]
        if not len(missed) or not len(theirs) or {ours.dtype.kind, theirs.dtype.kind} <= set("biuf"):
            continue
        if pair := _first_look_alikes(theirs.tolist() + missed.tolist(), n_known=len(theirs)):
            reason = f"{show(pair[1])} does not match {show(pair[0])}, though they look alike"
        elif len(missed) == len(ours) and not _types(ours) & _types(theirs):
            reason = f"labels like {show(ours[0])} cannot match labels of another type like {show(theirs[0])}"
        else:
            continue
        warn(
            f"In {where}, {reason}. Each counts as a level of its own; clean the column if they are one.",
            DataWarning,
        )


def _types(labels: pd.Index) -> set[type]:
    if labels.dtype.kind in "biuf":
        return {float}
    return set(map(type, labels if labels.dtype == object else labels[:1]))


def _first_look_alikes(labels: list[Any], n_known: int | None = None) -> tuple[Any, Any] | None:
    """The first two labels that look alike; with `n_known`, one among the first so many and one after them.

    New York is like New-York and NewYork, but a_bc is not like ab_c.
    """
    by_words: dict[str, Any] = {}
    by_joined_words: dict[str, Any] = {}
    for place in _sharing_letters(labels):
        words = _MARKS.sub(_meant_marks, folded(labels[place])).split()
        spaced, joined = " ".join(words), "".join(words)
        if n_known is None or place >= n_known:
            for earlier, key in ((by_words, spaced), (by_words, joined), (by_joined_words, spaced)):
                if key in earlier:
                    return earlier[key], labels[place]
        if n_known is None or place < n_known:
            by_words.setdefault(spaced, labels[place])
            by_joined_words.setdefault(joined, labels[place])
    return None


def _sharing_letters(labels: list[Any]) -> np.ndarray:
    """The positions of labels with the same letters and digits as another. Quick for a million ids."""
    texts = (x if isinstance(x, str) and x.isascii() and "\0" not in x else folded(x) for x in labels)
    letters = "\0".join(texts).encode(errors="surrogatepass").lower().translate(None, _ASCII_MARKS)
    return np.flatnonzero(pd.Index(letters.split(b"\0"), dtype=object).duplicated(keep=False))


def folded(label: Any) -> str:
    """The label as text in one case and width, without outer spaces or invisible characters."""
    text = label.decode(errors="surrogateescape") if isinstance(label, bytes) else str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_ASCII_FORMS)
    if not text.isprintable():
        text = "".join(c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
    return " ".join(text.split()).casefold()


def _meant_marks(run: re.Match[str]) -> str:
    """What carries meaning in a run of marks, or else a space."""
    marks = "".join(run.group().split())
    before, after = run.string[: run.start()][-1:], run.string[run.end() :][:1]
    if before.isdigit() and after.isdigit():  # 1.5, 1-11, 1 11
        return marks or "_"
    is_meant = (
        not (before or after)  # ?
        or (after.isdigit() and marks.endswith(("-", "(", "[")))  # T-1, (0, 5]
        or (after.isdigit() and marks.endswith(".") and not before.isalpha())  # .5
        or (before.isdigit() and marks.startswith((")", "]")))
        or ("-" in marks and not (before.isalnum() and after.isalpha() and run.group() == "-"))  # A-
        or (marks == "'" and run.start() == 1 and not after)  # a prime
    )
    return marks if is_meant and marks else " "


def _warn_of_inexact(ascending: np.ndarray, where: str) -> None:
    if np.any(np.abs(ascending) > LARGEST_EXACT_FLOAT):
        warn_of_merged(where)
    elif (near := np.diff(ascending) < 1e-15 * np.abs(ascending[1:])).any():
        first, second = ascending[near.argmax() :][:2]
        warn(
            f"Some labels of {where} differ only by rounding, such as {first} and {second}. "
            "They are kept apart; round the column if they are one level.",
            DataWarning,
        )
