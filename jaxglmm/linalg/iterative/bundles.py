"""A sparse coupling laid out for many products.

A scatter runs on one core, and takes three times as long as a gather. So the edges that add to one place
are gathered in bundles of equal width, and only each bundle's sum is scattered.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxglmm.linalg.tools import add_at, bucket, pytree, short_sum, take

_WIDTHS = (16, 8), (5, 4), (2, 2), (0, 1)  # by the mean number of edges at a place


def bundle_room(histograms: Sequence[np.ndarray]) -> tuple[int, int]:
    """A width and a count that serve each device, from how many of its places have each number of edges."""
    edges = sum(counts @ np.arange(len(counts)) for counts in histograms)
    places = sum(counts[1:].sum() for counts in histograms)
    width = next(width for least, width in _WIDTHS if edges >= least * places)
    return width, bucket(max(int(counts @ -(-np.arange(len(counts)) // width)) for counts in histograms), 256)


@pytree
class Bundles:
    edges: jax.Array  # (width, bundles); one past the last edge for padding
    sources: jax.Array  # (width, bundles)
    targets: jax.Array  # (bundles,)

    @staticmethod
    def of(by_target: sparse.csr_array, padding: int, room: tuple[int, int] | None) -> "Bundles":
        """From a matrix of targets by sources, which holds the edges' numbers."""
        degrees = np.diff(by_target.indptr)
        width, size = room or bundle_room([np.bincount(degrees)])
        counts = -(-degrees // width)
        firsts = width * (np.cumsum(counts) - counts)
        places = np.arange(by_target.nnz) + np.repeat(firsts - by_target.indptr[:-1], degrees)
        edges = np.full(size * width, padding, dtype=np.int32)
        sources = np.zeros(size * width, dtype=np.int32)
        edges[places], sources[places] = by_target.data, by_target.indices
        targets = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        by_width = [np.ascontiguousarray(array.reshape(size, width).T) for array in (edges, sources)]
        arrays: list[Any] = [*by_width, np.pad(targets, (0, size - len(targets)))]
        return Bundles(*arrays)


@pytree
class BundledCoupling:
    """The two products of a `SparseCoupling`, for multipliers that it has laid out."""

    by_level: Bundles
    by_effect: Bundles

    @staticmethod
    def of(
        edges: sparse.csr_array, padding: int, room: Sequence[tuple[int, int] | None]
    ) -> "BundledCoupling":
        places = np.arange(edges.nnz, dtype=np.int32)
        numbers = sparse.csr_array((places, edges.indices, edges.indptr), edges.shape)
        by_level = Bundles.of(numbers, padding, room[0])
        return BundledCoupling(by_level, Bundles.of(numbers.T.tocsr(), padding, room[1]))

    def lay_out(self, multipliers: jax.Array) -> tuple[jax.Array, jax.Array]:
        padded = jnp.pad(multipliers, ((0, 1), (0, 0)))
        return take(padded, self.by_level.edges), take(padded, self.by_effect.edges)

    def times(self, multipliers: tuple[jax.Array, jax.Array], later: jax.Array, levels: int) -> jax.Array:
        sums = short_sum(multipliers[0][..., None] * take(later, self.by_level.sources)[:, :, None])
        return add_at(jnp.zeros((levels, *sums.shape[1:])), self.by_level.targets, sums)

    def subtract_transposed(
        self, multipliers: tuple[jax.Array, jax.Array], stage: jax.Array, later: jax.Array
    ) -> jax.Array:
        sums = short_sum(short_sum(multipliers[1][..., None] * take(stage, self.by_effect.sources)), 1)
        return add_at(later, self.by_effect.targets, -sums)
