"""The EM loop."""

from collections.abc import Callable
from enum import Enum

from jaxglmm.estimation.stepper import Stepper

_RUNAWAY = 1e4  # times the first guess of a variance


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
        if stepper.distance < stepper.tolerance:
            if not stepper.leave_saddle():
                return Outcome.CONVERGED
        elif iteration == max_iterations:
            break
        elif not ((accelerate and stepper.accelerated_step()) or stepper.em_step()):
            return Outcome.STUCK
        record(stepper)
        if not stepper.problem.is_normal and any(
            G.eigenvalues[-1] > _RUNAWAY for G in stepper.point.matrices
        ):
            return Outcome.RUNAWAY
    return Outcome.ITERATION_LIMIT
