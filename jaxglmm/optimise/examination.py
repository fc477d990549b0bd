"""Whether a root is a maximum, where its curvature cannot say: by looking along each flat direction.

The likelihood may rise further out, and then the fit goes on from there. It may be level on one side and
fall on the other: a parameter is at the end of its range. Otherwise the data leave that direction open.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.optimise.objective import Point
from jaxglmm.optimise.state import State, gain
from jaxglmm.optimise.steps import leave_saddle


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
    if (
        jacobian is not None
        and not state.curvature.is_stable(jacobian)
        and (moved := leave_saddle(state, jacobian))
    ):
        return moved
    scales = state.objective.scales
    determined, flat = _split(state, jacobian)
    undetermined, limits, structural = [], [], []
    for direction in flat:
        if (scales.involves(direction) & scales.is_bounded).any():
            inward, reach = _way_back(state, direction)
            back, out = _walk(state, inward, reach), _walk(state, -inward, tolerances.PROBE_STRIDE)
            if higher := [found for found in (back, out) if not isinstance(found, _Trend)]:
                return state.restarted_at(higher[0])
            if (back, out) == (_Trend.FALLS, _Trend.LEVEL) or (
                back is _Trend.FALLS and state.at_limit @ direction
            ):
                limits.append(-inward)
                continue
        undetermined.append(direction)
        if not (scales.involves(direction) & ~scales.is_structural & ~scales.is_location).any():
            structural.append(direction)
        elif trial := _rise_along_ridge(state, direction, determined):
            return state.restarted_at(trial)
    # A singular matrix has many flat directions. If any has a term of third order, so has a generic sum.
    if structural:
        mixture = np.random.default_rng(0).normal(size=len(structural)) @ structural
        if trial := _rise_along_ridge(state, mixture / scales.length(mixture), determined):
            return state.restarted_at(trial)
    size = len(scales.units)
    return Findings(
        determined, *(np.array(found).reshape(len(found), size).T for found in (undetermined, limits))
    )


def _split(state: State, jacobian: np.ndarray | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """The determined directions and the flat ones: first by the information, then by the Jacobian."""
    scales, curvature = state.objective.scales, state.curvature
    flat = list(np.diag(scales.units)[state.at_limit])

    def set_aside(curvature: Curvature) -> np.ndarray:
        is_flat = curvature.is_flat(scales.units, scales.is_location, state.point.score)
        flat.extend(direction / scales.length(direction) for direction in curvature.directions.T[is_flat])
        return ~is_flat

    kept = set_aside(curvature)
    if jacobian is not None:
        curvature = Curvature.within(jacobian, curvature.directions[:, kept])
        kept = set_aside(curvature)
    return curvature.axes[:, kept], flat


def _way_back(state: State, direction: np.ndarray) -> tuple[np.ndarray, float]:
    """The side of this direction on which its logs and logits have their usual start, and how far to look."""
    along = np.where(state.objective.scales.is_bounded, direction, 0.0)
    length = float(along @ (state.objective.usual_start() - state.point.theta) / (along @ along))
    return np.copysign(1.0, length) * direction, min(
        abs(length), tolerances.RUNAWAY_LOG
    ) + tolerances.PROBE_OVERSHOOT


def _walk(state: State, direction: np.ndarray, reach: float) -> Point | _Trend:
    """Stride along a direction until the likelihood changes. If it rises, the point where it does."""
    previous, total = state.point, 0.0
    for strides in range(1, int(reach / tolerances.PROBE_STRIDE) + 1):
        trial = state.try_step(strides * tolerances.PROBE_STRIDE * direction, 0.0)
        if trial is None:
            return _Trend.FALLS
        previous, total = trial, total + gain(state.objective, previous, trial)
        if abs(total) > _level(state):
            return trial if total > 0 else _Trend.FALLS
    return _Trend.LEVEL


def _rise_along_ridge(state: State, direction: np.ndarray, determined: np.ndarray) -> Point | None:
    """A ridge may bend, so each short probe is followed by a Newton step back to its crest."""
    for length in tolerances.SHORT_PROBES:
        for step in (length * direction, -length * direction):
            aside = state.try_step(step, 0.0)
            crest = aside and state.try_step(step + determined @ (aside.score @ determined), 0.0)
            if crest and _height(state, crest) > _level(state):
                return crest
    return None


def _height(state: State, point: Point) -> float:
    """Scores at the two ends of a bent path say nothing of its rise, so the likelihood must show it too."""
    return min(point.loglik - state.point.loglik, gain(state.objective, state.point, point))


def _level(state: State) -> float:
    """A loose tolerance leaves more to gain than a probe should count."""
    return max(tolerances.LEVEL, state.tolerance**2)
