"""The search for a likelihood with kinks, whose smoothing must suit the estimates that it leads to."""

from dataclasses import replace

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import METHODS, stages
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.marginal.smoothing import Smoothing, thinness
from jaxglmm.optimise.em import Outcome
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.run import LEAD_ITERATIONS, Ending, Start, Watcher, run
from jaxglmm.optimise.search import Search

_ROUNDS = 8
_SUITS = 1.4  # widths within this factor of those that the estimates ask for are kept


def highest_ending(
    problem: Problem, options: Options, theta: np.ndarray | None, is_close: bool, watcher: Watcher | None
) -> Ending:
    """By the named method. Kinks are smoothed for one that integrates, unless they are already."""

    def search(problem: Problem) -> Ending:
        return Search(stages(problem, options), options, watcher).highest(problem, theta, is_close)

    integrates = METHODS[options.method].kind.smooths_kinks or not problem.design.groups
    if problem.is_smoothed or not (integrates and any(problem.kink_scales)):
        return search(problem)
    if problem.parts.mesh:
        raise InputError("A likelihood with kinks cannot be split among devices. Fit it on one.")
    problem = _piloted(with_first_smoothing(problem), options, theta)
    for _ in range(_ROUNDS):
        ending = search(problem)
        if not (better := _resmoothed(ending.problem, ending.point)):
            return ending
        problem, theta, is_close = better, ending.point.theta, True
    return ending._replace(outcome=Outcome.STUCK) if ending.converged else ending


def with_first_smoothing(problem: Problem) -> Problem:
    """As if each level's rows alone determined its effect."""
    pairs = zip(problem.design.all_rows, problem.kink_scales, strict=True)
    return problem.smoothed([Smoothing.of(r, s * thinness(r), s) if s else None for r, s in pairs])


def _piloted(problem: Problem, options: Options, start: np.ndarray | None) -> Problem:
    """Rough fits by the blunt spline alone, which are cheap. The effects may shrink eta's scale a lot."""
    rough = replace(options, standard_errors=False, tolerance=1.0, max_iterations=LEAD_ITERATIONS)
    theta = problem.coordinates.start if start is None else start
    for _ in range(_ROUNDS):
        ending = run(Start(problem, theta), [LaplaceLikelihood()], rough)
        if not (ending and (better := _resmoothed(ending.problem, ending.point))):
            break
        problem, theta = better, ending.point.theta
    return problem


def _resmoothed(problem: Problem, point: Point) -> Problem | None:
    """With the widths that this point asks for; None if they suit it."""
    smoothings, ratios = problem.smoothings_at(point)
    return problem.smoothed(smoothings) if np.abs(np.log(ratios)).max() > np.log(_SUITS) else None
