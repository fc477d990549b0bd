"""Arranges a model's effects as a tree of small blocks, for quadrature. NumPy, once for a model."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.linalg.levels import GroupLevels
from jaxglmm.linalg.tools import bucket
from jaxglmm.marginal.packing import packed_length
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.quadrature import Tree, TreePlaces

LARGEST_BLOCK = 4  # effects


class Depth(NamedTuple):
    """The sets of levels that rows link, once the groups further out are given."""

    groups: list[int]  # that are integrated here
    block_of_level: dict[int, np.ndarray]  # for those and for every group further in
    size: int  # the most dimensions that these groups have in one block


def depths(problem: Problem) -> list[Depth]:
    """From the outermost inwards. If the design is not nested, the last exceeds `LARGEST_BLOCK`."""
    groups, ranks = problem.ordering.groups, _ranks(problem)
    remaining, found = list(range(len(groups))), []
    while remaining:
        blocks = _linked_sets({index: groups[index] for index in remaining})
        n_blocks = 1 + max(block.max() for block in blocks.values())
        counts = {index: ranks[index] * np.bincount(blocks[index], minlength=n_blocks) for index in remaining}
        whole = int(np.sum(list(counts.values()), axis=0).max())
        outermost = min(remaining, key=lambda index: (counts[index].max() // ranks[index], ranks[index]))
        # Groups that share their levels gain nothing from depths of their own.
        size, most = int(counts[outermost].max()), min(sum(ranks[g] for g in remaining), LARGEST_BLOCK)
        is_last = whole <= most or size > LARGEST_BLOCK
        found.append(Depth(remaining, blocks, whole) if is_last else Depth([outermost], blocks, size))
        remaining = [index for index in remaining if index not in found[-1].groups]
    return found


def grow_tree(problem: Problem, found: list[Depth]) -> Tree:
    groups, ranks = problem.ordering.groups, _ranks(problem)
    slots = np.cumsum([0, *(len(group.levels) * group.shape[1] for group in groups)]).tolist()
    block_of_row = np.zeros(problem.ordering.n_rows, dtype=np.intp)
    parents: list[np.ndarray] = []
    placements: dict[int, TreePlaces] = {}
    start = 0
    for index, depth in enumerate(found):
        n_blocks = 1 + max(block.max() for block in depth.block_of_level.values())
        by_group = [_block_of_rows(groups[g], block) for g, block in depth.block_of_level.items()]
        linked = np.max(by_group, axis=0)
        # Rows that touch no effect this far in get an empty block under their parent.
        unlinked, empty = np.unique(block_of_row[linked < 0], return_inverse=True)
        parent = np.zeros(bucket(int(n_blocks) + len(unlinked), 64), dtype=np.intp)
        parent[n_blocks : n_blocks + len(unlinked)], linked[linked < 0] = unlinked, n_blocks + empty
        for g, block in depth.block_of_level.items():
            parent[block] = found[index - 1].block_of_level[g] if index else 0
        taken = np.zeros(n_blocks, dtype=np.intp)
        for g in depth.groups:
            block = depth.block_of_level[g]
            places: Any = block, start + taken[block] + ranks[g] * _rank_in_block(block)
            placements[g] = TreePlaces(index, ranks[g], (slots[g], slots[g + 1]), *places)
            taken += ranks[g] * np.bincount(block, minlength=n_blocks)
        parents.append(parent)
        block_of_row, start = linked, start + depth.size
    n_rows = tuple(_rows_to_visit(response, start) for response in problem.design.all_rows)
    links: Any = tuple(parents), block_of_row
    in_order = tuple(placements[g] for g in range(len(groups)))
    return Tree(tuple(depth.size for depth in found), links[0], links[1], in_order, n_rows)


def _ranks(problem: Problem) -> list[int]:
    groups = [problem.design.groups[index] for index in problem.order]
    return [max(group.structure.rank(len(group.dimensions)), 1) for group in groups]


def _linked_sets(groups: dict[int, GroupLevels]) -> dict[int, np.ndarray]:
    if len(groups) == 1:
        ((index, group),) = groups.items()
        if len(group.levels) == 1:
            return {index: np.arange(group.shape[0])}
    from scipy.sparse.csgraph import connected_components  # slow to import

    incidence = sparse.hstack([group.incidence() for group in groups.values()], format="csr")
    labels = connected_components(incidence.T @ incidence, directed=False)[1]
    ends = np.cumsum([group.shape[0] for group in groups.values()])
    return dict(zip(groups, np.split(labels, ends[:-1]), strict=True))


def _block_of_rows(group: GroupLevels, block_of_level: np.ndarray) -> np.ndarray:
    return np.where(group.levels < 0, -1, block_of_level[group.levels]).max(0)


def _rank_in_block(block: np.ndarray) -> np.ndarray:
    order = np.argsort(block, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(block[order], block[order])
    return ranks


def _rows_to_visit(response: ResponseArrays, dimensions: int) -> int:
    """How many padded rows to evaluate. With thousands of nodes, padding costs more than a new trace."""
    padded = packed_length(response)
    if response.errors or response.n_predictors > 1 or dimensions < 3:
        return padded
    return min(padded, max(1 << (len(response.y) - 1).bit_length(), 64))
