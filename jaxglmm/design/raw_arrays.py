"""A response given as the arrays y, X and Z, in the paper's notation.

Everything but Z becomes a table, and so passes the same checks as a formula's columns.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.design.arrays import ABSENT, Membership
from jaxglmm.design.specification import matrix_column
from jaxglmm.exceptions import InputError
from jaxglmm.tables.table import Table

SparseGroups = dict[str, dict[str, Any]]  # group -> dimension -> CSR array of rows x levels


def read_arrays(arrays: Mapping[str, Any]) -> tuple[Table, tuple[str, ...], SparseGroups]:
    """The table, the names of X's columns, and Z."""
    given = {name: value for name, value in arrays.items() if value is not None}
    names, columns = _read_fixed(given.pop("X")) if "X" in given else ((), {})
    groups = _read_random(given.pop("Z", {}))
    constants = {name: value for name, value in given.items() if np.isscalar(value) and name != "y"}
    columns |= {name: _flat(value) for name, value in given.items() if name not in constants}
    heights = {matrix.shape[0] for dimensions in groups.values() for matrix in dimensions.values()}
    if columns:
        heights.add(len(Table(columns)))
    elif arrays.get("X") is not None:
        heights.add(np.shape(arrays["X"])[0])
    if len(heights) != 1:
        raise InputError(f"y, X and Z must have one number of rows, but have {sorted(heights) or 'none'}.")
    rows = heights.pop()
    columns |= {name: np.full(rows, value) for name, value in constants.items()}
    return Table(columns or pd.DataFrame(index=pd.RangeIndex(rows))), names, groups


def _flat(values: Any) -> Any:
    if type(values).__module__.startswith("jax"):
        values = np.asarray(values)
    return np.asarray(values)[:, 0] if getattr(values, "shape", ())[1:] == (1,) else values


def _numeric(name: str, values: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        matrix = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of numbers ({error}).") from None
    if matrix.ndim != 2:
        raise InputError(f"{name} must have two dimensions, a row for each observation, not {matrix.shape}.")
    return matrix


def _read_fixed(X: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    shape: Any = getattr(X, "shape", ())
    if len(shape) == 2 and (shape[1] > limits.MAX_COLUMNS or shape[0] * shape[1] > limits.MAX_MATRIX_CELLS):
        raise InputError(
            f"X has the shape {shape}; the limits are {limits.MAX_COLUMNS:,} columns and "
            f"{limits.MAX_MATRIX_CELLS:,} cells."
        )
    matrix = _numeric("X", X.toarray() if hasattr(X, "toarray") else X)
    names = tuple(map(str, X.columns)) if hasattr(X, "columns") else [f"x{j}" for j in range(matrix.shape[1])]
    return tuple(names), {matrix_column(j): matrix[:, j] for j in range(matrix.shape[1])}


def _read_random(Z: Any) -> SparseGroups:
    groups: SparseGroups = {}
    for group, value in (Z if _is_dict(Z) else {"effects": Z}).items():
        dimensions = value if _is_dict(value) else {"Intercept": value}
        if not dimensions:
            raise InputError(f"Z[{group!r}] has no dimensions.")
        groups[str(group)] = {str(name): _sparse(f"Z[{group!r}]", part) for name, part in dimensions.items()}
    return groups


def _is_dict(value: Any) -> bool:
    return isinstance(value, Mapping) and not hasattr(value, "tocsr")  # SciPy's DOK matrix is a dict too


def _sparse(name: str, values: Any) -> Any:
    from scipy import sparse

    matrix = sparse.csr_array(
        values if sparse.issparse(values) else _numeric(name, values), dtype=float, copy=True
    )
    if matrix.ndim != 2:
        raise InputError(f"{name} must have two dimensions, a row for each observation.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        row = matrix.tocoo().row[np.argmin(np.isfinite(matrix.data))]
        raise InputError(f"{name} must be finite, but row {row} is not.")
    return matrix


def check_levels(group: str, matrices: Mapping[str, Any], n_levels: int) -> None:
    for dimension, matrix in matrices.items():
        if matrix.shape[1] != n_levels:
            raise InputError(
                f"Every matrix of the group {group!r} needs a column for each of its {n_levels} levels, but "
                f"that of {dimension!r} has {matrix.shape[1]}."
            )


def sparse_membership(
    group: str, matrices: Mapping[str, Any], dimensions: Sequence[str], rows: np.ndarray
) -> Membership:
    """These rows of a group's Z, with as many roles as the fullest of them has levels."""
    entries = {name: matrix[rows].tocoo() for name, matrix in matrices.items()}
    n_levels = max(1, next(iter(matrices.values())).shape[1])
    keys = {name: part.row.astype(np.int64) * n_levels + part.col for name, part in entries.items()}
    cells = np.unique(np.concatenate(list(keys.values())))
    row, level = np.divmod(cells, n_levels)
    role = np.arange(len(cells)) - np.searchsorted(row, row)
    membership = empty_membership(group, len(rows), int(role.max(initial=0)) + 1, len(dimensions))
    membership.levels[row, role] = level
    for name, part in entries.items():
        cell = np.searchsorted(cells, keys[name])
        membership.values[row[cell], role[cell], dimensions.index(name)] = part.data
    return membership


def empty_membership(group: str, rows: int, roles: int, dimensions: int) -> Membership:
    if rows * roles * dimensions > limits.MAX_MATRIX_CELLS:
        raise InputError(
            f"The group {group!r} has {rows:,} rows, up to {roles:,} levels in a row and {dimensions} "
            f"effects for each: more than the limit of {limits.MAX_MATRIX_CELLS:,} cells."
        )
    return Membership(np.full((rows, roles), ABSENT, dtype=np.int32), np.zeros((rows, roles, dimensions)))
