"""A known covariance among a group's levels, such as a pedigree's."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from jaxglmm.covariance.fields.known import KnownLevels
from jaxglmm.covariance.fields.pedigree_table import LabelledPedigree
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.prior import LevelPrior
from jaxglmm.messages import show, show_some
from jaxglmm.tables.labels import find, requiring_unicode, spelt_like, tidy, whole_number

_FROM_PARENTS = "Pass a table of animals and their parents through jaxglmm.covariance.pedigree."


def read_level_covariance(group: str, given: Any, n_unlabelled: int | None) -> tuple[pd.Index, LevelPrior]:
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
            "jaxglmm.covariance.pedigree. For levels that are correlated by their distance in space or time, "
            "give jaxglmm.covariance.exponential(places), which in time is AR(1), or gaussian, spherical or "
            "matern."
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
        with requiring_unicode(where):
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
    return levels, KnownLevels((matrix + matrix.T) / 2)


def matched_levels(group: str, observed: pd.Index, levels: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The levels as the data spell them, so that new data match too, and each observed one's place.

    The two tables come from two files, of which one may hold its ids as text and the other as numbers.
    """
    where = f"level_covariance[{group!r}]"
    if observed.nlevels == levels.nlevels == 1 and "O" in (observed.dtype.kind, levels.dtype.kind):
        ours = observed.tolist()
        spellings: dict[Any, Any] = {}
        for theirs, label in zip(spelt_like(ours, levels, f"the group {group!r}"), ours, strict=True):
            if spellings.setdefault(theirs, label) != label:
                raise InputError(
                    f"The group {group!r} has both {show(spellings[theirs])} and {show(label)}, but {where} "
                    "has one level for them. Spell them alike."
                )
        if list(spellings) != ours:
            levels = _respelt(levels.tolist(), spellings, observed.dtype.kind == "O")
    found = find(observed, levels, where)
    if (found < 0).any():
        raise InputError(
            f"{where} lacks the levels {show_some(observed[found < 0])}. Add them to it, or mend their "
            f"spelling: its own are like {show(levels[0])}."
        )
    return levels, found


def _respelt(levels: list[Any], spellings: dict[Any, Any], as_text: bool) -> pd.Index:
    """Levels without rows take the data's type too, unless that would make two of them one."""
    plain = [str(level) if as_text else whole_number(level) or level for level in levels]
    labels = [spellings.get(level, other) for level, other in zip(levels, plain, strict=True)]
    if len(set(labels)) < len(labels):
        labels = [spellings.get(level, level) for level in levels]
    return tidy(pd.Index(labels, dtype=object, tupleize_cols=False))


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
