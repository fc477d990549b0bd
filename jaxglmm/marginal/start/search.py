"""Starting values for a user's family, whose likelihood may be flat, periodic or zero nearly everywhere.

Many candidates are scored on a few rows, and the best climb. If a few climbs agree on a plain peak, that is
the start. Otherwise more climb, and from the highest peak each value in turn is scanned for a higher one.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglmm import tolerances
from jaxglmm.families.base import Family
from jaxglmm.families.parameter import Parameter
from jaxglmm.marginal.start.candidates import draw, period_of, quartiles, with_best_slopes
from jaxglmm.marginal.start.kinks import kink_scale, roughly_smoothed
from jaxglmm.marginal.start.sample import blocks_of, logliks, sample_of
from jaxglmm.posterior.conditional import PackedRows
from jaxglmm.posterior.information import given_effects
from jaxglmm.tiers import to_host

_SCORED_ROWS, _SCANNED_ROWS, _CLIMBED_ROWS = 32, 128, 2048
_CANDIDATES, _CURVES_CANDIDATES = 256, 1024
_CLIMBS, _CURVES_CLIMBS = 10, 24  # in doubt
_SCANS, _PEAKS_OF_A_SCAN, _STEPS = 3, 3, 50
_MOST_SLOPES = 20  # with more coefficients, a climb moves eta alike in all rows
_SAME_HEIGHT = 0.01  # loglik: peaks this close to the best may be mirror images of the same curve
_NEAR = 2.0  # loglik: from so near a known peak, a climb would end on it
_FELT = 0.5  # loglik, for a unit of a log or logit: a parameter that matters less is at an end of its range
_MOST_STARTS = 3
_SAMPLES = 5  # each with the rows that the last one's peak left outside the support
_NOT_COVARIATES = {"trials", "censored", "observed"}


class Peak(NamedTuple):
    loglik: float
    point: np.ndarray
    is_plain: bool  # the climb converged, and to no end of a parameter's range


def is_curve(family: Family, columns: Mapping[str, Any]) -> bool:
    """Whether a user's family has parameters and reads a covariate, as a nonlinear mean does."""
    covariates = (columns[name] for name in columns.keys() - _NOT_COVARIATES)
    return bool(family.parameters) and not family.is_builtin and any(np.ptp(each) > 0 for each in covariates)


def searched_starts(
    rows: PackedRows, usual: np.ndarray, given: Collection[str], earlier: np.ndarray | None
) -> list[np.ndarray]:
    """The best coefficients, and any that tie with them. Only the effects can tell a curve from its mirror.

    In `usual`, the user has chosen the blocks that are `given`. An `earlier` fit's save the search.
    """
    if blocks_of(rows).keys() <= {*given} and not len(_impossible(rows, usual)):
        return [usual]
    wanted = np.zeros(0, dtype=int)
    for _ in range(_SAMPLES):
        sample = rows if len(rows.y) <= _CLIMBED_ROWS else sample_of(rows, _CLIMBED_ROWS, wanted)
        peaks = _Search(sample, _constants(rows), usual).peaks(given, earlier)
        if not (peaks and len(outside := _impossible(rows, peaks[0].point))):
            break
        wanted = np.r_[wanted, outside[: _CLIMBED_ROWS // _SAMPLES]]
    return [peak.point for peak in peaks] or [usual]


def _impossible(rows: PackedRows, point: np.ndarray) -> np.ndarray:
    derivatives = given_effects(rows, point, np.zeros(len(rows.y))).derivatives
    return np.flatnonzero(~np.isfinite(to_host(derivatives)).all(0) & (rows.weights > 0))


def _constants(rows: PackedRows) -> dict[str, np.ndarray]:
    """For each block, the changes in the coefficients that add one to it in every row, as columns."""
    blocks, found = blocks_of(rows), {}
    unit = np.eye(max(part.stop for part, _ in blocks.values()))
    for name, (part, design) in blocks.items():
        means = None if design is None else np.average(design, 0, rows.weights)  # its columns are orthonormal
        found[name] = unit[:, part] if means is None else unit[:, part] @ means[:, None]
    return found


def _best(peaks: list[Peak]) -> list[Peak]:
    top = max((peak.loglik for peak in peaks), default=0.0)
    return [peak for peak in peaks if peak.loglik > top - _SAME_HEIGHT]


def _distinct(peaks: list[Peak], first: int) -> list[Peak]:
    """In the parameters, which lie from `first` on. Those that differ in eta alone are turns of a circle."""
    found: list[Peak] = []
    for peak in peaks:
        if not any(np.allclose(peak.point[first:], each.point[first:], 0.1, 0.1) for each in found):
            found.append(peak)
    return found[:_MOST_STARTS]


@dataclass(frozen=True)
class _Search:
    rows: PackedRows
    constants: dict[str, np.ndarray]
    usual: np.ndarray

    def peaks(self, given: Collection[str], earlier: np.ndarray | None) -> list[Peak]:
        if not len(ranked := self.ranked(given)) and not len(ranked := self.ranked(given := ())):
            return []
        search = self
        # A curve with a kink can be climbed as it is, if it has any curvature in eta.
        if not (
            self.is_curve and any(self.derivatives(point)[2][:1, :1].any() for point in ranked[:_CLIMBS])
        ):
            search = replace(self, rows=roughly_smoothed(self.rows, kink_scale(self.rows, ranked[0])))
        if earlier is not None:
            peak = search.climb(earlier)
            if peak.is_plain and peak.loglik > search.derivatives(ranked[0])[0]:
                return [peak]
        peaks = search.highest(ranked, given)
        if peaks and "eta" not in given and (period := period_of(self.rows, ranked[0])):
            (constant,) = self.constants["eta"].T
            sloped = search.climb(with_best_slopes(self.rows, ranked[0], constant, period))
            point = (sloped if sloped.loglik > peaks[0].loglik + tolerances.FAR_HIGHER else peaks[0]).point
            turns = np.round(point @ constant / period)
            return [search.climb(point - period * turns * constant)]
        return [search.off_limits(peak) for peak in peaks]

    @property
    def is_curve(self) -> bool:
        return is_curve(self.rows.family, self.rows.columns)

    def ranked(self, given: Collection[str]) -> np.ndarray:
        """The candidates at which a few rows have a likelihood, the best first."""
        few, count = sample_of(self.rows, _SCORED_ROWS), _CURVES_CANDIDATES if self.is_curve else _CANDIDATES
        points = np.tile(self.usual, (count, 1))
        for _, direction, values in self.draws(given, count - 1, 0):
            points[1:] += np.outer(values - self.usual @ direction, direction)
        heights = logliks(few, points)
        return points[np.argsort(-heights)[: np.isfinite(heights).sum()]]

    def draws(
        self, given: Collection[str], count: int, seed: int
    ) -> Iterator[tuple[Parameter, np.ndarray, np.ndarray]]:
        """For eta and each single parameter that is not given: its direction, and values along it."""
        few, rng = sample_of(self.rows, _SCORED_ROWS), np.random.default_rng(seed)
        offsets = {"eta": self.rows.offset, **self.rows.parameter_offsets}
        for parameter in (Parameter("eta", "free"), *self.rows.family.parameters):
            if parameter.name not in given and not parameter.shape:
                (direction,), offset = (
                    self.constants[parameter.name].T,
                    np.mean(offsets.get(parameter.name, 0.0)),
                )
                yield (
                    parameter,
                    direction,
                    draw(rng, parameter, direction @ self.usual + offset, few, count) - offset,
                )

    def highest(self, candidates: np.ndarray, given: Collection[str]) -> list[Peak]:
        count, peaks = len(self.rows.family.parameters), list[Peak]()
        # A curve may have a mirror image for each pair of its parameters. With many, it is always in doubt.
        least, most = (1 + count**2, _CURVES_CLIMBS) if self.is_curve else (1 + count, _CLIMBS)
        for candidate in candidates:
            peaks += [peak for peak in [self.climb(candidate, peaks)] if peak.loglik > -np.inf]
            are_agreed = len(_best(peaks)) == len(peaks) and all(peak.is_plain for peak in peaks)
            if len(peaks) >= least and are_agreed and not (self.is_curve and count > 2):
                return _distinct(peaks, self.rows.X.shape[1])
            if len(peaks) == most:
                break
        for seed in range(1, 1 + _SCANS * bool(peaks)):
            top = max(peaks, key=lambda peak: peak.loglik)
            peaks += [self.climb(point, peaks) for point in self.scanned(top, given, seed)]
            if any(peak is top for peak in _best(peaks)):
                break
        return _distinct(_best(peaks), self.rows.X.shape[1])

    def scanned(self, top: Peak, given: Collection[str], seed: int) -> Iterator[np.ndarray]:
        """The peak with one value changed: to the highest peaks along it, or to a place in a covariate."""
        point = self.off_limits(top).point
        few, (constant,), size = (
            sample_of(self.rows, _SCANNED_ROWS),
            self.constants["eta"].T,
            self.rows.X.shape[1],
        )
        if not top.is_plain:  # its slopes may have drifted anywhere
            point = np.r_[(self.usual + (point - self.usual) @ constant * constant)[:size], point[size:]]
        for parameter, direction, values in self.draws(given, _CANDIDATES, seed):
            heights = logliks(
                few, point + np.outer((values := np.sort(values)) - point @ direction, direction)
            )
            tops = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
            chosen = [*values[tops[np.argsort(-heights[tops])[:_PEAKS_OF_A_SCAN]]]]
            chosen += quartiles(few) if parameter.kind == "free" else []
            yield from (point + (value - point @ direction) * direction for value in chosen)

    def off_limits(self, peak: Peak) -> Peak:
        """With any parameter that has gone to an end of its range brought back to where the rows feel it.

        The effects may move its maximum, and from so far out no step would find that.
        """
        point, few = peak.point, sample_of(self.rows, _SCANNED_ROWS)
        is_at_limit = (
            self._is_bounded & (np.abs(np.diag(self.derivatives(point)[2])) < _FELT)
            if not peak.is_plain
            else []
        )
        for direction in self._basis.T[is_at_limit]:
            points = point + np.outer(np.outer(np.arange(60), [1, -1]).ravel(), direction)
            heights = logliks(few, points)
            is_felt = np.isfinite(heights) & (heights < heights[0] - _FELT)
            point = points[is_felt.argmax()]
        return peak._replace(point=point)

    def climb(self, point: np.ndarray, known: Sequence[Peak] = ()) -> Peak:
        """Levenberg and Marquardt's method, on curvatures made positive. Near a known peak it stops."""
        (loglik, score, information), damping = self.derivatives(point), 0.1
        for _ in range(_STEPS if loglik > -np.inf else 0):
            for peak in known:
                gap = np.linalg.lstsq(self._basis, peak.point - point)[0]
                if (
                    peak.is_plain
                    and 0 <= peak.loglik - loglik < _NEAR
                    and abs(gap @ information @ gap) < 4 * _NEAR
                ):
                    return peak
            curvatures = np.abs(np.diag(information))
            units = np.maximum(curvatures, 1e-2 / (1 + (point @ self._basis) ** 2)) ** -0.5
            values, vectors = np.linalg.eigh(information * np.outer(units, units))
            slopes = (score * units) @ vectors
            if slopes**2 @ (1 / (np.abs(values) + tolerances.FLAT)) < tolerances.SAFE_SHARE * _SAME_HEIGHT:
                return Peak(
                    loglik,
                    point,
                    not ((curvatures < _FELT)[self._is_bounded].any() or values[0] < tolerances.FLAT),
                )
            trial = point + self._basis @ (units * (vectors @ (slopes / (np.abs(values) + damping))))
            found = self.derivatives(trial)
            damping *= 0.2 if found[0] > loglik else 6.0
            if found[0] > loglik:
                point, (loglik, score, information) = trial, found
        return Peak(loglik, point, False)

    def derivatives(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Along the directions of a climb. The log-likelihood is -inf where any of them is of no use."""
        found = to_host(given_effects(self.rows, point, np.zeros(len(self.rows.y)))[:3])
        if not all((np.abs(part) < 1e100).all() for part in jax.tree.leaves(found)):
            return -np.inf, np.zeros(0), np.zeros((0, 0))
        return float(found[0]), found[1] @ self._basis, self._basis.T @ found[2] @ self._basis

    @property
    def _basis(self) -> np.ndarray:
        """The directions of a climb."""
        (eta, *others), size = self.constants.values(), self.rows.X.shape[1]
        return np.hstack([np.eye(len(eta), size) if size <= _MOST_SLOPES else eta, *others])

    @property
    def _is_bounded(self) -> np.ndarray:
        parameters = self.rows.family.parameters
        flags = np.repeat(
            [p.kind != "free" for p in parameters], [self.constants[p.name].shape[1] for p in parameters]
        )
        return np.pad(flags.astype(bool), (self._basis.shape[1] - len(flags), 0))
