"""The distribution of y that one row's likelihood implies, by summing or integrating it over y.

A family does not say whether it is of counts, where it ends or where it has atoms. So each way to read it
is offered, and the likelihood is taken for sound if one of them has a total of one.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row

LogLikelihood = Callable[[np.ndarray], np.ndarray]

_SUMMED = 512  # whole numbers on each side of 0. Further ones are integrated
_MOST_COUNT = 1e12  # beyond it, differences of log-gammas are noise
_STEPS = 4.0 ** np.arange(-24, 21)  # from a place where the mass may lie
_EXTREMES = 10.0 ** np.r_[-280:-15:5, 13:101:3]
_WAY, _BOOLE, _SIMPSON = (
    np.linspace(0, 1, 5),
    np.array([7, 32, 12, 32, 7]) / 90,
    np.array([1, 0, 4, 0, 1]) / 6,
)
_HALVINGS, _MOST_CELLS = 60, 2000
_MOST_VECTORS = 30_000


class Masses(NamedTuple):
    """Pieces of a distribution. Each has five nodes, in order, and a mass at each."""

    nodes: np.ndarray
    masses: np.ndarray
    is_discrete: bool = False

    @property
    def total(self) -> float:
        return float(self.masses.sum())

    @property
    def is_cut_short(self) -> bool:
        """Whether mass lies where floats end: at a pole, or far out. Some is then lost."""
        sizes, widths = np.abs(self.nodes).max(1), np.ptp(self.nodes, axis=1)
        at_pole = (widths > 0) & ((widths < 1e-12 * sizes) | (sizes < 1e-250))
        is_far = sizes > (_MOST_COUNT / 100 if self.is_discrete else 1e90)
        return bool(self.masses[at_pole | is_far].sum() > 1e-4)

    def cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """Outcomes y in the body of the distribution, and P(Y <= y)."""
        first, last = self.nodes[:, 0], self.nodes[:, -1]
        order = np.lexsort((first, last))
        ends, sums = last[order], self.masses.sum(1)[order].cumsum() / self.total
        is_kept = np.append(ends[1:] > ends[:-1], True) & (self.masses.sum(1)[order] > 1e-9)
        if self.is_discrete:  # an integral over large counts holds all of each only halfway to the next
            is_kept &= (np.abs(ends) <= _SUMMED) | (ends % 1 == 0.5)
        return (np.floor(ends) if self.is_discrete else ends)[is_kept], sums[is_kept]


def over_outcomes(family: Family, row: FamilyRows, with_support: bool = True) -> LogLikelihood:
    """One row's log-likelihood as a function of y. It is -inf wherever it is not finite."""
    sizes = [p.shape[0] for p in family.parameters if p.kind == "ordered" and family.outcome == "ordinal"]

    def loglik(y: np.ndarray) -> np.ndarray:
        rows = row.take(np.zeros(y.size, dtype=int))._replace(y=y.ravel())
        is_valid = (rows.y >= 0) & (rows.y <= sizes[0]) if sizes else np.isfinite(rows.y)
        if with_support:
            is_valid &= family.supports(rows.y, {n: v for n, v in rows.values.items() if n in family.columns})
        found = np.full(y.size, -np.inf)
        if is_valid.any():
            found[is_valid] = derivatives_by_row(family, 0, rows.take(is_valid))[0]
        return np.where(np.isfinite(found), found, -np.inf).reshape(y.shape)

    return loglik


def readings(family: Family, row: FamilyRows, outcomes: np.ndarray) -> Iterator[Masses]:
    """The plainest first. `outcomes` are known to be possible."""
    loglik = over_outcomes(family, row)
    limits = [value[0] for name, value in row.values.items() if name in family.columns]
    marks = np.unique([0.0, 1.0, *filter(np.isfinite, limits), outcomes.min(), outcomes.max()])
    lows = [-np.inf, *marks[marks <= outcomes.min()]]
    highs = [np.inf, *marks[marks >= outcomes.max()][::-1]]
    ranges = [(low, high) for high, low in product(highs, lows) if low < high]
    if (outcomes % 1 == 0).all():
        counts = _counts(loglik, row.y[0])
        yield from (_within(counts, low, high) for low, high in ranges)
    if family.outcome == "number":
        density = _integrated(loglik, _edges(loglik, marks), 1e-12)
        atoms = _atoms(loglik, marks)
        for (low, high), size in product(ranges, range(3)):
            nodes, masses, _ = _within(density, low, high)
            for chosen in map(list, combinations(np.flatnonzero(np.isin(marks, (low, high, 0))), size)):
                yield Masses(
                    np.vstack([nodes, atoms.nodes[chosen]]), np.vstack([masses, atoms.masses[chosen]])
                )


def totals_of_vectors(family: Family, row: FamilyRows, counts: np.ndarray) -> list[float]:
    """Over the vectors of counts up to a limit, then over those in the range of `counts`, which are possible.

    Empty if the limit leaves mass out.
    """
    size = row.y.shape[1]
    side = min(int(_MOST_VECTORS ** (1 / size)), _SUMMED)
    if counts.max() >= side - 1:
        return []
    y = np.indices([side] * size, dtype=float).reshape(size, -1).T
    rows = row.take(np.zeros(len(y), dtype=int))._replace(y=y)
    is_valid = family.supports(y, {n: v for n, v in rows.values.items() if n in family.columns}).all(1)
    if not is_valid.any():
        return []
    y, logliks = y[is_valid], derivatives_by_row(family, 0, rows.take(is_valid))[0]
    masses = _heights(np.where(np.isfinite(logliks), logliks, -np.inf))
    if masses[y.max(1) == side - 1].sum() > 1e-6 * masses.sum():
        return []
    return [masses.sum(), masses[((y >= counts.min(0)) & (y <= counts.max(0))).all(1)].sum()]


def _within(whole: Masses, low: float, high: float) -> Masses:
    is_kept = (whole.nodes[:, 0] >= low) & (whole.nodes[:, -1] <= high)
    return Masses(whole.nodes[is_kept], whole.masses[is_kept], whole.is_discrete)


def _atoms(loglik: LogLikelihood, places: np.ndarray) -> Masses:
    return Masses(places[:, None] + 0 * _WAY, _heights(loglik(places))[:, None] * _BOOLE)


def _heights(logliks: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logliks, 680.0))


def _counts(loglik: LogLikelihood, likely: float) -> Masses:
    def rounded(y: np.ndarray) -> np.ndarray:
        return loglik(np.rint(y))

    edges = np.floor(np.abs(_edges(rounded, np.array([0.0, likely])))) + 0.5
    edges = np.unique(np.clip(edges, _SUMMED + 0.5, _MOST_COUNT))
    parts = [_integrated(rounded, side, np.inf) for side in (-edges[::-1], edges)]
    parts.append(_atoms(loglik, np.arange(-_SUMMED, _SUMMED + 1.0)))
    return Masses(np.vstack([part.nodes for part in parts]), np.vstack([part.masses for part in parts]), True)


def _edges(loglik: LogLikelihood, marks: np.ndarray) -> np.ndarray:
    """On every scale about the marks and the mode, so that no narrow peak falls between two."""

    def about(centres: np.ndarray) -> np.ndarray:
        steps = np.maximum(np.abs(centres[:, None]), 1.0) * np.r_[0, _STEPS, -_STEPS]
        return np.unique(centres[:, None] + steps)

    edges = about(marks)
    grid = edges[np.abs(edges) < _MOST_COUNT]
    for _ in range(6):
        best = int(np.argmax(loglik(grid)))
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 101)
    return np.unique(np.r_[edges, about(grid[50:51]), _EXTREMES, -_EXTREMES])


def _integrated(loglik: LogLikelihood, edges: np.ndarray, least: float) -> Masses:
    """By Boole's rule, on cells that are halved until Simpson's agrees. The nodes at their ends see jumps.

    A cell with over the `least` mass is made accurate for its size, as moments need.
    """
    low, high, pieces = edges[:-1], edges[1:], []
    for remaining in range(_HALVINGS, -1, -1):
        nodes = np.column_stack([low[:, None] + (high - low)[:, None] * _WAY[:-1], high])
        areas = np.minimum(_heights(loglik(nodes)) * (high - low)[:, None], 1e300)
        mass, error = areas @ _BOOLE, np.abs(areas @ (_BOOLE - _SIMPSON))
        is_rough = (error > 1e-7 + 1e-6 * mass) | ((error > 1e-3 * mass) & (mass > least))
        is_rough &= (high - low > 1e-15 * np.abs(high)) & (remaining > 0) & (is_rough.sum() < _MOST_CELLS)
        pieces.append((nodes[~is_rough], areas[~is_rough] * _BOOLE))
        if not is_rough.any():
            break
        low, middle, high = nodes[is_rough, ::2].T
        low, high = np.r_[low, middle], np.r_[middle, high]
    nodes, masses = map(np.vstack, zip(*pieces, strict=True))
    return Masses(nodes, masses)
