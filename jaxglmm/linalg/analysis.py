"""From an ordering to the index arrays of a Pattern. NumPy, once for a model."""

from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from jaxglmm.linalg.couplings import FullCoupling, SparseCoupling
from jaxglmm.linalg.ordering import Ordering, count_pairs
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import bucket

_CHUNK = 1 << 15


def analyse(ordering: Ordering) -> Pattern:
    layout = _Layout(ordering)
    effects, present = _slots(ordering, layout)
    leading = ordering.leading_slots
    entries = np.full((leading, *effects.shape), layout.spare, dtype=layout.dtype)
    for first in range(leading):
        for second in range(first, len(effects)):
            both = present[first] & present[second]
            one, other = effects[first][both], effects[second][both]
            entries[first, second][both] = layout.locate(np.minimum(one, other), np.maximum(one, other))
            if second < leading:
                entries[second, first] = entries[first, second]
    couplings = tuple(
        FullCoupling(ordering.n_dense) if edges is None else _sparse_coupling(stage, edges, layout)
        for stage, edges in enumerate(ordering.edges)
    )
    arrays: tuple[Any, ...] = (effects, entries, _remainder_prior(ordering))
    return Pattern(tuple(group.shape for group in ordering.groups), couplings, *arrays)


class _Layout:
    """Where each entry of H lies in the flat vector."""

    def __init__(self, ordering: Ordering) -> None:
        self.shapes = [group.shape for group in ordering.groups]
        self.first_effects = np.cumsum([0, *map(prod, self.shapes)]).tolist()
        self.n_dense = ordering.n_dense
        self.first_entries = [0]
        self.edge_numbers: list[sparse.csr_array | None] = []
        for (levels, k), edges in zip(self.shapes, ordering.edges, strict=False):
            stored = levels * self.n_dense if edges is None else _padded_edges(edges)
            self.first_entries.append(self.first_entries[-1] + (levels * k + stored) * k)
            if edges is not None:
                edges = sparse.csr_array((np.arange(edges.nnz), edges.indices, edges.indptr), edges.shape)
            self.edge_numbers.append(edges)
        self.spare = self.first_entries[-1] + self.n_dense**2
        self.dtype = np.int32 if self.spare < 2**31 else np.int64

    def locate(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The entries (low, high) of H, for low <= high."""
        dense_start = self.first_effects[len(self.edge_numbers)]
        found = (low - dense_start).astype(self.dtype, copy=False) * self.n_dense
        found += high
        found += self.first_entries[-1] - dense_start
        if len(low) and low.min() < dense_start:
            for stage in range(len(self.edge_numbers)):
                inside = (low >= self.first_effects[stage]) & (low < self.first_effects[stage + 1])
                if inside.any():
                    found[inside] = self.first_entries[stage] + self._within(stage, low[inside], high[inside])
        return found

    def _within(self, stage: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        (levels, k), numbers = self.shapes[stage], self.edge_numbers[stage]
        own = (low - self.first_effects[stage]).astype(np.int64)
        later = high - self.first_effects[stage + 1]
        found = own * k + later % k
        coupled = later >= 0
        if coupled.any():
            own, later = own[coupled], later[coupled]
            place = own * self.n_dense + later if numbers is None else numbers[own // k, later] * k + own % k
            found[coupled] = levels * k * k + place
        return found


def _slots(ordering: Ordering, layout: _Layout) -> tuple[np.ndarray, np.ndarray]:
    effects, present = [], []
    for group, start in zip(ordering.groups, layout.first_effects, strict=False):
        k = group.shape[1]
        for member in group.levels:
            effects += [start + np.maximum(member, 0) * k + dimension for dimension in range(k)]
            present += [member >= 0] * k
    return np.array(effects, dtype=np.int32), np.array(present)


def _padded_edges(edges: sparse.csr_array) -> int:
    return bucket(edges.nnz, minimum=1024)


def _sparse_coupling(stage: int, edges: sparse.csr_array, layout: _Layout) -> SparseCoupling:
    level = np.repeat(np.arange(edges.shape[0], dtype=np.int32), np.diff(edges.indptr))
    # Taken in the order of their first effect, the pairs fill one row of the remainder at a time.
    by_effect = np.argsort(edges.indices.astype(np.min_scalar_type(edges.shape[1])), kind="stable").astype(
        np.int32
    )
    partners = (edges.indptr[1:][level] - np.arange(edges.nnz))[by_effect].astype(np.int32)
    effects = (edges.indices + layout.first_effects[stage + 1]).astype(np.int32)
    ends, later_start = np.cumsum(partners, dtype=np.int64), layout.first_entries[stage + 1]
    chunks = bucket(-(-count_pairs(edges) // _CHUNK))
    length = bucket(count_pairs(edges), minimum=4096) if chunks == 1 else _CHUNK
    first, second = np.zeros((2, chunks * length), dtype=np.int32)
    entry = np.full(chunks * length, layout.spare - later_start, dtype=layout.dtype)
    for batch in np.array_split(np.arange(edges.nnz), min(chunks, max(edges.nnz, 1))):  # to stay in cache
        own, counts, starts = by_effect[batch], partners[batch], ends[batch] - partners[batch]
        span = slice(starts[0], ends[batch[-1]]) if len(batch) else slice(0, 0)
        first[span] = np.repeat(own, counts)
        second[span] = np.arange(span.start, span.stop) - np.repeat(starts - own, counts)
        entry[span] = layout.locate(np.repeat(effects[own], counts), effects[second[span]]) - later_start
    pairs: Any = tuple(indices.reshape(chunks, length) for indices in (first, second, entry))
    size = _padded_edges(edges)
    return SparseCoupling(_pad(level, size), _pad(edges.indices.astype(np.int32), size), pairs)


def _pad(indices: np.ndarray, size: int) -> Any:
    return np.pad(indices, (0, size - len(indices)))


def _remainder_prior(ordering: Ordering) -> np.ndarray | None:
    remainder = ordering.groups[len(ordering.edges) :]
    if all(group.precision is None for group in remainder):
        return None
    prior, start = np.eye(ordering.n_dense), 0
    for group in remainder:
        if group.precision is not None:
            own = slice(start, start + len(group.precision) * group.shape[1])
            prior[own, own] = np.kron(group.precision, np.eye(group.shape[1]))
        start += prod(group.shape)
    return prior
