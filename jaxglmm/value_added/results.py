"""A value-added fit as tables of teachers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxglmm as jg
from jaxglmm.value_added.persistence import Persistence


class Cohort(NamedTuple):
    """The teachers of one year. Their group's dimensions are `effects`, then attendance if they have it."""

    time: int
    group: str
    effects: dict[str, range]  # on scores, with the years that each acts in
    has_attendance: bool
    class_sizes: pd.Series


@dataclass(frozen=True, eq=False)
class ValueAdded:
    """What `fit` returns. Its `fit` is an ordinary one, with a group `teacher in <year>` for each year."""

    fit: jg.Fit
    _persistence: Persistence = field(repr=False)
    _years: tuple[Any, ...] = field(repr=False)
    _cohorts: tuple[Cohort, ...] = field(repr=False)

    @property
    def teachers(self) -> pd.DataFrame:
        """By year and teacher: the effect on that year's scores, and on attendance if it was modelled.

        Ranks are within a year, best first. Effects on later years are in `fit.effects`.
        """
        tables = {}
        for cohort in self._cohorts:
            effects, errors = self.fit.effects[cohort.group], self.fit.effect_se[cohort.group]
            table = pd.DataFrame({"effect": effects.iloc[:, 0], "se": errors.iloc[:, 0]})
            table.insert(0, "rank", _ranks(table.effect))
            table["students"] = cohort.class_sizes
            if cohort.has_attendance:
                table["attendance"], table["attendance_se"] = effects.iloc[:, -1], errors.iloc[:, -1]
            tables[self._years[cohort.time]] = table.sort_values("rank", kind="stable")
        return pd.concat(tables, names=["year", "teacher"])

    @property
    def persistence(self) -> pd.DataFrame:
        """Under variable persistence, the share of a teacher's effect that is left in each later year."""
        if self._persistence != "variable":
            raise jg.InputError(
                f"Only persistence='variable' has persistence parameters, and this is {self._persistence!r}. "
                "Its teachers' covariances across years are in fit.covariance."
            )
        rows = []
        for cohort in self._cohorts:
            components = self.fit.variance_components.loc[cohort.group]
            first, *later = self.fit.covariance[cohort.group].columns[: len(cohort.effects)]
            for year, name in zip(self._years[cohort.time + 1 :], later, strict=True):
                entries = components.loc[[f"var({first})", f"var({name})", f"cov({first}, {name})"]]
                rows.append((self._years[cohort.time], year, *_share_left(entries)))
        return pd.DataFrame(rows, columns=["taught", "year", "estimate", "se"]).set_index(["taught", "year"])


def rank_changes(mar: ValueAdded, mnar: ValueAdded) -> pd.DataFrame:
    """How teachers move when dropout is no longer taken to be at random, largest moves first.

    `mar` is a fit without the attendance response and `mnar` one with it. `rise` counts the places that a
    teacher gains under `mnar`, among that year's teachers who are in both fits.
    """
    before, after = mar.teachers, mnar.teachers
    if "attendance" in before or "attendance" not in after:
        raise jg.InputError("rank_changes takes a fit without attendance=, and then a fit with it.")
    if mar._persistence != mnar._persistence:
        raise jg.InputError(
            f"The fits differ in persistence, {mar._persistence!r} and {mnar._persistence!r}, which would "
            "move the ranks too. Give both the same."
        )
    if not before.students.equals(after.students.reindex(before.index)):
        raise jg.InputError("The fits have different teachers or classes. Fit both to the same table.")
    table = pd.DataFrame({"effect_mar": before.effect, "effect_mnar": after.effect.reindex(before.index)})
    for assumption in ("mar", "mnar"):
        table[f"rank_{assumption}"] = table[f"effect_{assumption}"].groupby(level="year").transform(_ranks)
    table["rise"], table["attendance"] = table.rank_mar - table.rank_mnar, after.attendance
    return table.sort_values("rise", key=abs, ascending=False, kind="stable")


def _ranks(effects: pd.Series) -> pd.Series:
    return effects.rank(ascending=False, method="min").astype(int)


def _share_left(entries: pd.DataFrame) -> tuple[float, float]:
    """b / a and its standard error, from a^2, b^2 and ab with theirs.

    The delta method needs var(log b - log a), which is 2 var(log a) + 2 var(log b) - var(log ab).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        values = entries.estimate.to_numpy()
        share, log_variances = values[2] / values[0], (entries.se.to_numpy() / values) ** 2
        return share, abs(share) * np.sqrt(log_variances @ [0.5, 0.5, -1.0])
