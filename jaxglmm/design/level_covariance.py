"""A known covariance among a group's levels, such as a pedigree's."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.messages import show, show_some
from jaxglmm.tables.labels import find, tidy


def read_level_covariance(group: str, given: Any, n_unlabelled: int | None) -> tuple[pd.Index, np.ndarray]:
    """The levels and their checked covariance. A group from arrays has `n_unlabelled` levels."""
    where = f"level_covariance[{group!r}]"
    if n_unlabelled is None and not isinstance(given, pd.DataFrame):
        raise InputError(f"{where} must be a pandas DataFrame with the levels as its index and its columns.")
    try:
        matrix = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{where} must hold only numbers.") from None
    size = len(given) if n_unlabelled is None else n_unlabelled
    if matrix.shape != (size, size) or not size:
        raise InputError(
            f"{where} must be square, with a row for each level, but has the shape {matrix.shape}."
        )
    levels = pd.RangeIndex(size)
    if n_unlabelled is None:
        levels, matrix = _aligned(where, given, matrix)
    if not np.isfinite(matrix).all():
        raise InputError(f"{where} has missing or infinite entries.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    uneven = np.argwhere(np.abs(matrix - matrix.T) > 1e-6 * np.outer(scale, scale))
    if len(uneven):
        row, column = uneven[0]
        raise InputError(f"{where} is not symmetric: see {show(levels[row])} and {show(levels[column])}.")
    matrix = (matrix + matrix.T) / 2
    try:
        definite = bool(np.all(np.diag(np.linalg.cholesky(matrix)) > 1e-7 * scale))
    except np.linalg.LinAlgError:
        definite = False
    if not definite:
        raise InputError(
            f"{where} is not positive definite. Merge identical levels, or add a little to its diagonal."
        )
    return levels, matrix


def _aligned(where: str, given: pd.DataFrame, matrix: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    rows, columns = _as_levels(given.index), _as_levels(given.columns)
    if not (rows.is_unique and columns.is_unique):
        raise InputError(f"{where} repeats a label.")
    if rows.dtype.kind in "iu" and columns.inferred_type == "string":
        places = columns.get_indexer(rows.map(str))  # a CSV file's header is read as text
    else:
        places = find(rows, columns, where)
    if (places < 0).any():
        raise InputError(f"{where} has rows but no columns for {show_some(rows[places < 0])}.")
    return rows, matrix[:, places]


def _as_levels(labels: pd.Index) -> pd.Index:
    plain = pd.Index(labels.tolist())  # tuples become a MultiIndex
    return plain if plain.nlevels > 1 else tidy(plain)
