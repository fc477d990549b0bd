"""The columns of cbind(a, b, c) as one outcome, and the numbers that stand in for its missing entries."""

from collections.abc import Mapping

import numpy as np

from jaxglmm.design.specification import Specification
from jaxglmm.design.variables import Variables
from jaxglmm.families.base import Family
from jaxglmm.families.gaps import filled
from jaxglmm.formula.expressions import columns_of
from jaxglmm.tables.table import Table


def missing_entries(specification: Specification, table: Table) -> np.ndarray:
    """(rows, entries)."""
    return np.column_stack([table.missing(columns_of(entry)) for entry in specification.entries])


def read_entries(specification: Specification, variables: Variables) -> np.ndarray:
    """(rows, entries), with NaN where one is missing."""
    is_present = ~missing_entries(specification, variables.table)
    y = np.full(is_present.shape, np.nan)
    for place, (entry, rows) in enumerate(zip(specification.entries, is_present.T, strict=True)):
        if rows.any():
            y[rows, place] = variables.where(rows).numbers(entry)
    return y


def read_vectors(
    specification: Specification, variables: Variables, family: Family, data: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A finite y, and the family's data with the mask among them, if it takes one."""
    return filled(family, read_entries(specification, variables), data)
