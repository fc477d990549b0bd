"""A known covariance among a group's levels, such as a pedigree's."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from jaxglmm.covariance.pedigrees import LabelledPedigree
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.levels import LevelCovariance
from jaxglmm.messages import show, show_some
from jaxglmm.tables.labels import find, tidy

_FROM_PARENTS = "Pass a table of animals and their parents through jaxglmm.covariance.pedigree."


def read_level_covariance(
    group: str, given: Any, n_unlabelled: int | None
) -> tuple[pd.Index, LevelCovariance]:
    """The levels and their checked covariance. A group from arrays has `n_unlabelled` levels."""
    where = f"level_covariance[{group!r}]"
    if isinstance(given, LabelledPedigree):
        if n_unlabelled is not None and not given.animals.equals(pd.RangeIndex(n_unlabelled)):
            raise InputError(
                f"{where} is for a group from arrays, so its animals must run from 0 to {n_unlabelled - 1}."
            )
        return given.animals, given.relationships
    if n_unlabelled is None and not isinstance(given, pd.DataFrame):
        raise InputError(
            f"{where} must be a pandas DataFrame with the levels as its index and its columns, or come from "
            "jaxglmm.covariance.pedigree."
        )
    try:
        matrix = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{where} must hold only numbers. {_FROM_PARENTS}") from None
    size = len(given) if n_unlabelled is None else n_unlabelled
    if matrix.shape != (size, size) or not size:
        raise InputError(
            f"{where} must be square, with a row for each level, but has the shape {matrix.shape}. "
            + _FROM_PARENTS
        )
    levels = pd.RangeIndex(size)
    if n_unlabelled is None:
        levels, matrix = _aligned(where, given, matrix)
    if not np.isfinite(matrix).all():
        raise InputError(f"{where} has missing or infinite entries.")
    variances = np.diag(matrix)
    if not np.any(variances > 0):
        raise InputError(f"{where} has no positive variance on its diagonal.")
    scale = np.sqrt(np.where(variances > 0, variances, variances.max()))
    correlations = matrix / np.outer(scale, scale)
    uneven = np.argwhere(np.abs(correlations - correlations.T) > 1e-6)
    if len(uneven):
        row, column = uneven[0]
        raise InputError(f"{where} is not symmetric: see {show(levels[row])} and {show(levels[column])}.")
    if (row := _first_indefinite_row(correlations)) is not None:
        raise InputError(
            f"{where} is not positive semi-definite, by more than rounding explains: the level "
            f"{show(levels[row])} cannot have its variance and its covariances with the levels before it."
        )
    return levels, (matrix + matrix.T) / 2


def _first_indefinite_row(correlations: np.ndarray) -> int | None:
    """A singular matrix is valid, though a file with six digits leaves it slightly indefinite.

    Six significant digits move an eigenvalue by at most 5e-6 times the largest row sum. Six decimals add
    unrelated errors of up to 5e-7, whose effect grows with the root of the size.
    """
    size = len(correlations)
    rounding = 5e-6 * np.abs(correlations).sum(axis=1).max() + 1e-6 * np.sqrt(size)
    _, failed_at = lapack.dpotrf(correlations + rounding * np.eye(size), lower=True)
    return failed_at - 1 if failed_at else None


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
