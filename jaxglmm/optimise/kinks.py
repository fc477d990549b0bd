"""The search for a likelihood with kinks, whose smoothing must suit the estimates that it leads to."""

from dataclasses import replace

import numpy as np

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import METHODS, stages
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.marginal.smoothing import Smoothing, thinness
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.run import LEAD_ITERATIONS, Ending, Start, Watcher, run
from jaxglmm.optimise.search import Search
from jaxglmm.tiers import to_host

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
            break
        problem, theta, is_close = better, ending.point.theta, True
    return ending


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
    laplace = problem.laplace(point)
    parts = point.evaluation.conditional.by_response(
        *to_host((laplace.selected.leverage, laplace.mode.weights))
    )
    smoothings: list[Smoothing | None] = []
    ratios: list[float] = []
    for response, old, (_, leverage, weights) in zip(
        problem.design.all_rows, problem.smoothings, parts, strict=True
    ):
        rows = slice(len(response.y))
        information = max(np.abs(weights[rows]).sum() / response.total_weight, tolerances.ROUNDING**10)
        sds = np.sqrt(np.maximum(leverage[rows], 0.0))
        is_response = len(smoothings) < len(problem.design.responses)
        new = old and Smoothing.of(response, sds, information**-0.5 if is_response else float(np.median(sds)))
        smoothings.append(new)
        if old and new:
            ratios += [*np.median(np.divide(new.widths(response), old.widths(response)), axis=1)]
    return problem.smoothed(smoothings) if np.abs(np.log(ratios)).max() > np.log(_SUITS) else None
