"""From an ordering to the index arrays of the direct solver. NumPy, once for a model."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from jaxglmm.linalg.direct.couplings import FullCoupling, NoCoupling, SparseCoupling
from jaxglmm.linalg.direct.entries import EntryLayout
from jaxglmm.linalg.direct.ordering import Ordering
from jaxglmm.linalg.direct.solver import DirectSolver
from jaxglmm.linalg.levels import first_effects, slots
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.prior import Precision, Prior
from jaxglmm.linalg.system import System
from jaxglmm.linalg.tools import bucket

_CHUNK = 1 << 15


def direct_system(ordering: Ordering) -> System:
    return System(*direct_parts(ordering))


def direct_parts(ordering: Ordering) -> tuple[Operator, Prior, DirectSolver]:
    effects: Any
    groups, (effects, present) = ordering.groups, slots(ordering.groups)
    precisions = [group.prior.precision(group.shape[0]) for group in groups]
    logdet = sum(group.shape[1] * part.logdet for group, part in zip(groups, precisions, strict=True))
    diagonals = [None if part.matrix is None else part.matrix.diagonal() for part in precisions]
    # A dissection's stage takes that of the remainder's first group, whose levels are then independent.
    by_stage = tuple(diagonals[: len(ordering.stages)])
    prior: tuple[Any, ...] = (*_remainder_prior(ordering, precisions), np.float64(logdet), by_stage)
    return (
        Operator(tuple(group.shape for group in groups), effects, ordering.n_private),
        Prior(tuple(part.factors for part in precisions)),
        DirectSolver(_entry_layout(ordering, effects, present), *prior),
    )


def _entry_layout(ordering: Ordering, effects: np.ndarray, present: np.ndarray) -> EntryLayout:
    layout = _Locator(ordering)
    placed = layout.place(effects)
    leading = ordering.leading_slots
    entries = np.full((leading, *effects.shape), layout.spare, dtype=layout.dtype)
    for first in range(leading):
        for second in range(first, len(effects)):
            both = present[first] & present[second]
            one, other = placed[first][both], placed[second][both]
            entries[first, second][both] = layout.locate(np.minimum(one, other), np.maximum(one, other))
            if second < leading:
                entries[second, first] = entries[first, second]
    dense = NoCoupling() if ordering.is_incomplete else FullCoupling(ordering.n_dense)
    couplings = tuple(
        dense if edges is None else _sparse_coupling(stage, edges, ordering.partners(stage), layout)
        for stage, edges in enumerate(layout.edges)
    )
    blocks = () if ordering.is_incomplete else _remainder_blocks(ordering, layout)
    arrays: tuple[Any, ...] = (entries, blocks, layout.places)
    return EntryLayout(layout.stages, ordering.n_dense, couplings, *arrays)


class _Locator:
    """Where each entry of H lies in the flat vector. It counts effects in the factor's order."""

    def __init__(self, ordering: Ordering) -> None:
        self.stages = tuple(shape for shape, _ in ordering.stages)
        self.first_effects = np.cumsum([0, *map(prod, self.stages)]).tolist()
        self.n_dense, self.is_incomplete = ordering.n_dense, ordering.is_incomplete
        self.room = ordering.room
        self.places = None
        if ordering.dissection:
            start = self.first_effects[len(ordering.edges)]
            self.places = np.r_[np.arange(start, dtype=np.int32), start + ordering.dissection.places]
        self.edges = [self._place_edges(stage, edges) for stage, (_, edges) in enumerate(ordering.stages)]
        self.first_entries = [0]
        self.edge_numbers: list[sparse.csr_array | None] = []
        for (levels, k), edges in zip(self.stages, self.edges, strict=True):
            stored = levels * self.n_dense if edges is None else self.padded_edges(edges)
            self.first_entries.append(self.first_entries[-1] + (levels * k + stored) * k)
            if edges is not None:
                edges = sparse.csr_array((np.arange(edges.nnz), edges.indices, edges.indptr), edges.shape)
            self.edge_numbers.append(edges)
        self.spare = self.first_entries[-1] + self.n_dense**2
        self.dtype = np.int32 if self.spare < 2**31 else np.int64

    def padded_edges(self, edges: sparse.csr_array) -> int:
        return bucket(max(edges.nnz, self.room.edges), minimum=1024)

    def place(self, effects: np.ndarray) -> np.ndarray:
        return effects if self.places is None else self.places[effects]

    def locate(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The entries (low, high) of H, for low <= high."""
        dense_start = self.first_effects[-1]
        found = (low - dense_start).astype(self.dtype, copy=False) * self.n_dense
        found += high
        found += self.first_entries[-1] - dense_start
        if len(low) and low.min() < dense_start:
            for stage in range(len(self.edge_numbers)):
                inside = (low >= self.first_effects[stage]) & (low < self.first_effects[stage + 1])
                if inside.any():
                    found[inside] = self.first_entries[stage] + self._within(stage, low[inside], high[inside])
        return found

    def _place_edges(self, stage: int, edges: sparse.csr_array | None) -> sparse.csr_array | None:
        if edges is None or self.places is None:
            return edges
        start = self.first_effects[stage + 1]
        placed = (edges.data, self.place(edges.indices + start) - start, edges.indptr)
        shape = edges.shape[0], self.first_effects[-1] + self.n_dense - start
        return sparse.csr_array(placed, shape).sorted_indices()

    def _within(self, stage: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        (levels, k), numbers = self.stages[stage], self.edge_numbers[stage]
        inner = (low - self.first_effects[stage]).astype(np.int64)
        later = high - self.first_effects[stage + 1]
        found = inner * k + later % k
        if numbers is None and self.is_incomplete:
            is_same_level = inner // k == later // k + levels
            return np.where(is_same_level, found, self.spare - self.first_entries[stage])
        coupled = later >= 0
        if coupled.any():
            inner, later = inner[coupled], later[coupled]
            if numbers is None:
                place = inner * self.n_dense + later
            else:
                place = numbers[inner // k, later] * k + inner % k
            found[coupled] = levels * k * k + place
        return found


def _remainder_blocks(ordering: Ordering, layout: _Locator) -> tuple[np.ndarray, ...]:
    blocks, starts = [], first_effects(ordering.groups)[len(ordering.edges) :]
    for group, start in zip(ordering.remainder, starts, strict=True):
        placed = layout.place(start + np.arange(prod(group.shape), dtype=np.int32).reshape(group.shape))
        low = np.minimum(placed[:, :, None], placed[:, None])
        high = np.maximum(placed[:, :, None], placed[:, None])
        blocks.append(layout.locate(low.ravel(), high.ravel()).reshape(low.shape))
    return tuple(blocks)


def _sparse_coupling(
    stage: int, edges: sparse.csr_array, partners: np.ndarray, layout: _Locator
) -> SparseCoupling:
    level = np.repeat(np.arange(edges.shape[0], dtype=np.int32), np.diff(edges.indptr))
    later_start = layout.first_entries[stage + 1]
    n_pairs = int(partners.sum(dtype=np.int64))
    by_effect = np.arange(edges.nnz, dtype=np.int32)
    if not layout.is_incomplete:  # which has few later entries
        by_effect = _visiting_order(edges, n_pairs // max(layout.spare - later_start, 1))
    partners = partners[by_effect].astype(np.int32)
    effects = (edges.indices + layout.first_effects[stage + 1]).astype(np.int32)
    ends = np.cumsum(partners, dtype=np.int64)
    n_pairs = max(n_pairs, layout.room.pairs)
    chunks = bucket(-(-n_pairs // _CHUNK))
    length = bucket(n_pairs, minimum=4096) if chunks == 1 else _CHUNK
    first, second = np.zeros((2, chunks * length), dtype=np.int32)
    entry = np.full(chunks * length, layout.spare - later_start, dtype=layout.dtype)
    for batch in np.array_split(np.arange(edges.nnz), min(chunks, max(edges.nnz, 1))):  # to stay in cache
        edge, counts, starts = by_effect[batch], partners[batch], ends[batch] - partners[batch]
        span = slice(starts[0], ends[batch[-1]]) if len(batch) else slice(0, 0)
        first[span] = np.repeat(edge, counts)
        second[span] = np.arange(span.start, span.stop) - np.repeat(starts - edge, counts)
        entry[span] = layout.locate(np.repeat(effects[edge], counts), effects[second[span]]) - later_start
    pairs: Any = tuple(indices.reshape(chunks, length) for indices in (first, second, entry))
    size = layout.padded_edges(edges)
    return SparseCoupling(_pad(level, size), _pad(edges.indices.astype(np.int32), size), pairs)


def _visiting_order(edges: sparse.csr_array, pairs_an_entry: int) -> np.ndarray:
    """By effect, so that pairs fill one later row at a time; in bands of levels, which stay in cache."""
    bands = max(min(edges.nnz // _CHUNK, pairs_an_entry), 1)
    keys = np.array_split(edges.indices.astype(np.min_scalar_type(edges.shape[1])), bands)
    starts = np.cumsum([0, *map(len, keys[:-1])])
    orders = [start + np.argsort(band, kind="stable") for start, band in zip(starts, keys, strict=True)]
    return np.concatenate(orders).astype(np.int32)


def _pad(indices: np.ndarray, size: int) -> Any:
    return np.pad(indices, (0, size - len(indices)))


def _remainder_prior(ordering: Ordering, precisions: Sequence[Precision]) -> tuple[Any, Any]:
    """The precision and root of a `DirectSolver`."""
    pairs = list(zip(ordering.groups, precisions, strict=True))[len(ordering.edges) :]

    def by_effect(matrices: Sequence[Any]) -> np.ndarray:
        blocks = (
            np.eye(prod(group.shape))
            if matrix is None
            else np.kron(matrix.toarray() if sparse.issparse(matrix) else matrix, np.eye(group.shape[1]))
            for (group, _), matrix in zip(pairs, matrices, strict=True)
        )
        return block_diag(*blocks)

    if ordering.is_incomplete or not any(precision.factors for _, precision in pairs):
        return None, None
    matrices, roots = zip(*((precision.matrix, precision.root) for _, precision in pairs), strict=True)
    return by_effect(matrices), None if all(root is None for root in roots) else by_effect(roots)
