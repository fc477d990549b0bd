"""Where visits lie in time, and the layout of errors that are correlated within subjects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.covariance import registry
from jaxglmm.covariance.base import Structure
from jaxglmm.covariance.heterogeneous import correlation_of
from jaxglmm.covariance.homogeneous import AR1
from jaxglmm.covariance.spatial import Spatial
from jaxglmm.design.arrays import ErrorLayout
from jaxglmm.design.factors import ranks_within
from jaxglmm.design.response import Errors
from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.messages import show, show_some
from jaxglmm.tables.columns import Column, from_numbers
from jaxglmm.tables.labels import as_numbers
from jaxglmm.tables.look_alikes import warn_of_look_alikes
from jaxglmm.tables.table import Table


def positions_in_time(visits: Column, structure: str) -> np.ndarray:
    """Each label's value, its place among a Categorical's categories, or its day. Never alphabetical."""
    positions = as_numbers(visits.labels)
    if positions is None and not visits.has_declared_order:
        positions = _calendar_positions(visits.labels)
    if positions is None:
        if not visits.has_declared_order:
            raise InputError(
                f"The structure {structure!r} needs to know when each visit is, but {visits.name!r} has "
                f"labels in no stated order: {show_some(visits.labels)}. "
                "Give numbers, dates, or an ordered Categorical."
            )
        if not visits.ordered and visits.categories.is_monotonic_increasing:
            warn(
                f"The visits of {visits.name!r} are taken in the order {show_some(visits.categories)}, which "
                "may be merely alphabetical. Make the Categorical ordered to confirm it.",
                DataWarning,
            )
        positions = visits.categories.get_indexer(visits.labels).astype(float)
    same = pd.Index(positions).duplicated(keep=False)
    if same.any():
        raise InputError(
            f"The visits {show_some(visits.labels[same])} of {visits.name!r} coincide. Merge them."
        )
    return positions


def _calendar_positions(labels: pd.Index) -> np.ndarray | None:
    """Durations in days, dates in days from the first, and periods in periods from the first."""
    if isinstance(labels, pd.PeriodIndex):
        return (labels.asi8 - labels.asi8.min()) / labels.freq.n
    if isinstance(labels, pd.DatetimeIndex):
        on_the_clock = labels.tz_localize(None)
        if (on_the_clock - on_the_clock.normalize()).nunique() == 1:
            labels = on_the_clock  # so that midnights stay whole days apart when the clocks change
        labels = labels - labels.min()
    if isinstance(labels, pd.TimedeltaIndex):
        return labels.to_numpy() / np.timedelta64(1, "D")
    return None


def error_layout(errors: Errors, table: Table, weights: np.ndarray, is_correlation: bool) -> ErrorLayout:
    remedy = "For known precisions, use columns={'precision': ...}."
    table.require(weights == 1, weights, "With errors=, a frequency weight must be 0 or 1", remedy)
    everything = from_numbers("the table", np.zeros(len(table)))
    subjects = (everything if errors.subject is None else table[errors.subject]).coded()
    warn_of_look_alikes(subjects.labels, repr(subjects.name))
    structure = registry.lookup(errors.structure)
    if is_correlation:
        visits = table[errors.visit].coded().labels if isinstance(errors.visit, str) else ()
        structure = correlation_of(structure, list(map(str, visits)))
    layout = replace(_layout(errors, structure, subjects, table), is_correlation=is_correlation)
    if errors.by is None:
        return layout
    arms, strata = table[errors.by].coded(), np.zeros(len(subjects.labels), dtype=np.intp)
    strata[subjects.values] = arms.values
    if (moves := strata[subjects.values] != arms.values).any():
        raise InputError(
            f"by={errors.by!r} must be the same on all rows of a subject, but varies in {subjects.name} "
            f"{show(subjects.labels[subjects.values[moves.argmax()]])}. For variances that vary within a "
            f"subject, use params={{'sigma': '~ {errors.by}'}}."
        )
    return replace(layout, strata=strata, stratum_labels=tuple(map(str, arms.labels)))


def _layout(errors: Errors, structure: Structure, subjects: Column, table: Table) -> ErrorLayout:
    if isinstance(structure, Spatial):
        return _layout_by_places(structure, subjects, errors.coordinates, table)
    if errors.visit is None:
        _longest(subjects)
        codes = ranks_within(subjects.values)
        labels = pd.RangeIndex(1, codes.max() + 2)
        positions = np.arange(len(labels), dtype=float)
    else:
        visits = table[errors.coordinates[0]].coded()
        _refuse_repeats(subjects, visits, table)
        if isinstance(structure, AR1) and len(visits.labels) > limits.MAX_DIMENSIONS:
            return _layout_by_times(structure, subjects, visits)
        warn_of_look_alikes(visits.labels, repr(errors.visit))
        codes, labels, positions = visits.values, visits.labels, np.arange(len(visits.labels), dtype=float)
        if structure.needs_positions:
            positions = positions_in_time(visits, structure.name)
            order = np.argsort(positions)
            codes, labels, positions = np.argsort(order)[codes], labels[order], positions[order]
    if len(labels) > limits.MAX_DIMENSIONS:
        raise InputError(
            f"The errors within {subjects.name!r} have {len(labels):,} distinct visits, and the limit is "
            f"{limits.MAX_DIMENSIONS}. Round the times, or use 'ar1' or a random term."
        )
    names = tuple(map(str, labels))
    bound = structure.bind(names, positions)
    return ErrorLayout(bound, subjects.name, subjects.values, codes, names, positions)


def _longest(subjects: Column) -> int:
    """The first subject that has the most rows. Refuses one row each, and too many for one matrix."""
    sizes = np.bincount(subjects.values)
    if sizes.max() == 1:
        raise InputError(f"Each level of {subjects.name!r} has one row, so no errors can be correlated.")
    if sizes.max() > limits.MAX_DIMENSIONS:
        raise InputError(
            f"{subjects.name} {show(subjects.labels[sizes.argmax()])} has {sizes.max():,} distinct visits, "
            f"and the limit is {limits.MAX_DIMENSIONS}. Thin the series, or use a random term."
        )
    return int(sizes.argmax())


def _layout_by_places(
    structure: Spatial, subjects: Column, names: tuple[str, ...], table: Table
) -> ErrorLayout:
    if structure.places is not None:
        raise InputError(
            f"For errors, name the coordinates' columns as visit=, and give {structure.name}() none."
        )
    places = np.column_stack([table[name].numbers() for name in names])
    for name, values in zip(names, places.T, strict=True):
        table.require(np.isfinite(values), values, f"The coordinate {name!r} must be finite")
    repeated = pd.DataFrame(np.column_stack([subjects.values, places])).duplicated().to_numpy()
    if repeated.any() and not structure.nugget:
        raise InputError(
            f"Row {show(table.index[repeated.argmax()])} lies where an earlier one does, so their errors "
            f"would be equal. Allow for that with jaxglmm.covariance.{structure.name}(nugget=True)."
        )
    shown = np.flatnonzero(subjects.values == _longest(subjects))
    ranks = ranks_within(subjects.values)
    labels = tuple(map(str, table.positions[shown]))
    bound = structure.bind(labels, places[shown])
    return ErrorLayout(bound, subjects.name, subjects.values, ranks, labels, places[shown], places)


def _layout_by_times(structure: AR1, subjects: Column, visits: Column) -> ErrorLayout:
    """AR(1) needs only the gaps within each subject, so subjects need share no times."""
    times = positions_in_time(visits, structure.name)[visits.values]
    sizes, longest = np.bincount(subjects.values), _longest(subjects)
    order = np.lexsort((times, subjects.values))
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    follows = ranks[order][1:] > 0
    later, gaps = order[1:][follows], np.diff(times[order])[follows]
    if (tied := gaps <= np.spacing(np.abs(times[later])) * 4).any():
        visit = _describe_visit(subjects, visits, later[tied.argmax()])
        raise InputError(f"{visit} twice, but for rounding. Merge the two rows.")
    shown = order[subjects.values[order] == longest]
    names = tuple(map(str, visits.labels[visits.values[shown]]))
    bound = structure.with_gaps(gaps)
    return ErrorLayout(bound, subjects.name, subjects.values, ranks, names, times[shown], times)


def _refuse_repeats(subjects: Column, visits: Column, table: Table) -> None:
    repeated = pd.Index(subjects.values * len(visits.labels) + visits.values).duplicated()
    if repeated.any():
        row = repeated.argmax()
        raise InputError(
            f"{_describe_visit(subjects, visits, row)} twice (again in row {show(table.index[row])}). "
            "Correlated errors need at most one row for each subject and visit."
        )


def _describe_visit(subjects: Column, visits: Column, row: Any) -> str:
    return " has ".join(f"{part.name} {show(part.labels[part.values[row]])}" for part in (subjects, visits))
