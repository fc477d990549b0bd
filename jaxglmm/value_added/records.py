"""A long table of students and years, checked, and read as each student's history."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import InputError
from jaxglmm.tables.headers import misreading
from jaxglmm.tables.labels import requiring_unicode


class Records:
    """The table's columns as arrays. A year is known by its place in `years`."""

    @requiring_unicode("The table")
    def __init__(self, data: Any, *, score: str, student: str, year: str, teacher: str) -> None:
        self.table = table = _as_frame(data)
        for role, name in {"score": score, "student": student, "year": year, "teacher": teacher}.items():
            if name not in table:
                raise InputError(
                    f"The table has no column {name!r}, only {list(table)}. "
                    + (misreading(table) or f"Name it with {role}=.")
                )
        for name in (student, year):
            if table[name].isna().any():
                row = table.index[table[name].isna()].tolist()[0]
                raise InputError(f"Row {row!r} has no {name!r}. Fill it in, or drop the row.")
        for who, when in table.loc[table.duplicated([student, year]), [student, year]].itertuples(False):
            raise InputError(
                f"The student {who!r} has several rows in the year {when!r}. "
                "Keep one row, with one teacher, for each student and year."
            )
        self.students, _ = pd.factorize(table[student])
        is_blank = table[teacher].astype(str).str.strip() == ""
        self.teachers, labels = pd.factorize(table[teacher].mask(is_blank), sort=True)  # -1 for no link
        self.teacher_labels = pd.Index(labels.tolist())
        self.times, self.years = _ordered_years(table[year])
        self.scored = table[score].notna().to_numpy()
        if len(self.years) < 2:
            raise InputError(f"A value-added model needs two years or more, but {year!r} has {self.years}.")
        for time in np.setdiff1d(self.times, self.times[self.scored]):
            raise InputError(f"The year {self.years[time]!r} has no score in {score!r}. Drop its rows.")
        if not self.taught_years:
            raise InputError(f"The column {teacher!r} names no teacher.")

    @property
    def taught_years(self) -> list[int]:
        """All but those that link no teacher, such as a year of baseline scores."""
        return np.unique(self.times[self.teachers >= 0]).tolist()

    def teacher_in(self, time: int, rows: np.ndarray) -> pd.Categorical:
        """On the chosen rows, the teacher whom the row's student had in that year. Missing elsewhere."""
        by_student = np.full(self.students.max() + 1, -1)
        by_student[self.students[self.times == time]] = self.teachers[self.times == time]
        return pd.Categorical.from_codes(np.where(rows, by_student[self.students], -1), self.teacher_labels)

    def attendance(self) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are at risk of dropout, and whether each row's student has a score the year after.

        A row with no score and no teacher is not at risk, so it equals having no row. A year after which
        everyone stays, or everyone leaves, says nothing about teachers and is not at risk either.
        """
        has_score = np.zeros((self.students.max() + 1, len(self.years) + 1), dtype=bool)
        has_score[self.students, self.times] = self.scored
        stays, at_risk = has_score[self.students, self.times + 1], self.scored | (self.teachers >= 0)
        mixed_years = np.intersect1d(self.times[at_risk & stays], self.times[at_risk & ~stays])
        return at_risk & np.isin(self.times, mixed_years), stays

    def with_columns(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        for name in self.table.columns.intersection(list(columns)):
            raise InputError(f"The value-added model makes a column {name!r} of its own. Rename yours.")
        return self.table.assign(**columns)

    def class_sizes(self, time: int) -> pd.Series:
        taught = self.teachers[(self.times == time) & (self.teachers >= 0)]
        return pd.Series(np.bincount(taught, minlength=len(self.teacher_labels)), self.teacher_labels)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame | Mapping):
        return pd.DataFrame(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "height"):
        # Column by column, since to_pandas needs pyarrow. An Enum's order is that of the years.
        frame = pd.DataFrame(data.to_dict(as_series=False))
        for name, dtype in data.schema.items():
            if type(dtype).__name__ == "Enum":
                frame[name] = pd.Categorical(frame[name], dtype.categories.to_list(), ordered=True)
        return frame
    if hasattr(data, "column_names"):
        return data.to_pandas()
    raise InputError(f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def _ordered_years(year: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place in time, and the years in order. The alphabet would put grade K after grade 3."""
    is_ordered = isinstance(year.dtype, pd.CategoricalDtype) and year.cat.ordered
    if not is_ordered:
        year = pd.Series(year.tolist(), name=year.name)
        if len(year) and not pd.api.types.is_numeric_dtype(year):
            raise InputError(
                f"The years in {year.name!r} are in no stated order: {year.unique()[:8].tolist()}. "
                "Give numbers, or pandas.Categorical(values, categories=[...], ordered=True)."
            )
    times, years = pd.factorize(year, sort=True)
    return times, [int(x) if isinstance(x, float) and x.is_integer() else x for x in years.tolist()]
