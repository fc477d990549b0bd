"""Splits a sparse remainder into subdomains, which are linked only through a separator.

Teachers whose pupils seldom change school are the usual case. The subdomains are then eliminated like the
levels of one more group, and only the separator is dense.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxglmm.linalg.tools import bucket

_WIDTHS = (32, 128, 512)  # the effects in a subdomain
_WORTHWHILE = 0.25  # of the operations of a dense inverse
_SAMPLE = 32  # levels, whose links show whether a search is worth its time
_MOST_NEIGHBOURS, _MOST_LINKS = 128, 1e8


class Dissection(NamedTuple):
    shape: tuple[int, int]  # (subdomains, effects in each), with padding
    n_separator: int
    places: np.ndarray  # of the remainder's effects: subdomain by subdomain, then the separator

    @property
    def operations(self) -> int:
        subdomains, width = self.shape
        return 2 * subdomains * width * (width + self.n_separator) ** 2 + self.n_separator**3


def dissect(cliques: sparse.csr_array, sizes: np.ndarray) -> Dissection | None:
    """Each row of `cliques` links some levels, and a level has `sizes` effects. None if little is gained."""
    total = int(sizes.sum())
    widths = [width for width in _WIDTHS if sizes.max() <= width <= total // 8]
    if not widths or np.sum(np.diff(cliques.indptr) ** 2.0) > _MOST_LINKS:
        return None
    sample = (cliques[:, :: max(len(sizes) // _SAMPLE, 1)].T @ cliques).tocsr()
    if np.median(np.diff(sample.indptr)) > _MOST_NEIGHBOURS:
        return None
    subdomains = _Subdomains((cliques.T @ cliques).tocsr(), sizes)
    best = min((subdomains.grown_to(width) for width in widths), key=lambda candidate: candidate.operations)
    return best if best.operations < _WORTHWHILE * total**3 else None


class _Subdomains:
    """A union-find over the levels. All start in the separator; those with fewest links leave first."""

    def __init__(self, links: sparse.csr_array, sizes: np.ndarray) -> None:
        self._links, self._sizes = links, sizes
        self._separator: list[int] = np.argsort(np.diff(links.indptr), kind="stable").tolist()
        self._parent: dict[int, int] = {}
        self._effects: dict[int, int] = {}  # in each subdomain, by its root

    def grown_to(self, width: int) -> Dissection:
        self._separator = [level for level in self._separator if not self._settle(level, width)]
        starts, end = {}, 0
        for root, size in sorted(self._effects.items(), key=lambda pair: pair[1]):
            if end % width + size > width:  # small subdomains share a block, but none straddles two
                end += -end % width
            starts[root], end = end, end + size
        # Both counts are rounded up generously, so that like designs share compiled kernels.
        shape = bucket(-(-max(end, int(1.25 * self._sizes.sum())) // width)), width
        first, starts[-1] = np.empty(len(self._sizes), dtype=np.int32), shape[0] * width
        for level, size in enumerate(self._sizes.tolist()):
            root = self._root(level) if level in self._parent else -1
            first[level], starts[root] = starts[root], starts[root] + size
        within = np.arange(self._sizes.sum()) - np.repeat(np.cumsum(self._sizes) - self._sizes, self._sizes)
        separator = max(starts[-1] - shape[0] * width, _WIDTHS[0])
        n_separator = min(1 << (separator - 1).bit_length(), bucket(separator, minimum=1024))
        return Dissection(shape, n_separator, (np.repeat(first, self._sizes) + within).astype(np.int32))

    def _settle(self, level: int, width: int) -> bool:
        """Join a level to the subdomains that it touches, unless they would grow too large."""
        neighbours = self._links.indices[self._links.indptr[level] : self._links.indptr[level + 1]]
        touched = {self._root(other) for other in neighbours.tolist() if other in self._parent}
        size = int(self._sizes[level]) + sum(self._effects[root] for root in touched)
        if size > width:
            return False
        for root in touched:
            self._parent[root] = level
            del self._effects[root]
        self._parent[level], self._effects[level] = level, size
        return True

    def _root(self, level: int) -> int:
        parent = self._parent
        while parent[level] != level:
            parent[level] = parent[parent[level]]
            level = parent[level]
        return level
