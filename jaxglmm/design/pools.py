"""Pools of levels: the labels that the members of a group hold between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ABSENT
from jaxglmm.design.columns import Column, recode
from jaxglmm.design.labels import find, show, show_some, sort_order, tidy
from jaxglmm.exceptions import InputError


def pool_levels(group: str, members: Sequence[Sequence[Column]]) -> tuple[pd.Index, list[np.ndarray]]:
    """The observed levels, and each member's codes into them. A member of a:b has two columns."""
    if len({len(member) for member in members}) > 1:
        raise InputError(
            f"The terms linked as {group!r} must have groupings with the same number of columns."
        )
    parts = [_pool_labels(group, columns) for columns in zip(*members, strict=True)]
    if len(parts) == 1:
        return parts[0]
    codes = np.stack([np.concatenate(part) for _, part in parts])
    present = np.flatnonzero((codes != ABSENT).all(axis=0))
    combined = np.zeros(len(present), dtype=np.int64)
    for (labels, _), part in zip(parts, codes[:, present], strict=True):
        combined, observed = pd.factorize(combined * len(labels) + part, sort=True)
    example = np.empty(len(observed), dtype=np.intp)
    example[combined] = present
    levels = pd.MultiIndex(
        [labels for labels, _ in parts], codes[:, example], names=[labels.name for labels, _ in parts]
    )
    pooled = np.full(codes.shape[1], ABSENT)
    pooled[present] = combined
    return levels, np.split(pooled, np.cumsum([len(member[0].values) for member in members])[:-1])


def _pool_labels(group: str, columns: Sequence[Column]) -> tuple[pd.Index, list[np.ndarray]]:
    coded = [column.coded() for column in columns]
    name = coded[0].name if len({column.name for column in coded}) == 1 else None
    if len(coded) == 1:
        return coded[0].labels.rename(name), [coded[0].values]
    filled = [column for column in coded if len(column.labels)] or coded
    labels = tidy(filled[0].labels.append([column.labels for column in filled[1:]]).unique())
    labels = labels[sort_order(labels)]
    declared = [column.categories for column in coded if column.has_declared_order]
    if declared and all(other.equals(declared[0]) for other in declared):
        places = declared[0].get_indexer(labels)
        if (places >= 0).all():
            labels = labels[np.argsort(places)]
    where = f"the group {group!r}"
    for column in filled[1:]:
        find(column.labels[:1], filled[0].labels, where)  # refuses to pool 7 with "7"
    return labels.rename(name), [
        recode(column.values, find(column.labels, labels, where)) for column in coded
    ]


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
