"""The value-added model as formulas: a group of effects for each year's teachers."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

import jaxglmm as jg
from jaxglmm.value_added.persistence import Persistence, effects_on_scores, variable_structure
from jaxglmm.value_added.records import Records
from jaxglmm.value_added.results import Cohort, ValueAdded


def fit(
    data: Any,
    *,
    score: str = "score",
    student: str = "student",
    year: str = "year",
    teacher: str = "teacher",
    fixed: str | None = None,
    persistence: Persistence = "generalized",
    student_effects: Literal["R", "G"] = "R",
    attendance: bool | str = False,
    **options: Any,
) -> ValueAdded:
    """Estimate teachers' effects from a table with a row for each student and year.

    score, student, year, teacher: the names of those columns. Scores and teachers may be missing.
    fixed: the right side of a formula for the scores' fixed effects. The default is a mean for each year.
    persistence: "generalized", "reduced", "variable", "complete" or "zero".
    student_effects: "R" for errors with any covariance among a student's years, or "G" for a random
        intercept and an error variance for each year.
    attendance: true adds a probit response, whether a student has a score in the next year, on which
        this year's teacher has an effect too (MNAR-t). A formula's right side also sets its fixed effects.
    options: those of `Model.fit`, such as `method`, which here defaults to the paper's "fully_exponential".
    """
    if persistence not in get_args(Persistence):
        raise jg.InputError(f"persistence must be one of {get_args(Persistence)}, not {persistence!r}.")
    if student_effects not in ("R", "G"):
        raise jg.InputError(f"student_effects must be 'R' or 'G', not {student_effects!r}.")
    for name, formula in {"fixed": fixed, "attendance": attendance}.items():
        if isinstance(formula, str) and ("~" in formula or not formula.strip()):
            raise jg.InputError(f"{name}= takes the right side of a formula, like '1 + x', not {formula!r}.")
    records = Records(data, score=score, student=student, year=year, teacher=teacher)
    cohorts = _cohorts(records, persistence, bool(attendance))

    by_year = f"0 + C(`{year}`)"
    table, terms = _score_table(records, cohorts)
    formula = " + ".join([f"`{score}` ~ {fixed or by_year}", *terms])
    if student_effects == "R":
        scores = jg.Response(formula, table, errors=jg.Errors("unstructured", subject=student, visit=year))
    else:
        formula += f" + (1 |student| `{student}`)"
        scores = jg.Response(formula, table, params={"sigma": f"~ {by_year}"})
    responses = {"score": scores}
    if attendance:
        table, terms = _attendance_table(records, cohorts)
        default = by_year if table[year].nunique() > 1 else "1"
        means = attendance if isinstance(attendance, str) else default
        formula = " + ".join([f"`has next score` ~ {means}", *terms])
        responses["attendance"] = jg.Response(formula, table, family="binomial", link="probit")

    structures = {}
    if persistence == "variable":
        numbers = pd.to_numeric(records.table[score], errors="coerce")
        score_sd = float(numbers.groupby(records.times).std().mean())
        structures = {
            cohort.group: variable_structure(len(cohort.effects), cohort.has_attendance, score_sd)
            for cohort in cohorts
            if len(cohort.effects) > 1
        }
    options.setdefault("method", "fully_exponential")
    fitted = jg.Model(responses, covariance=structures).fit(**options)
    return ValueAdded(fitted, persistence, tuple(records.years), tuple(cohorts))


def _cohorts(records: Records, persistence: Persistence, attendance: bool) -> list[Cohort]:
    at_risk, _ = records.attendance()
    risky_years = set(records.times[at_risk]) & set(records.taught_years) if attendance else set()
    if attendance and not risky_years:
        raise jg.InputError(
            "The attendance response needs a year with teachers after which some students have a score and "
            "some have none, and there is no such year. Use attendance=False."
        )
    return [
        Cohort(
            time=time,
            group=f"teacher in {records.years[time]}",
            effects=effects_on_scores(persistence, time, records.years),
            has_attendance=time in risky_years,
            class_sizes=records.class_sizes(time),
        )
        for time in records.taught_years
    ]


def _score_table(records: Records, cohorts: list[Cohort]) -> tuple[pd.DataFrame, list[str]]:
    """The table with each row's teachers so far and an indicator for each effect, and the random terms."""
    columns: dict[str, Any] = {}
    for cohort in cohorts:
        indicators = {name: np.isin(records.times, span) for name, span in cohort.effects.items()}
        columns[cohort.group] = records.teacher_in(cohort.time, np.any(list(indicators.values()), axis=0))
        columns |= {name: rows.astype(float) for name, rows in indicators.items()}
    terms = [_term("0" + "".join(f" + `{name}`" for name in cohort.effects), cohort) for cohort in cohorts]
    return records.with_columns(columns), terms


def _attendance_table(records: Records, cohorts: list[Cohort]) -> tuple[pd.DataFrame, list[str]]:
    """The rows at risk, each with its own year's teacher and covariates, and the random terms."""
    at_risk, stays = records.attendance()
    cohorts = [cohort for cohort in cohorts if cohort.has_attendance]
    columns = {
        cohort.group: records.teacher_in(cohort.time, records.times == cohort.time) for cohort in cohorts
    }
    table = records.with_columns({**columns, "has next score": stays})
    return table[at_risk], [_term("1", cohort) for cohort in cohorts]


def _term(effects: str, cohort: Cohort) -> str:
    """Written with mm(), so that a row with no teacher has no such effect and is not dropped."""
    return f"({effects} |`{cohort.group}`| mm(`{cohort.group}`))"
