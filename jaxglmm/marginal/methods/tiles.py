"""The classes of rows over which the exact variance correction sums, and how many are affordable."""

from itertools import takewhile
from typing import Any

import numpy as np

from jaxglmm.linalg.tools import bucket
from jaxglmm.marginal.packing import packed_length, row_places
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.variance_correction import Tiles
from jaxglmm.runtime.devices import find_device

_CHEAP = 2e8  # operations that take a few hundredths of a second
_CHEAP_RATIO = 50  # or this many times those of an uncorrected E step
_CPU_TILE, _TILE = 32, 512  # classes; wider ones fall out of a CPU's cache, and narrower leave a GPU idle


def affordable_classes(problem: Problem) -> float:
    solver, ordering = problem.marginal.system.solver.packer, problem.ordering
    if solver is None:
        return 0
    # With c classes the exact sum takes c (per_class + crossed c) operations.
    per_class, crossed = solver.solve_operations, 3 * ordering.n_slots
    budget = max(_CHEAP, _CHEAP_RATIO * ordering.factor_operations)
    return (np.sqrt(per_class**2 + 4 * crossed * budget) - per_class) / (2 * crossed)


def merge_rows(problem: Problem, most_classes: float) -> Tiles | None:
    """Class the non-normal rows by their row of Z. None if there are too many classes."""
    curved = [
        np.arange(packed_length(response)) % row_places(response)[1]
        < (0 if response.family.gaussian else len(response.y))
        for response in problem.design.all_rows
    ]
    rows = np.flatnonzero(np.concatenate(curved))
    effects = np.asarray(problem.marginal.system.operator.effects)
    if len(rows) > 4 * most_classes:
        sample = rows[:: max(len(rows) // int(4 * most_classes + 1), 1)]  # a lower bound, without a long sort
        if len(_classes(effects[:, sample])[0]) > most_classes:
            return None
    values = [np.asarray(Z).reshape(-1, Z.shape[-1])[:, rows] for Z in problem.marginal.data.Z]
    first, class_of_row = _classes(np.vstack([effects[:, rows], *values]))
    if len(first) > most_classes:
        return None
    # Room for every row, or for a quarter as many and so on: other data of this shape then share kernels.
    room = bucket(len(rows), 512)
    while room >= 4 * len(first):
        room //= 4
    width = _CPU_TILE if find_device(None).platform == "cpu" else _TILE
    size = -(-room // width) * width
    class_of = np.full(effects.shape[1], size, dtype=np.int32)
    class_of[rows] = class_of_row
    representatives = np.pad(rows[first], (0, size - len(first))).reshape(-1, width)
    eliminated = problem.ordering.groups[:-1][: len(problem.ordering.edges)]  # one must be left to solve for
    idle = takewhile(lambda group: np.all(group.levels[:, rows] < 0), eliminated)
    arrays: tuple[Any, Any, Any] = class_of, representatives, np.int32(len(first))
    return Tiles(*arrays, idle_groups=len(list(idle)))


def _classes(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of one column from each class of equal columns, and each column's class."""
    order = np.lexsort(columns)
    is_new = np.concatenate([[True], (np.diff(columns[:, order]) != 0).any(0)])
    classes = np.empty_like(order)
    classes[order] = np.cumsum(is_new) - 1
    return order[is_new], classes
