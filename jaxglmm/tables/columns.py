"""One column of a table, as numbers or as coded labels, whatever library it came from."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.messages import show
from jaxglmm.tables.labels import tidy, widened

ABSENT = -1  # the code of no label

_NUMBER_LIKE = re.compile(r"\s*[-\N{MINUS SIGN}+<>]?[$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*")
_NUMERIC_KINDS = ("integer", "floating", "boolean", "empty")
_MOST_UNASKED_LEVELS = 60


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray  # bools or numbers, as wide as given; with `labels`, codes into them or ABSENT
    missing: np.ndarray
    labels: Any = None  # pandas Index, in order
    categories: Any = None  # a Categorical's declared labels, used or not
    ordered: bool = False

    @property
    def is_numeric(self) -> bool:
        if self.labels is None:
            return True
        return self.categories is None and self.labels.inferred_type in _NUMERIC_KINDS

    @property
    def has_declared_order(self) -> bool:
        return self.categories is not None and len(self.categories) > 0

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    def numbers(self) -> np.ndarray:
        """The values in float64, NaN where missing."""
        if self.labels is None:
            numbers = self.values.astype(float)
        elif self.labels.inferred_type in _NUMERIC_KINDS or self.missing.all():
            known = pd.to_numeric(self.labels.astype(object), errors="coerce")
            numbers = np.append(np.asarray(known, dtype=float), np.nan)[self.values]
        else:
            cell, remedy = self._why_text()
            raise InputError(
                f"Column {self.name!r} must hold numbers, but holds {cell}. {remedy} "
                "An outcome with labels needs family='binomial' or 'ordinal'."
            )
        numbers[self.missing] = np.nan
        return numbers

    def coded(self) -> "Column":
        """The column as codes into the labels that occur in it."""
        if self.labels is None:
            present = ~self.missing
            codes = np.full(len(present), ABSENT)
            codes[present], uniques = _factorise(self.values[present])
            return replace(self, values=codes, labels=tidy(pd.Index(widened(uniques, self.name))))
        used = np.bincount(self.values + 1, minlength=len(self.labels) + 1)[1:] > 0
        if used.all():
            return self
        return replace(self, values=recode(self.values, np.cumsum(used) - 1), labels=self.labels[used])

    def without_blanks(self) -> "Column":
        """The column with empty text as missing."""
        if self.labels is None or self.labels.dtype.kind != "O":
            return self
        blank = [isinstance(label, str) and not label.strip() for label in self.labels.tolist()]
        codes = recode(self.values, np.where(blank, ABSENT, np.arange(len(blank))))
        return replace(self, values=codes, missing=codes == ABSENT)

    def check_meant_as_factor(self) -> None:
        """Dates, and numbers stored as text, must not turn into a factor unasked."""
        if self.categories is not None:
            return
        remedy = f"or write C({self.name}) if its values are categories."
        if self.labels.dtype.kind in "mM" or isinstance(self.labels, pd.PeriodIndex):
            raise InputError(f"Column {self.name!r} holds dates or times. Convert it to a number, {remedy}")
        used = self.coded().labels
        sample = used[:: max(1, len(used) // 1000)].tolist()
        if 2 * sum(bool(_NUMBER_LIKE.fullmatch(str(label))) for label in sample) >= len(sample):
            cell, mending = self._why_text()
            raise InputError(
                f"Column {self.name!r} holds numbers stored as text, such as {cell}. {mending} "
                f"Write C({self.name}) if its values are categories."
            )
        if len(used) > _MOST_UNASKED_LEVELS:  # such as "3.5 kg", or dates as text
            warn(
                f"Column {self.name!r} is text with {len(used):,} distinct values, such as "
                f"{show(used[0])}, and each gets a coefficient. Convert it to a number, {remedy}",
                DataWarning,
            )

    def _why_text(self) -> tuple[str, str]:
        """The cell that is least like a number, even in a row that was dropped, and the remedy."""
        labels = self.labels.astype(object)
        texts = pd.Index([str(label) for label in labels], dtype=object)
        others = labels[pd.isna(pd.to_numeric(texts, errors="coerce"))]
        if not len(others):
            return show(labels[0]), "All its cells are numbers as text: convert it with pandas.to_numeric."
        worst = min(others, key=lambda label: bool(_NUMBER_LIKE.fullmatch(str(label))))
        if _NUMBER_LIKE.fullmatch(str(worst)) and "," in str(worst):
            return show(worst), "Read the file with decimal=',' or thousands=',', whichever its commas are."
        return show(worst), (
            "Mend or drop the cells that are not numbers, such as a row of units or totals, and convert it "
            "with pandas.to_numeric."
        )


def _factorise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes into the sorted distinct values. Whole numbers that lie close are counted, which is quicker."""
    if values.dtype.kind != "i" or not len(values) or int(values.max()) - int(values.min()) > len(values):
        return pd.factorize(values, sort=True)
    least = int(values.min())
    offsets = values.astype(np.int64, copy=False) - least
    occurs = np.bincount(offsets) > 0
    return (np.cumsum(occurs) - 1)[offsets], (np.flatnonzero(occurs) + least).astype(values.dtype)


def recode(codes: np.ndarray, new_codes: np.ndarray) -> np.ndarray:
    """Looks each code up in `new_codes`. ABSENT stays ABSENT."""
    return np.append(new_codes, ABSENT)[codes]


def from_numbers(name: str, values: np.ndarray) -> Column:
    return Column(name, values.copy(), np.isnan(values))
