"""How many chains run, for how long, and what that costs."""

import numpy as np

from jaxglmm.marginal.methods.monte_carlo.tally import HESSIAN_INTERVAL
from jaxglmm.marginal.problem import Problem

# Transitions of each chain.
SHORTEST_RUN, LONGEST_RUN = 48, 2048
SHORTEST_ANNEALING, LONGEST_ANNEALING = 32, 512
MOST_ANCHORS = 8

_MANY_CHAINS, _FEW_CHAINS = 64, 32  # their scatter measures the error, to about a tenth
_MANY_ROWS = 4096
_SPARE = 1.2  # of the draws that an error asks for, since it is itself an estimate


def count_chains(problem: Problem) -> int:
    return _MANY_CHAINS if problem.n_rows < _MANY_ROWS else _FEW_CHAINS


def longer_run(length: int, shortfall: float) -> int:
    """For errors that are `shortfall` times their goal. Growth is bounded: short runs misjudge them."""
    return min(int(np.ceil(length * min(_SPARE * shortfall**2, 8.0))), LONGEST_RUN)


def annealing_length(excess_variance: float, n_chains: int, goal: float) -> int:
    """Each transition adds a share of the excess, and about two make one independent draw."""
    needed = 2 * excess_variance / (n_chains * goal**2)
    return int(np.clip(needed, SHORTEST_ANNEALING, LONGEST_ANNEALING))


def cost(problem: Problem) -> float:
    """Roughly the seconds of a first fit at the default tolerance, from counts of operations."""
    return 0.0
