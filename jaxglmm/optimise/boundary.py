"""Parameters at or near a variance of zero, which is a root of every score."""

import numpy as np

from jaxglmm import tolerances
from jaxglmm.optimise.equations import equations_of
from jaxglmm.optimise.state import State

_NEAR_ZERO = 0.5  # s.e.: the solver's noise is not measured at a standard deviation that is smaller


def nearly_singular(state: State, in_errors: float, in_units: float) -> np.ndarray:
    """The groups' parameters that are this near zero, where making them zero would lower a rank."""
    problem, theta = equations_of(state).problem, state.point.theta
    is_zero = (np.abs(theta) < in_units) & (problem.scales.group >= 0)
    is_zero &= np.abs(theta) * np.sqrt(np.abs(np.diag(state.information))) < in_errors
    matrices = problem.matrices(np.where(is_zero, 0.0, theta)) if is_zero.any() else ()
    for part, matrix in zip(problem.layout.groups, matrices, strict=False):
        is_zero[part] &= matrix.at_boundary
    return is_zero


def snapped_to_boundary(state: State) -> State:
    """Make exactly zero what has converged to zero, if that lowers a rank and is still a root."""
    in_errors = max(tolerances.NEGLIGIBLE, 2 * state.tolerance)
    is_zero = nearly_singular(state, in_errors, tolerances.ZERO_PARAMETER)
    step = np.where(is_zero, -state.point.theta, 0.0)
    point = state.try_step(step, 0.0) if step.any() else None
    snapped = point and state.restarted_at(point)
    return snapped if snapped and snapped.distance <= 3 * state.tolerance else state


def inside_boundary(state: State) -> State:
    """Move variances off zero, where the solver's noise vanishes although it may have led the fit there."""
    if not (is_zero := nearly_singular(state, _NEAR_ZERO, np.inf)).any():
        return state
    errors = np.abs(np.diag(state.information)).clip(1 / tolerances.OFF_BOUNDARY**2) ** -0.5
    point = state.try_step(np.where(is_zero, np.copysign(errors, state.point.theta), 0.0))
    return state.restarted_at(point) if point else state
