"""The relationship matrix K of a pedigree, never formed.

An animal's effect is the mean of its parents' plus a Mendelian term of its own. With B the halves of the
parents and F those terms' variances, K = T F T' for T = (I - B)^-1, and K^-1 = (I - B)' F^-1 (I - B).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxglmm.linalg.prior import LevelPrior, Precision
from jaxglmm.linalg.tools import add_at, pytree, short_sum, take

UNKNOWN = -1

_AT_ONCE = 1 << 21  # numbers
_SAMPLE = 16  # pairs, whose ancestors show which way to their relationships is cheaper
_CELLS_AN_ANCESTOR = 10  # what a dense pass does in the time of one sparse entry


def generations_of(parents: np.ndarray, most: int) -> np.ndarray:
    """Each animal's longest line of ancestors; negative if that is endless, or longer than `most`."""
    child, role = np.nonzero(parents != UNKNOWN)
    shape = len(parents), len(parents)
    children = sparse.csr_array((np.ones(len(child), dtype=int), (parents[child, role], child)), shape)
    waiting, generations = np.bincount(child, minlength=len(parents)), np.full(len(parents), -1)
    ready = np.flatnonzero(waiting == 0)
    for generation in range(most):
        if not len(ready):
            break
        generations[ready], born = generation, children[ready]
        np.subtract.at(waiting, born.indices, born.data)
        ready = np.unique(born.indices[waiting[born.indices] == 0])
    return generations


@pytree
class _InverseProduct:
    """K^-1 inside a kernel."""

    parents: jax.Array  # (2, levels)
    shares: jax.Array  # (2, levels): a half, or zero for an unknown parent
    precisions: jax.Array  # (levels,), of the Mendelian terms

    def __matmul__(self, columns: jax.Array) -> jax.Array:
        shares = self.shares[:, :, None]
        scaled = self.precisions[:, None] * (columns - short_sum(shares * take(columns, self.parents)))
        return add_at(scaled, self.parents, -shares * scaled)


@dataclass(frozen=True, eq=False)
class Pedigree(LevelPrior):
    """Make one with `of`."""

    links_levels, can_be_split, entries_a_level = True, False, 5.0

    parents: np.ndarray  # (animals, 2): their places, or UNKNOWN
    generations: np.ndarray
    inbreeding: np.ndarray = field(repr=False)

    @staticmethod
    def of(parents: np.ndarray, generations: np.ndarray) -> "Pedigree":
        """An animal's inbreeding is half its parents' relationship, which needs only earlier animals'."""
        pedigree = Pedigree(parents, generations, np.zeros(len(parents)))
        for animals, _ in pedigree._by_generation:
            animals = animals[(parents[animals] != UNKNOWN).all(1)]
            pedigree.inbreeding[animals] = 0.5 * pedigree._relationships(*parents[animals].T)
        return pedigree

    def __len__(self) -> int:
        return len(self.parents)

    def __reduce__(self) -> tuple:
        return Pedigree, (self.parents, self.generations, self.inbreeding)

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = np.broadcast_arrays(first, second)
        entries, differ = 1 + self.inbreeding[first], first != second
        entries[differ] = self._relationships(first[differ], second[differ])
        return entries

    @property
    def variance(self) -> float:
        return 1 + float(self.inbreeding.mean())

    @property
    def mendelian_variances(self) -> np.ndarray:
        return 1 - 0.25 * np.where(self.parents == UNKNOWN, 0.0, 1 + self.inbreeding[self.parents]).sum(1)

    def precision(self, size: int) -> Precision:
        padding = 0, size - len(self)
        parents = np.pad(self.parents.T, ((0, 0), padding), constant_values=UNKNOWN)
        precisions = np.pad(1 / self.mendelian_variances, padding, constant_values=1.0)
        halves = sparse.block_diag([self._halves, sparse.csr_array(padding[1:] * 2)])
        departures, shares = sparse.eye_array(size) - halves, 0.5 * (parents != UNKNOWN)
        arrays: tuple[Any, ...] = np.maximum(parents, 0).astype(np.int32), shares, precisions
        matrix = departures.T @ sparse.diags_array(precisions) @ departures
        return Precision(matrix, float(np.log(precisions).sum()), (_InverseProduct(*arrays),))

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._inherit(self.mendelian_variances[:, None] * self._ascend(columns))

    def draw(self, noise: np.ndarray) -> np.ndarray:
        return self._inherit(np.sqrt(self.mendelian_variances)[:, None] * noise)

    def saved(self) -> dict[str, Any]:
        return {"parents": self.parents}

    def neighbours_together(self) -> np.ndarray:
        """Full sibs together, within the half sibs of whichever parent has the larger families."""
        counts = [len(np.unique(role)) for role in self.parents.T]
        return np.lexsort(self.parents.T[np.argsort(counts, kind="stable")[::-1]])

    @cached_property
    def _halves(self) -> sparse.csr_array:
        child, role = np.nonzero(self.parents != UNKNOWN)
        places = child.astype(np.int32), self.parents[child, role].astype(np.int32)
        return sparse.csr_array((np.full(len(child), 0.5), places), (len(self), len(self)))

    @cached_property
    def _by_generation(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """After the founders: each generation's animals, and their rows of B."""
        order = np.argsort(self.generations, kind="stable")
        generations = np.split(order, np.cumsum(np.bincount(self.generations))[:-1])
        return [(animals, self._halves[animals]) for animals in generations[1:]]

    @cached_property
    def _parents_by_generation(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """The same for B'."""
        parents = [np.unique(halves.indices) for _, halves in self._by_generation]
        pairs = zip(parents, self._by_generation, strict=True)
        return [(chosen, halves[:, chosen].T.tocsr()) for chosen, (_, halves) in pairs]

    def _inherit(self, columns: np.ndarray, last: int | None = None) -> np.ndarray:
        """T times columns, in place, as far as the `last` generation."""
        for animals, halves in self._by_generation[:last]:
            columns[animals] += halves @ columns
        return columns

    def _ascend(self, columns: np.ndarray, last: int | None = None) -> np.ndarray:
        """T' times columns that are zero after the `last` generation."""
        columns = np.array(columns, dtype=float)
        steps = list(zip(self._by_generation, self._parents_by_generation, strict=True))[:last]
        for (animals, _), (parents, halves) in reversed(steps):
            columns[parents] += halves @ columns[animals]
        return columns

    def _relationships(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Through each pair's ancestors; or, if those are too many, through whole columns of K."""
        if not len(first):
            return np.zeros(0)
        pairs, pair_of = np.unique(first.astype(np.int64) * len(self) + second, return_inverse=True)
        first, second = sorted(np.divmod(pairs, len(self)), key=lambda animals: len(np.unique(animals)))
        sample = slice(None, None, max(len(pairs) // _SAMPLE, 1))
        in_sample = self._ancestors(first[sample]).nnz + self._ancestors(second[sample]).nnz
        ancestors = in_sample / len(pairs[sample])
        if _CELLS_AN_ANCESTOR * ancestors * len(pairs) > len(np.unique(first)) * len(self):
            return self._by_columns(first, second)[pair_of]
        found, variances = [], self.mendelian_variances
        for part in np.array_split(np.arange(len(pairs)), -(-int(ancestors * len(pairs)) // _AT_ONCE)):
            found.append(self._ancestors(first[part]).multiply(self._ancestors(second[part])) @ variances)
        return np.concatenate(found)[pair_of]

    def _ancestors(self, animals: np.ndarray) -> sparse.csr_array:
        """These rows of T."""
        distinct, row_of = np.unique(animals, return_inverse=True)
        starts = np.arange(len(distinct) + 1, dtype=np.int32)
        shape = len(distinct), len(self)
        total = latest = sparse.csr_array((np.ones(len(distinct)), distinct.astype(np.int32), starts), shape)
        while (latest := latest @ self._halves).nnz:
            total = total + latest
        return total[row_of]

    def _by_columns(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Colleau's (2002) indirect method."""
        distinct, column_of = np.unique(first, return_inverse=True)
        last, width = int(self.generations[np.r_[first, second]].max()), max(_AT_ONCE // len(self), 8)
        found, variances = np.empty(len(first)), self.mendelian_variances[:, None]
        for start in range(0, len(distinct), width):
            animals = distinct[start : start + width]
            units = np.zeros((len(self), len(animals)))
            units[animals, np.arange(len(animals))] = 1.0
            columns = self._inherit(variances * self._ascend(units, last), last)
            here = (column_of >= start) & (column_of < start + width)
            found[here] = columns[second[here], column_of[here] - start]
        return found
