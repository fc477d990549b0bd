"""Whether a root is a maximum, where its curvature cannot say: by looking along each flat direction.

The likelihood may rise further out, and then the fit goes on from there. It may be level on one side and
fall on the other: a parameter is at the end of its range. Otherwise the data leave that direction open.
"""

from collections.abc import Iterator
from enum import Enum
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.marginal.scales import Scales
from jaxglmm.optimise.objective import LoopPoint
from jaxglmm.optimise.state import State, gain
from jaxglmm.optimise.steps import leave_saddle

_STRIDE = 2.0  # units: short enough not to step over a maximum
_SHORT_STEPS = 0.5, 0.125  # units: a rise of third order soon gives way to a fall of fourth
_OVERSHOOT = 10.0  # units past the usual start, since the likelihood may be level there too


class Findings(NamedTuple):
    """Directions are columns."""

    determined: np.ndarray  # they span what the data determine, each about one standard error long
    undetermined: np.ndarray  # other values fit as well. These and the next are one unit long
    limits: np.ndarray  # the estimate lies at infinity, this way

    @staticmethod
    def none(size: int) -> "Findings":
        return Findings(*np.zeros((3, size, 0)))


class _Trend(Enum):
    LEVEL = "level"
    FALLS = "falls"


def examine(state: State, jacobian: np.ndarray | None) -> Findings | State:
    """What lies round a root, or else a higher state. `jacobian` is the score's, if it was measured."""
    is_unstable = jacobian is not None and not state.curvature.is_stable(jacobian)
    if is_unstable and (moved := leave_saddle(state, jacobian)):
        return moved
    scales = state.objective.scales
    curvature, flat = _split(state, jacobian)
    # Newton's method stops short of an inflection or a limit, where the curvature is small but not noise.
    is_strong = curvature.values >= tolerances.WEAK_CURVATURE
    is_weak = ~is_strong | _rests_at_zero(state, curvature)
    axes = [direction / scales.length(direction) for direction in curvature.directions.T]
    weak = list(compress(axes, is_weak))
    limits, is_limit = [], np.zeros(len(flat + weak), dtype=bool)
    for index, direction in enumerate(flat + weak):
        may_have_limit = (scales.involves(direction) & scales.is_bounded).any()
        found = _limit_along(state, direction) if may_have_limit else None
        if isinstance(found, np.ndarray):
            limits.append(found)
            is_limit[index] = True
        elif found is not None:
            return state.restarted_at(found)
    for direction in _to_probe(scales, list(compress(flat + weak, ~is_limit))):
        is_across = np.array([axis is not direction for axis in axes], dtype=bool)
        if higher := _rise_along_ridge(state, direction, curvature.axes[:, is_strong & is_across]):
            return state.restarted_at(higher)
    determined = np.delete(curvature.axes, np.flatnonzero(is_weak)[is_limit[len(flat) :]], axis=1)
    undetermined, size = list(compress(flat, ~is_limit)), len(scales.units)
    as_columns = (np.reshape(found, (len(found), size)).T for found in (undetermined, limits))
    return Findings(determined, *as_columns)


def _split(state: State, jacobian: np.ndarray | None) -> tuple[Curvature, list[np.ndarray]]:
    """The curvature without the flat directions, and those: by the information, then by the Jacobian."""
    scales = state.objective.scales
    flat = list(np.diag(scales.units)[state.at_limit])

    def without_flat(curvature: Curvature) -> Curvature:
        is_flat = curvature.is_flat(scales.units, scales.is_location, state.point.score)
        flat.extend(direction / scales.length(direction) for direction in curvature.directions.T[is_flat])
        return curvature.among(~is_flat)

    curvature = without_flat(state.curvature)
    if jacobian is not None:
        curvature = without_flat(Curvature.within(jacobian, curvature.directions))
    return curvature, flat


def _rests_at_zero(state: State, curvature: Curvature) -> np.ndarray:
    """The axes of a family's parameters that have converged to zero, which only symmetry brings about.

    Such a root may be an inflection, as that of a skew is, and many rows give it a sizeable curvature.
    """
    scales = state.objective.scales
    in_errors = np.abs(state.point.theta) * np.sqrt(np.abs(np.diag(state.information)))
    is_zero = in_errors < max(tolerances.NEGLIGIBLE, 4 * state.tolerance)
    is_zero &= ~scales.is_location & ~scales.is_structural & ~scales.is_bounded
    return is_zero[np.argmax(np.abs(curvature.directions) / scales.units[:, None], axis=0)]


def _limit_along(state: State, direction: np.ndarray) -> np.ndarray | LoopPoint | None:
    """The way out to a limit, if this direction has one; or a higher point along it."""
    inward, reach = _way_back(state, direction)
    back = _walk(state, inward, reach)
    if back is not _Trend.FALLS:
        return None if back is _Trend.LEVEL else back
    out = _Trend.LEVEL if direction[state.at_limit].any() else _walk(state, -inward, _STRIDE)
    return -inward if out is _Trend.LEVEL else None if out is _Trend.FALLS else out


def _to_probe(scales: Scales, directions: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Each that moves a family's parameter, and one mixture of those that move only covariances.

    A singular matrix has many of the latter. If any has a term of third order, so has a generic sum.
    """
    structural = []
    for direction in directions:
        moved = scales.involves(direction) & ~scales.is_location
        if (moved & ~scales.is_structural).any():
            yield direction
        elif moved.any():
            structural.append(direction)
    if structural:
        mixture = np.random.default_rng(0).normal(size=len(structural)) @ structural
        yield mixture / scales.length(mixture)


def _way_back(state: State, direction: np.ndarray) -> tuple[np.ndarray, float]:
    """The side of this direction on which its logs and logits have their usual start, and how far to look."""
    along = np.where(state.objective.scales.is_bounded, direction, 0.0)
    length = float(along @ (state.objective.usual_start() - state.point.theta) / (along @ along))
    return np.copysign(1.0, length) * direction, min(abs(length), tolerances.RUNAWAY) + _OVERSHOOT


def _walk(state: State, direction: np.ndarray, reach: float) -> LoopPoint | _Trend:
    """Stride along a direction until the likelihood changes. If it rises, the point where it does."""
    previous, total = state.point, 0.0
    is_closed_gap = state.at_limit & state.objective.scales.is_gap & (direction > 0)
    for strides in range(1, int(reach / _STRIDE) + 1):
        step = strides * _STRIDE * direction
        # Steps are straight in a gap, but one that has closed must reopen by factors.
        trial = state.try_step(np.where(is_closed_gap, np.expm1(step), step), 0.0)
        if trial is None:
            return _Trend.FALLS
        previous, total = trial, total + gain(state.objective, previous, trial)
        if abs(total) > _level(state):
            return trial if total > 0 else _Trend.FALLS
    return _Trend.LEVEL


def _rise_along_ridge(state: State, direction: np.ndarray, determined: np.ndarray) -> LoopPoint | None:
    """A ridge may bend, so each short probe is followed by a Newton step back to its crest."""
    for length in _SHORT_STEPS:
        for step in (length * direction, -length * direction):
            aside = state.try_step(step, 0.0)
            crest = aside and state.try_step(step + determined @ (aside.score @ determined), 0.0)
            if crest and _rises_to(state, crest):
                return crest
    return None


def _rises_to(state: State, point: LoopPoint) -> bool:
    """Scores at the two ends of a bent path say nothing of its rise, so the likelihood must show it too."""
    return min(point.loglik - state.point.loglik, gain(state.objective, state.point, point)) > _level(state)


def _level(state: State) -> float:
    """The least gain that counts. A loose tolerance leaves some, even at the only maximum."""
    return max(tolerances.LEVEL, state.tolerance**2)
