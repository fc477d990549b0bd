"""Moves onto and off a variance of zero, which is a root of every score."""

from itertools import product

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.optimise.equations import equations_of, point_of
from jaxglmm.optimise.examination import is_higher
from jaxglmm.optimise.objective import Point
from jaxglmm.optimise.state import State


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
    is_zero = nearly_singular(
        state, max(tolerances.ZERO_ESTIMATE, 2 * state.tolerance), tolerances.ZERO_PARAMETER
    )
    step = np.where(is_zero, -state.point.theta, 0.0)
    point = state.try_step(step, 0.0) if step.any() else None
    snapped = point and state.restarted_at(point)
    return snapped if snapped and snapped.distance <= 3 * state.tolerance else state


def inside_boundary(state: State) -> State:
    """At a variance of zero the score has no noise, yet noise may be why the estimate lies there."""
    if not (is_zero := nearly_singular(state, tolerances.NEAR_BOUNDARY, np.inf)).any():
        return state
    errors = np.abs(np.diag(state.information)).clip(1 / tolerances.OFF_BOUNDARY**2) ** -0.5
    point = state.try_step(np.where(is_zero, np.copysign(errors, state.point.theta), 0.0))
    return state.restarted_at(point) if point else state


def off_zero_variance(state: State) -> State | None:
    """A variance of zero fits alike under any correlation, and under another one it may want to rise."""
    problem, theta = equations_of(state).problem, state.point.theta
    if not problem.has_few_rows:
        return None
    for group, part, G in zip(
        problem.design.groups, problem.layout.groups, point_of(state).matrices, strict=True
    ):
        others = range(part.start + 1, part.stop) if group.structure.is_homogeneous and G.rank == 0 else ()
        for index, value in product(others, tolerances.OTHER_CORRELATIONS):
            step = np.zeros(len(theta))
            step[[part.start, index]] = tolerances.SHORT_PROBES[-1], value - theta[index]
            if (point := state.try_step(step, 0.0)) and is_higher(state, point):
                return state.restarted_at(point)
    return None


def onto_zero_variance(state: State) -> State | None:
    """Where levels differ in size, the small ones can favour a variance and the large ones none at all."""
    problem, theta = equations_of(state).problem, state.point.theta
    if not problem.has_few_rows:
        return None
    is_weak, best = nearly_singular(state, tolerances.WEAK_ROOT, np.inf), state
    for part in problem.layout.groups:
        is_zeroed = is_weak & problem.layout.mask(part)
        if (np.abs(theta[is_zeroed]) > tolerances.ZERO_PARAMETER).any():
            point = _crest_at_zero(best, is_zeroed)
            if point and _rises_to(best, point):
                best = best.restarted_at(point)
    return None if best is state else best


def _crest_at_zero(state: State, is_zeroed: np.ndarray) -> Point | None:
    """With the other parameters a Newton step nearer their best. None if that promises too little."""
    if not (point := state.try_step(np.where(is_zeroed, -state.point.theta, 0.0), 0.0)):
        return None
    there, scales = state.restarted_at(point), state.objective.scales
    others = Curvature.of(there.information, scales.units, ~is_zeroed & ~there.at_limit)
    if point.loglik + others.distance(point.score) ** 2 < state.point.loglik:  # twice the expected gain
        return None
    return there.try_step(scales.shorten(point.theta, others.uphill(point.score)), 0.0)


def _rises_to(state: State, point: Point) -> bool:
    """A score that is no gradient must agree, by its integral along the way."""
    if point.loglik < state.point.loglik + tolerances.HIGHER + state.objective.loglik_noise:
        return False
    if state.objective.score_is_gradient:
        return True
    step, (nodes, weights) = point.theta - state.point.theta, np.polynomial.legendre.leggauss(4)
    thetas = (state.point.theta + step * (1 + node) / 2 for node in nodes)
    points = (state.objective.evaluate(theta, state.point, state.tolerance) for theta in thetas)
    slopes = [each.score @ step if each else -np.inf for each in points]
    return bool(weights @ slopes / 2 > tolerances.HIGHER)
