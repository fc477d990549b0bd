"""Pools of levels: the labels that the members of a group hold between them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ABSENT
from jaxglmm.design.factors import combinations
from jaxglmm.exceptions import InputError
from jaxglmm.tables.columns import Column, recode
from jaxglmm.tables.labels import find, sort_order, tidy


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
    combined, examples = combinations(list(codes[:, present]))
    labels = [part for part, _ in parts]
    levels = pd.MultiIndex(labels, codes[:, present[examples]], names=[part.name for part in labels])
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
    codes = [recode(column.values, find(column.labels, labels, where)) for column in coded]
    return labels.rename(name), codes
