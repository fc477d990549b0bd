"""The EM loop."""

from collections.abc import Callable
from enum import Enum

from jaxglmm.optimise.state import State
from jaxglmm.optimise.steps import accelerated_step, em_step, leave_saddle, sharpened


class Outcome(Enum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    RUNAWAY = "runaway"
    STUCK = "stuck"
    NO_E_STEP = "no E step"


def iterate(
    state: State, accelerate: bool, max_iterations: int, record: Callable[[State], None] = lambda state: None
) -> tuple[State, Outcome]:
    """Alternate E and M steps until the score is zero, at a point that is no saddle.

    Every step ends in the E step at its new parameters. A small step proves nothing: EM can all but
    stop far from the maximum, so only the score decides.
    """
    for iteration in range(max_iterations + 1):
        state = sharpened(state)
        if state.is_root:
            moved = leave_saddle(state)
            if moved is None:
                return state, Outcome.CONVERGED
        elif iteration == max_iterations:
            break
        else:
            moved = (accelerated_step(state) if accelerate else None) or em_step(state)
            if moved is None:
                return state, Outcome.STUCK
        state = moved
        record(state)
        if state.objective.has_run_away(state.point):
            return state, Outcome.RUNAWAY
    return state, Outcome.ITERATION_LIMIT
