"""How the loop moves. Each step takes a state, and gives the next one, or None if it finds no better."""

from dataclasses import replace

import numpy as np

from jaxglmm import tolerances
from jaxglmm.optimise.state import State, gain

_BACKTRACKS = 8  # each at least halves a step
_ARMIJO = 1e-4  # the share that a step must gain of what its slope promises
_SADDLE_GAIN = 1e-8  # loglik: a step off a saddle must gain more than rounding could
_PATIENCE = 6  # steps in which the distance should fall tenfold, or the Jacobian is measured


def em_step(state: State) -> State | None:
    """An M step and the E step after it."""
    step = np.where(state.at_limit, 0.0, state.objective.m_step(state.point, state.information))
    moved = _line_search(state, step)
    return moved and _with_correction(moved, np.zeros_like(state.information))


def accelerated_step(state: State) -> State | None:
    """A quasi-Newton step on the score. When secants stop helping, the Jacobian is measured."""
    if easier := state.objective.reparametrised(state.point):
        state = State.at(*easier, state.tolerance)
    recent, patience = state.recent_distances, max(_PATIENCE, len(state.point.theta) // 3)
    if len(recent) >= patience and state.distance > 0.1 * recent[-patience]:
        state, recent = _measured(state) or state, ()
    else:
        recent = (*recent[-patience:], state.distance)
    if moved := _newton_search(state):
        return replace(moved, recent_distances=recent)
    measured = _measured(state)
    return measured and _newton_search(measured)


def leave_saddle(state: State, jacobian: np.ndarray | None = None) -> State | None:
    """A variance of zero is always a root. Move off it, or any other saddle, if the score turns outwards."""
    curvature = state.curvature if jacobian is None else state.curvature_of(jacobian)
    for axis in np.flatnonzero(curvature.is_saddle).tolist():
        outward = curvature.off_saddle(axis, state.point.score)
        step = state.objective.scales.shorten(state.point.theta, outward)
        for shrink in range(_BACKTRACKS):
            trial = state.try_step(step / 3**shrink, state.tolerance)
            if trial and trial.score @ step > 0 and gain(state.objective, state.point, trial) > _SADDLE_GAIN:
                return state.restarted_at(trial)
    return None


def sharpened(state: State) -> State:
    """With a more exact score, if it looks like a root but is too rough to tell."""
    if state.distance < state.tolerance and not state.is_root:
        point = state.try_step(np.zeros_like(state.point.theta), 0.0)
        return replace(state, point=point) if point else state
    return state


def _newton_search(state: State) -> State | None:
    return _spiral_in(state) or _line_search(state, state.newton_step)


def _spiral_in(state: State) -> State | None:
    """A score that is no gradient can spiral into its root, and then the way there is not uphill."""
    if state.objective.score_is_gradient or state.corrected_curvature.values[0] > 0:
        return None
    if not state.curvature.is_stable(state.jacobian.matrix):
        return None
    direct = state.corrected_curvature.inverse(False) @ state.point.score
    trial = state.try_step(state.objective.scales.shorten(state.point.theta, direct))
    before = state.curvature.distance(state.point.score)
    if trial and state.curvature.distance(trial.score) < tolerances.STALLED_RATIO * before:
        return state.moved_to(trial)
    return None


def _line_search(state: State, step: np.ndarray) -> State | None:
    step = state.objective.scales.shorten(state.point.theta, step)
    for _ in range(_BACKTRACKS):
        slope, trial = state.point.score @ step, state.try_step(step)
        if trial and gain(state.objective, state.point, trial) > _ARMIJO * abs(slope):
            return state.moved_to(trial)
        # To where the slope along the step would vanish, but by a factor from two to ten.
        fall = slope - trial.score @ step if trial else 0.0
        step = step * (np.clip(slope / fall, 0.1, 0.5) if fall > 0 else 0.25)
    return None


def _measured(state: State) -> State | None:
    state = replace(state.refreshed(), recent_distances=())
    jacobian = state.measured_jacobian()
    return None if jacobian is None else _with_correction(state, jacobian - state.information)


def _with_correction(state: State, correction: np.ndarray) -> State:
    return replace(state, jacobian=replace(state.jacobian, correction=correction))
