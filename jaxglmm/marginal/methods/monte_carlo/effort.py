"""How many chains run, for how long, and what that costs."""

import numpy as np

from jaxglmm.marginal.methods.monte_carlo.tally import HESSIAN_INTERVAL
from jaxglmm.marginal.problem import Problem, why_no_factor

# Transitions of each chain.
SHORTEST_RUN, LONGEST_RUN = 48, 2048
SHORTEST_ANNEALING, LONGEST_ANNEALING = 32, 512
MOST_ANCHORS = 8

_MANY_CHAINS, _FEW_CHAINS = 64, 32  # their spread estimates the Monte Carlo error to about 10%
_MANY_ROWS = 4096
_SPARE = 1.2  # a margin on the draws needed, since the error that sets them is itself an estimate

# For `cost`, on one core.
_SECONDS_TO_COMPILE = 2.0
_SECONDS_A_ROW, _SECONDS_A_SLOT = 20e-9, 6e-9  # in one chain's gradient
_SECONDS_AN_OPERATION = 5e-11  # of dense algebra
_GRADIENTS_A_MOVE, _GRADIENTS_A_NODE = 3.0, 3.0  # a node of the stencil, in each transition
_FACTOR_AND_GRADIENT = 8.0  # operations, in cubes of the dense size


def count_chains(problem: Problem) -> int:
    return _MANY_CHAINS if problem.n_rows < _MANY_ROWS else _FEW_CHAINS


def longer_run(length: int, shortfall: float) -> int:
    """The length for errors now `shortfall` times their goal. Growth is capped: short runs misjudge them."""
    return min(int(np.ceil(length * min(_SPARE * shortfall**2, 8.0))), LONGEST_RUN)


def annealing_length(excess_variance: float, n_chains: int, goal: float) -> int:
    """Each transition adds a share of the excess, and about two make one independent draw."""
    needed = 2 * excess_variance / (n_chains * goal**2)
    return int(np.clip(needed, SHORTEST_ANNEALING, LONGEST_ANNEALING))


def cost(problem: Problem) -> float:
    """Roughly the seconds of a first fit at the default tolerance, from counts of operations.

    It assumes two anchors and short runs, as most fits have. Very skewed posteriors take a few times more.
    """
    if problem.is_exact:
        return 0.0
    if why_no_factor(problem) or any(problem.are_thin):
        return np.inf
    n_slots, n_rows = problem.marginal.system.operator.effects.shape
    n_dense, n_nodes = problem.ordering.n_dense, problem.layout.size + 1
    gradient = n_rows * (_SECONDS_A_ROW + n_slots * _SECONDS_A_SLOT) + 2 * n_dense**2 * _SECONDS_AN_OPERATION
    transitions = 2 * SHORTEST_RUN
    n_gradients = _GRADIENTS_A_MOVE * (transitions + LONGEST_ANNEALING / 2)
    n_gradients += _GRADIENTS_A_NODE * n_nodes * transitions
    factorisations = n_nodes * transitions / HESSIAN_INTERVAL * _FACTOR_AND_GRADIENT * n_dense**3
    sampling = count_chains(problem) * n_gradients * gradient
    return _SECONDS_TO_COMPILE + sampling + factorisations * _SECONDS_AN_OPERATION
