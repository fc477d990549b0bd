"""Which groups to eliminate, in what order, and what that will cost. SciPy, once for a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxglmm.linalg.direct.dissection import Dissection, dissect
from jaxglmm.linalg.levels import GroupLevels, count_effects, count_slots
from jaxglmm.linalg.prior import INDEPENDENT

SMALL_REMAINDER = 128  # factoring this densely takes less time than compiling another stage
_WORTH_DISSECTING = 4  # times the small remainder
_SMALL_COUPLING = 1 << 15
_FLOPS_PER_PAIR = 100  # what a matrix product does in the time of one scattered update
_DENSE_COPIES = 8  # of the remainder alive at once: two factors, and the temporaries of a third
_BYTES_PER_PAIR = 40  # three indices, and the temporaries that make them


class Room(NamedTuple):
    """The sizes to which every device pads its coupling, so that all can run one program."""

    edges: int = 0
    pairs: int = 0
    bundles: tuple[tuple[int, int] | None, ...] = (None, None)  # width and count: by level, and by effect


@dataclass(frozen=True)
class Ordering:
    order: tuple[int, ...]  # eliminated groups, then those of the remainder
    groups: tuple[GroupLevels, ...]  # in that order
    # For each eliminated group, its levels by the later effects; None where the coupling is full.
    edges: tuple[sparse.csr_array | None, ...]
    links: tuple[sparse.csr_array | None, ...] = ()  # the same, even where the coupling is full
    dissection: Dissection | None = None
    is_incomplete: bool = False
    n_private: int = 0  # effects, as in `Operator`
    room: Room = Room()  # noqa: RUF009

    @cached_property
    def incomplete(self) -> "Ordering":
        """For a factor that keeps only each remaining level's own block."""
        return replace(self, edges=self.links, dissection=None, is_incomplete=True)

    @property
    def remainder(self) -> tuple[GroupLevels, ...]:
        return self.groups[len(self.edges) :]

    @property
    def stages(self) -> list[tuple[tuple[int, int], sparse.csr_array | None]]:
        """The shape and the edges of all that is eliminated: the groups, then any subdomains."""
        if self.is_incomplete:
            return list(zip_longest((group.shape for group in self.groups), self.edges))
        stages = [(group.shape, edges) for group, edges in zip(self.groups, self.edges, strict=False)]
        return [*stages, (self.dissection.shape, None)] if self.dissection else stages

    @property
    def n_dense(self) -> int:
        if self.is_incomplete:
            return 0
        return self.dissection.n_separator if self.dissection else count_effects(self.remainder)

    @property
    def n_slots(self) -> int:
        return count_slots(self.groups)

    @property
    def leading_slots(self) -> int:
        """How many slots have indexed pairs: all, unless a product is cheaper for the remainder's."""
        dense, size = count_slots(self.remainder), count_effects(self.remainder)
        wide = dense > 16 and dense**2 > size and dense**2 * _FLOPS_PER_PAIR > size**2
        return self.n_slots - dense if wide and not self.is_incomplete else self.n_slots

    @property
    def factor_operations(self) -> float:
        """Roughly, of one factorisation with its selected inverse."""
        return self.n_dense**3 / 8 + 10 * self.n_rows * self.n_slots**2

    @property
    def n_rows(self) -> int:
        return self.groups[0].levels.shape[1]

    def partners(self, stage: int) -> np.ndarray:
        """How many edges each of a stage's is paired with: itself and the next ones of its level."""
        edges = self.edges[stage]
        assert edges is not None
        counts = np.repeat(edges.indptr[1:], np.diff(edges.indptr)) - np.arange(edges.nnz, dtype=np.int32)
        if not self.is_incomplete:
            return counts
        in_level = [np.zeros(count_effects(self.groups[stage + 1 : len(self.edges)]), dtype=np.int32)]
        in_level += [
            np.tile(np.arange(k, 0, -1, dtype=np.int32), m) for m, k in (g.shape for g in self.remainder)
        ]
        kept = np.concatenate(in_level)[edges.indices]
        return np.where(kept > 0, kept, counts)

    @cached_property
    def n_pairs(self) -> int:
        """Of edges, in all stages."""
        if self.is_incomplete:
            return sum(int(self.partners(stage).sum(dtype=np.int64)) for stage in range(len(self.edges)))
        return sum(count_pairs(edges) for edges in self.edges if edges is not None)

    def estimated_bytes(self) -> int:
        rows = self.n_rows
        total = 8 * _DENSE_COPIES * self.n_dense**2 + 20 * rows * self.n_slots * self.leading_slots
        if self.leading_slots < self.n_slots:
            total += 24 * rows * self.n_dense
        for shape, edges in self.stages:
            total += 8 * _DENSE_COPIES * prod(shape) * (shape[1] + self.n_dense) if edges is None else 0
        return total + _BYTES_PER_PAIR * self.n_pairs


def choose_ordering(groups: Sequence[GroupLevels], small_remainder: int = SMALL_REMAINDER) -> Ordering:
    """Eliminate block-diagonal groups while any is left, each time the one that spoils least.

    A group is block-diagonal while no two of its levels are linked, by a row or through a level that
    has been eliminated. So nested groups go from the finest up, and of crossed ones the largest goes.
    What remains is dissected if it is sparse.
    """
    sizes = [prod(group.shape) for group in groups]
    remaining = list(range(len(groups)))
    diagonal = [
        g for g in remaining if not groups[g].prior.links_levels and _one_level_a_row(groups[g].levels)
    ]
    links = {
        g: {t: _links(groups[g], groups[t]) for t in remaining if t != g}
        for g in (diagonal if sum(sizes) > small_remainder else ())
    }
    eliminated = []
    while links and sum(sizes[g] for g in remaining) > small_remainder:
        spoiled = {g: [t for t in links if t != g and np.diff(links[g][t].indptr).max() > 1] for g in links}
        chosen = min(links, key=lambda g: (sum(sizes[t] for t in spoiled[g]), -sizes[g]))
        remaining.remove(chosen)
        through = links.pop(chosen)
        eliminated.append((chosen, through))
        links = {
            g: {t: (links[g][t] + through[g].T @ through[t]).tocsr() for t in remaining if t != g}
            for g in links
            if g not in spoiled[chosen]
        }
    order = [g for g, _ in eliminated] + remaining
    couplings: list[sparse.csr_array | None] = []
    for position, (_, through) in enumerate(eliminated):
        later = [_by_effect(through[t], groups[t].shape[1]) for t in order[position + 1 :]]
        couplings.append(sparse.hstack(later, format="csr") if later else None)
    edges = couplings.copy()
    if edges and (last := edges[-1]) is not None:
        entries = sizes[eliminated[-1][0]] * last.shape[1]
        edges[-1] = None if entries <= _SMALL_COUPLING or _is_well_filled(last, entries) else last
    ordering = Ordering(tuple(order), tuple(groups[g] for g in order), tuple(edges), tuple(couplings))
    if ordering.n_dense <= _WORTH_DISSECTING * small_remainder or not _may_be_sparse(ordering):
        return ordering
    # The remainder's levels are linked by the rows, and by the levels eliminated.
    sources: list[Any] = [{t: groups[t].incidence() for t in remaining}]
    sources += [through for _, through in eliminated]
    cliques = [sparse.hstack([source[t] for t in remaining], format="csr") for source in sources]
    cliques = [clique for clique in cliques if np.diff(clique.indptr).max() > 1] or cliques
    dimensions = np.concatenate([np.full(*groups[t].shape) for t in remaining])
    return replace(ordering, dissection=dissect(sparse.vstack(cliques, format="csr"), dimensions))


def split_ordering(groups: Sequence[GroupLevels], private: int | None) -> Ordering:
    """For one of several devices. Only the private group is eliminated, whatever the device's rows link."""
    if private is None:
        return Ordering(tuple(range(len(groups))), tuple(groups), ())
    order = private, *(index for index in range(len(groups)) if index != private)
    ordered = tuple(groups[index] for index in order)
    later = [_by_effect(_links(groups[private], group), group.shape[1]) for group in ordered[1:]]
    edges = (sparse.hstack(later, format="csr") if later else None,)
    return Ordering(order, ordered, edges, edges, n_private=prod(groups[private].shape))


def count_pairs(edges: sparse.csr_array) -> int:
    degrees = np.diff(edges.indptr).astype(np.int64)
    return int(degrees @ (degrees + 1)) // 2


def _is_well_filled(coupling: sparse.csr_array, entries: int) -> bool:
    return entries * (coupling.shape[1] + 30) < _FLOPS_PER_PAIR * count_pairs(coupling)


def _may_be_sparse(ordering: Ordering) -> bool:
    return (
        ordering.leading_slots == ordering.n_slots
        and all(edges is not None for edges in ordering.edges)
        and all(group.prior is INDEPENDENT for group in ordering.remainder)
    )


def _one_level_a_row(levels: np.ndarray) -> bool:
    return len(levels) == 1 or bool(np.all((levels < 0) | (levels == levels.max(0))))


def _links(group: GroupLevels, other: GroupLevels) -> sparse.csr_array:
    """Which of the other's levels share a row with each level of a group that has one level a row."""
    level, (n_levels, _), (n_other, _) = group.levels.max(0), group.shape, other.shape
    shift = max(n_other - 1, 1).bit_length()
    pairs = np.sort(((level.astype(np.int64) << shift) + other.levels)[(level >= 0) & (other.levels >= 0)])
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    starts = np.searchsorted(pairs, np.arange(n_levels + 1, dtype=np.int64) << shift).astype(np.int32)
    linked = (pairs & ((1 << shift) - 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(pairs), dtype=bool), linked, starts), (n_levels, n_other))


def _by_effect(links: sparse.csr_array, dimensions: int) -> sparse.csr_array:
    """Widen each linked level to its effects."""
    links = links if links.has_sorted_indices else links.sorted_indices()
    if dimensions == 1:
        return links
    effects = (links.indices[:, None] * dimensions + np.arange(dimensions, dtype=np.int32)).ravel()
    shape = (links.shape[0], links.shape[1] * dimensions)
    marks = np.ones(len(effects), dtype=bool)
    return sparse.csr_array((marks, effects, links.indptr * dimensions), shape=shape)
