"""A pedigree from a table, as the known covariance among a group's levels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.covariance.fields.parent_labels import parent_labels, warn_of_doubtful_founders
from jaxglmm.covariance.fields.pedigree import UNKNOWN, Pedigree, generations_of
from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.messages import show, show_some
from jaxglmm.tables.columns import Column, recode
from jaxglmm.tables.headers import is_unnamed, misreading
from jaxglmm.tables.labels import LARGEST_EXACT_FLOAT, tidy, warn_of_merged
from jaxglmm.tables.table import Table


@dataclass(frozen=True)
class LabelledPedigree:
    """What `pedigree` returns, for `level_covariance`."""

    animals: pd.Index = field(repr=False)
    relationships: Pedigree = field(repr=False)

    @property
    def inbreeding(self) -> pd.Series:
        """Each animal's coefficient."""
        return pd.Series(self.relationships.inbreeding.copy(), self.animals, name="inbreeding")

    def __repr__(self) -> str:
        generations = self.relationships.generations.max() + 1
        return f"<pedigree of {len(self.animals):,} animals in {generations} generations>"


def pedigree(table: Any) -> LabelledPedigree:
    """The additive relationships of a pedigree, with inbreeding, as in `level_covariance={"animal": ...}`.

    The table's first three columns are the animal and its two parents, in any order of rows. An unknown
    parent is empty, or else a mark such as 0, -9, ".", "?", "NA" or "unknown" if no animal has that name. A
    parent without a row of its own is a founder.
    """
    table = Table(table)
    if len(table.names) < 3 or not len(table):
        raise InputError(
            "A pedigree is a table whose first three columns are the animal and its two parents, but this "
            f"has {len(table):,} rows and the columns {show_some(table.names) or 'none'}. "
            + misreading(table.names)
        )
    if len(table.names) > 3 and is_unnamed(table.names[0]):
        warn(
            f"The pedigree's animals are read from its first column, {table.names[0]!r}. "
            + (misreading(table.names) or "If that holds only the rows' numbers, drop it."),
            DataWarning,
        )
    ids, *roles = (table[name].without_blanks().coded() for name in table.names[:3])
    animals = _listed_animals(ids, table.index)
    places = {label: place for place, label in enumerate(animals.tolist())}
    named = [parent_labels(role, animals) for role in roles]
    first, second = (dict.fromkeys(x for x in side if x is not None and x not in places) for side in named)
    if both := [label for label in first if label in second]:
        raise InputError(
            f"In the pedigree, {show_some(both)} is both a {roles[0].name!r} and a {roles[1].name!r} but "
            "has no row. If it marks an unknown parent, leave those cells empty; otherwise give it a row."
        )
    if founders := [*first, *second]:
        places |= {label: place for place, label in enumerate(founders, len(animals))}
        animals = tidy(pd.Index(list(places), dtype=object, tupleize_cols=False))
    parents = np.full((len(animals), 2), UNKNOWN, dtype=np.int32)
    for column, role, labels in zip(parents.T, roles, named, strict=True):
        codes = np.array([places.get(label, UNKNOWN) for label in labels], dtype=np.int32)
        column[: len(table)] = recode(role.values, codes)
    n_offspring = np.bincount(parents[parents != UNKNOWN], minlength=len(animals))
    warn_of_doubtful_founders(animals, len(table), n_offspring)
    return LabelledPedigree(animals, checked_pedigree(parents, animals))


def checked_pedigree(parents: np.ndarray, animals: pd.Index) -> Pedigree:
    generations = generations_of(parents, limits.MAX_GENERATIONS)
    if generations.min() >= 0:
        return Pedigree.of(parents, generations)
    # An animal without a generation has a parent without one, unless the limit stopped the count.
    line: dict[int, int] = {}
    animal = int(generations.argmin())
    while animal not in line:
        line[animal] = len(line)
        waiting = [int(parent) for parent in parents[animal] if parent != UNKNOWN and generations[parent] < 0]
        if not waiting:
            raise InputError(f"The pedigree has more than {limits.MAX_GENERATIONS:,} generations, the limit.")
        animal = waiting[0]
    cycle = animals[[*line][line[animal] :]]
    through = f"its own ancestor, through {show_some(cycle[1:])}" if len(cycle) > 1 else "its own parent"
    raise InputError(f"The pedigree has a cycle: {show(cycle[0])} is {through}.")


def _listed_animals(column: Column, rows: pd.Index) -> pd.Index:
    if column.missing.any():
        raise InputError(f"The pedigree's row {show(rows[column.missing.argmax()])} has no {column.name!r}.")
    if column.labels.dtype.kind == "f" and np.abs(column.labels).max() > LARGEST_EXACT_FLOAT:
        warn_of_merged(f"the pedigree's {column.name!r}")
    if len(repeated := column.labels[np.bincount(column.values) > 1]):
        raise InputError(
            f"The pedigree repeats {show_some(repeated)} in {column.name!r}. Give each animal one row."
        )
    return column.labels[column.values]
