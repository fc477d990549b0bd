"""A table of any library, frozen as it was given. Columns are converted when first used."""

import copy
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.messages import show, suggestion
from jaxglmm.tables.columns import Column
from jaxglmm.tables.headers import misreading
from jaxglmm.tables.labels import requiring_unicode
from jaxglmm.tables.reading import read_column, read_table


class Table:
    def __init__(self, data: Any) -> None:
        self._source, keys, self.index = read_table(data)
        self._keys = {str(key): key for key in keys}
        self._repeated = {name for name, count in Counter(map(str, keys)).items() if count > 1}
        self._rows: np.ndarray | None = None  # the positions in the source, if not all
        self._columns: dict[str, Column] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            if name not in self:
                if name in self.index.names:
                    raise InputError(
                        f"{name!r} is the table's index, not a column. Call reset_index() first."
                    )
                advice = misreading(self._keys) or suggestion(name, self._keys)
                raise InputError(f"The table has no column {name!r}. {advice}")
            if name in self._repeated:
                raise InputError(f"The table has several columns named {name!r}. Rename or drop the others.")
            with requiring_unicode(f"Column {name!r}"):
                pd.Index([name])  # as results will hold it
                column = read_column(name, self._source[self._keys[name]])
            self._columns[name] = column if self._rows is None else column.take(self._rows)
        return self._columns[name]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._keys)

    @property
    def positions(self) -> np.ndarray:
        """Where the rows stood in the table as it was given."""
        return np.arange(len(self)) if self._rows is None else self._rows

    def missing(self, names: Iterable[str]) -> np.ndarray:
        """Which rows lack a value in any of these columns."""
        missing = np.zeros(len(self), dtype=bool)
        for name in names:
            missing |= self[name].missing
        return missing

    def columns_with_gaps(self) -> list[str]:
        """Among the columns used so far."""
        return [name for name, column in self._columns.items() if column.missing.any()]

    def where(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        subset = copy.copy(self)
        subset.index, subset._rows = self.index[rows], self.positions[rows]
        subset._columns = {name: column.take(rows) for name, column in self._columns.items()}
        return subset

    def require(self, valid: np.ndarray, values: np.ndarray, rule: str, remedy: str = "") -> None:
        """Refuses the table unless every row is valid, naming the first that is not."""
        if not valid.all():
            bad = np.flatnonzero(~valid)
            others = f" ({len(bad)} rows in all)" if len(bad) > 1 else ""
            found = f"row {show(self.index[bad[0]])} has {values[bad[0]]:.15g}{others}"
            raise InputError(f"{rule}, but {found}. {remedy}".rstrip())
