"""The choice among maxima, for fits, replicates and profiles alike.

The generators of `starts.py` propose, `is_higher` ranks, and `affordable_runs` says when to stop.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.costs import seconds_an_e_step
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.problem import Problem
from jaxglmm.optimise import diagnosis, starts
from jaxglmm.optimise.em import Outcome
from jaxglmm.optimise.equations import equations_of
from jaxglmm.optimise.objective import LoopPoint
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.run import ESCAPES, Ending, Start, Watcher, resume, run
from jaxglmm.optimise.state import State


@dataclass(frozen=True)
class Search:
    methods: Sequence[Method]  # the stages of each run
    options: Options
    watcher: Watcher | None = None

    def highest(self, problem: Problem, theta: np.ndarray | None, is_close: bool) -> Ending:
        """`theta` only saves time: unless it leads to a plain maximum, the fit ends as without it."""
        given = None if theta is None else self.climb(Start(problem, theta, is_close))
        if given and not starts.may_depend_on_start(given, self.options):
            return given
        if not (best := self.best_of([Start(each, each.coordinates.start) for each in problem.guesses()])):
            return given or diagnosis.refuse_start(problem, self.methods[0])
        n_runs, n_untried = max(affordable_runs(best), 1), 0  # a doubt gets one run at any size
        generators = partial(starts.wider, method=self.methods[0], options=self.options), starts.rivals
        for generate in generators if self.options.accelerate else ():
            proposed = generate(best)
            best = self.improved(best, proposed[:n_runs])
            n_runs, n_untried = max(n_runs - len(proposed), 0), n_untried + len(proposed[n_runs:])
        return better(best, given)._replace(n_untried=n_untried)

    def best_of(self, proposed: Sequence[Start]) -> Ending | None:
        for place, start in enumerate(proposed):
            if ending := self.climb(start):
                return self.improved(ending, proposed[place + 1 :])
        return None

    def climb(self, start: Start) -> Ending | None:
        """One run, and then every candidate that takes only an E step or two to judge."""
        ending = run(start, self.methods, self.options, self.watcher)
        for _ in range(ESCAPES + len(start.problem.design.groups)):
            if not (ending and ending.converged):
                break
            state = ending.state
            if not (point := next((at for at in starts.nearby(state) if is_higher(at, state)), None)):
                break
            moved = resume(ending, state.restarted_at(point), self.options, self.watcher)
            if moved.converged and not is_higher(moved.point, state):  # it led back
                break
            ending = moved
        return ending

    def improved(self, best: Ending, proposed: Sequence[Start]) -> Ending:
        """The highest, after a run from each start. Only a winner gets standard errors."""
        quick = replace(self, options=replace(self.options, standard_errors=False))
        for start in proposed:
            chosen = better(best, found := quick.climb(start))
            if found and chosen.state is found.state and self.options.standard_errors:
                chosen = better(best, resume(found, found.state, self.options, self.watcher))
            best = chosen
        return best


def affordable_runs(ending: Ending) -> int:
    """How many more like this one the budget allows. Costs are predicted, so no clock sways an answer."""
    seconds = len(ending.history) * seconds_an_e_step(ending.problem.ordering, ending.problem.has_factor)
    return int(tolerances.SEARCH_SECONDS / seconds)


def better(first: Ending, second: Ending | None) -> Ending:
    """The first, unless the second has converged to something that the first has not reached."""
    if second is None:
        return first
    if first.converged and second.converged:
        has_path = first.problem.coordinates is second.problem.coordinates
        return second if is_higher(second.point, first.state, has_path) else first
    kept, unconverged = (second, first) if second.converged else (first, second)
    if not kept.method.has_likelihood() or unconverged.outcome is Outcome.NO_E_STEP:
        return kept
    excess = unconverged.point.loglik - kept.point.loglik
    # The first run diverged while its likelihood rose. A converged run that is lower is only a local maximum.
    if first.outcome is Outcome.RUNAWAY and kept is second and excess > tolerances.HIGHER:
        return first
    return kept._replace(may_be_local=True) if excess > tolerances.FAR_HIGHER else kept


def is_higher(point: LoopPoint, state: State, has_path: bool = True) -> bool:
    """By the log-likelihood. Where that is noisy or not what the method maximises, by the score's integral.

    There is no path between two points whose theta is in different coordinates.
    """
    equations, rise = equations_of(state), point.loglik - state.point.loglik
    margin, doubt = max(tolerances.HIGHER, state.tolerance**2), equations.loglik_doubt
    if rise > margin + doubt:
        return True
    if not (has_path and doubt and rise > margin - equations.loglik_error):
        return False
    step, (nodes, weights) = point.theta - state.point.theta, np.polynomial.legendre.leggauss(4)
    thetas = (state.point.theta + step * (1 + node) / 2 for node in nodes)
    points = (state.objective.evaluate(theta, state.point, state.tolerance) for theta in thetas)
    return bool(weights @ [each.score @ step if each else -np.inf for each in points] / 2 > margin)
