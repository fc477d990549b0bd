"""Starting values for a user's family, whose likelihood may be flat, periodic or zero nearly everywhere.

Many candidates are scored on a few rows. The best then climb, one after another, until the highest peak has
been reached twice. A climb moves eta and each parameter by the same amount in all rows.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxglmm import tolerances
from jaxglmm.families.parameter import Parameter
from jaxglmm.marginal.start.candidates import draw, period_of, with_best_slopes
from jaxglmm.marginal.start.kinks import kink_scale, roughly_smoothed
from jaxglmm.marginal.start.sample import blocks_of, logliks, sample_of
from jaxglmm.posterior.conditional import PackedRows
from jaxglmm.posterior.information import given_effects
from jaxglmm.tiers import to_host

_SCORED_ROWS, _CLIMBED_ROWS = 32, 2048
_CANDIDATES, _CURVES_CANDIDATES = 256, 1024
_MOST_CLIMBS, _STEPS = 24, 50
_SAME_HEIGHT = 0.01  # loglik: peaks this close to the best may be mirror images of the same curve
_NEAR = 2.0  # loglik
_MOST_STARTS = 3
_SAMPLES = 5  # each with the rows that the last one's peak left outside the support
_NOT_COVARIATES = {"trials", "censored", "observed"}


class Peak(NamedTuple):
    loglik: float
    point: np.ndarray
    is_plain: bool  # the climb converged, and to no end of a parameter's range


def is_curve(rows: PackedRows) -> bool:
    """Whether a user's family has parameters and reads a covariate, as a nonlinear mean does."""
    covariates = (rows.columns[name] for name in rows.columns.keys() - _NOT_COVARIATES)
    has_covariate = any(np.ptp(column) > 0 for column in covariates)
    return has_covariate and bool(rows.family.parameters) and not rows.family.is_builtin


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


@dataclass(frozen=True)
class _Search:
    rows: PackedRows
    constants: dict[str, np.ndarray]
    usual: np.ndarray

    def peaks(self, given: Collection[str], earlier: np.ndarray | None) -> list[Peak]:
        if not len(ranked := self.ranked(given)) and not len(ranked := self.ranked(())):
            return []
        search = replace(self, rows=roughly_smoothed(self.rows, kink_scale(self.rows, ranked[0])))
        if earlier is not None:
            peak = search.climb(earlier)
            if peak.is_plain and peak.loglik > search.derivatives(ranked[0])[0]:
                return [peak]
        peaks = search.highest(ranked)
        if peaks and "eta" not in given and (period := period_of(self.rows, ranked[0])):
            (constant,) = self.constants["eta"].T
            sloped = search.climb(with_best_slopes(self.rows, ranked[0], constant, period))
            point = (sloped if sloped.loglik > peaks[0].loglik + tolerances.FAR_HIGHER else peaks[0]).point
            return [
                search.climb(point - period * np.round(point @ constant / period) * constant)
            ]  # the first turn
        return peaks

    def ranked(self, given: Collection[str]) -> np.ndarray:
        """The candidates at which a few rows have a likelihood, the best first."""
        few, rng = sample_of(self.rows, _SCORED_ROWS), np.random.default_rng(0)
        count = _CURVES_CANDIDATES if is_curve(self.rows) else _CANDIDATES
        points = np.tile(self.usual, (count, 1))
        offsets = {"eta": self.rows.offset, **self.rows.parameter_offsets}
        for parameter in (Parameter("eta", "free"), *self.rows.family.parameters):
            if parameter.name not in given and not parameter.shape:
                (constant,) = self.constants[parameter.name].T
                usual = constant @ self.usual + np.mean(offsets.get(parameter.name, 0.0))
                points[1:] += np.outer(draw(rng, parameter, usual, few, count - 1) - usual, constant)
        heights = logliks(few, points)
        return points[np.argsort(-heights)[: np.isfinite(heights).sum()]]

    def highest(self, candidates: np.ndarray) -> list[Peak]:
        count = len(self.rows.family.parameters)  # a curve has a mirror image for each pair that can swap
        least = 1 + (count**2 if is_curve(self.rows) else count)
        peaks: list[Peak] = []
        best: list[Peak] = []
        for candidate in candidates:
            if (peak := self.climb(candidate, peaks)).loglik == -np.inf:
                continue
            peaks.append(peak)
            best = [each for each in peaks if each.loglik > max(p.loglik for p in peaks) - _SAME_HEIGHT]
            if len(peaks) == _MOST_CLIMBS or (len(peaks) >= least and len(best) > 1):
                break
        first, distinct = self.rows.X.shape[1], list[Peak]()
        for peak in best:  # those that differ in eta alone are turns of one circle
            if not any(np.allclose(peak.point[first:], each.point[first:], 0.1, 0.1) for each in distinct):
                distinct.append(peak)
        return distinct[:_MOST_STARTS]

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
                return Peak(loglik, point, not (curvatures < _SAME_HEIGHT)[self._is_bounded].any())
            trial = point + self._basis @ (units * (vectors @ (slopes / (np.abs(values) + damping))))
            found = self.derivatives(trial)
            damping *= 0.2 if found[0] > loglik else 6.0
            if found[0] > loglik:
                point, (loglik, score, information) = trial, found
        return Peak(loglik, point, False)

    def derivatives(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Along the constants. The log-likelihood is -inf where any of them is of no use."""
        found = to_host(given_effects(self.rows, point, np.zeros(len(self.rows.y)))[:3])
        if not all((np.abs(part) < 1e100).all() for part in jax.tree.leaves(found)):
            return -np.inf, np.zeros(0), np.zeros((0, 0))
        return float(found[0]), found[1] @ self._basis, self._basis.T @ found[2] @ self._basis

    @property
    def _basis(self) -> np.ndarray:
        return np.hstack([*self.constants.values()])

    @property
    def _is_bounded(self) -> np.ndarray:
        kinds = ["free", *(parameter.kind for parameter in self.rows.family.parameters)]
        return np.repeat([kind != "free" for kind in kinds], [c.shape[1] for c in self.constants.values()])
