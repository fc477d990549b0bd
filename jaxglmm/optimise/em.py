"""The EM loop."""

from collections.abc import Callable
from enum import Enum

import numpy as np

from jaxglmm.estimation.stepper import Stepper

_FAR = 100


class Outcome(Enum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    RUNAWAY = "runaway"
    STUCK = "stuck"
    NO_E_STEP = "no E step"


def iterate(
    stepper: Stepper, accelerate: bool, max_iterations: int, record: Callable[[Stepper], None]
) -> Outcome:
    """Alternate E and M steps until the score is zero, at a point that is no saddle.

    Every step ends in the E step at its new parameters. A small step proves nothing: EM can all but
    stop far from the maximum, so only the score decides.
    """
    for iteration in range(max_iterations + 1):
        if stepper.is_at_root():
            if not stepper.leave_saddle():
                return Outcome.CONVERGED
        elif iteration == max_iterations:
            break
        elif not ((accelerate and stepper.accelerated_step()) or stepper.em_step()):
            return Outcome.STUCK
        record(stepper)
        if _has_run_away(stepper):
            return Outcome.RUNAWAY
    return Outcome.ITERATION_LIMIT


def runaway_parameters(stepper: Stepper) -> np.ndarray:
    """Logs and logits far beyond where any likelihood levels out, dragged along a ridge."""
    coordinates = stepper.problem.coordinates
    return coordinates.is_bounded & (np.abs(stepper.point.theta - coordinates.start) > _FAR)


def _has_run_away(stepper: Stepper) -> bool:
    """Also whether the effects give a non-normal response's eta more variance than the method can serve."""
    problem, point = stepper.problem, stepper.point
    if runaway_parameters(stepper).any():
        return True
    if problem.is_exact or max(matrix.eigenvalues[-1] for matrix in point.matrices) < 10:
        return False
    variances = point.conditional.by_response(np.square(point.conditional.loadings).sum(0))
    return any(
        np.average(variance, weights=rows.weights) > stepper.method.largest_variance * max(scale, 1.0) ** 2
        for (rows, variance), scale in zip(variances, problem.coordinates.origin.eta_scales, strict=True)
        if not rows.family.gaussian
    )
