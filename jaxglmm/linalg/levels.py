"""Which levels of a group each row touches: all that a solver is told of a model. NumPy, once for a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from jaxglmm.linalg.prior import INDEPENDENT, LevelPrior


@dataclass(frozen=True)
class GroupLevels:
    levels: np.ndarray  # (members, rows), negative for no member
    shape: tuple[int, int]  # (levels, dimensions)
    prior: LevelPrior = INDEPENDENT
    count: int | None = None  # of the levels, if some have only relatives, or rows on other devices

    @cached_property
    def n_levels(self) -> int:
        """Without the padding."""
        return int(self.levels.max()) + 1 if self.count is None else self.count

    def used_levels(self) -> np.ndarray:
        """Those that have rows or relatives."""
        if self.count is not None:
            return np.arange(self.n_levels)
        return np.flatnonzero(np.bincount(self.levels.ravel() + 1)[1:])

    def incidence(self) -> sparse.csr_array:
        present = self.levels.T >= 0
        starts = np.concatenate([[0], np.cumsum(present.sum(1))])
        marks = np.ones(starts[-1], dtype=bool)
        return sparse.csr_array((marks, self.levels.T[present], starts), shape=(len(present), self.shape[0]))


def count_effects(groups: Sequence[GroupLevels]) -> int:
    return sum(prod(group.shape) for group in groups)


def count_slots(groups: Sequence[GroupLevels]) -> int:
    return sum(len(group.levels) * group.shape[1] for group in groups)


def first_effects(groups: Sequence[GroupLevels]) -> list[int]:
    return np.cumsum([0, *(prod(group.shape) for group in groups)]).tolist()[:-1]


def slots(groups: Sequence[GroupLevels]) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's effect, and whether the row has a member there. Both are (slots, rows)."""
    effects, present = [], []
    for group, start in zip(groups, first_effects(groups), strict=True):
        k = group.shape[1]
        for member in group.levels:
            effects += [start + np.maximum(member, 0) * k + dimension for dimension in range(k)]
            present += [member >= 0] * k
    return np.array(effects, dtype=np.int32), np.array(present)
