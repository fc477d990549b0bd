"""method="auto": the paper's method, kept if its measured error is immaterial, and else a closer one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.marginal.methods import METHODS
from jaxglmm.marginal.methods.ep import Propagation, why_not_ep
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.marginal.methods.fully_exponential import FullyExponential
from jaxglmm.marginal.methods.monte_carlo import MonteCarlo, cost
from jaxglmm.marginal.methods.quadrature import Quadrature, evaluations
from jaxglmm.marginal.problem import Problem
from jaxglmm.optimise import diagnosis
from jaxglmm.optimise.assessment import Assessment, assess, moves_to
from jaxglmm.optimise.driver import solution_of
from jaxglmm.optimise.em import Outcome
from jaxglmm.optimise.kinks import highest_ending, with_first_smoothing
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.run import Ending, Watcher
from jaxglmm.optimise.solution import Solution
from jaxglmm.runtime.threads import blas_threads_for

_NEAR_MISS = 0.8  # of the material error: one Newton step may understate a move by that much
_ROUGH_NEAR_MISS = 0.4  # the same without the measured Jacobian
_WORTH_MORE = 30.0  # times the usual budget for quadrature, once ep is known to be off
_MATERIAL = tolerances.MATERIAL_ERROR
_WITHIN = f"within {_MATERIAL[0]:g} standard errors or {_MATERIAL[1]:.0%}"
_EXACT_RAN = "{}, which is exact, ran because {}."


class _Attempt(NamedTuple):
    options: Options
    ending: Ending
    assessment: Assessment

    @property
    def has_answer(self) -> bool:
        return self.ending.converged and not self.ending.method.failure

    @property
    def error(self) -> float:
        """As a multiple of what is material."""
        if not self.has_answer or self.assessment.is_unknown or self.assessment.n_negative:
            return np.inf
        return self.assessment.moves.against(_MATERIAL) if self.assessment.moves else 0.0

    @property
    def fault(self) -> str:
        name, moves = self.options.method, self.assessment.moves
        if not self.has_answer:
            return f"{name} did not converge"
        if self.assessment.n_negative:
            return f"{name} gave some effects a negative variance"
        if moves is None:
            return f"the error of {name} could not be measured"
        errors, relative = moves.worst()
        return f"{name} was off by about {relative:.0%} ({errors:.2f} standard errors)"


def estimate_automatically(
    problem: Problem, options: Options, start: np.ndarray | None, is_close: bool, watcher: Watcher | None
) -> tuple[Options, Solution]:
    """The options of the method that gave the estimates, and its solution. `options` name the paper's."""

    def attempt(method: str, near: _Attempt | None) -> _Attempt:
        # To a sampled method, `tolerance` would mean its Monte Carlo error.
        tolerance = None if METHODS[method].kind.is_sampled else options.tolerance
        chosen = replace(options, method=method, tolerance=tolerance)
        origin = (problem, start, is_close and near is None)
        if near and near.has_answer:
            origin = (near.ending.problem, near.ending.point.theta, True)
        ending = highest_ending(origin[0], chosen, *origin[1:], watcher)
        return _Attempt(chosen, ending, assess(ending, limits=_MATERIAL))

    def finished(chosen: _Attempt, reason: str) -> tuple[Options, Solution]:
        solution = solution_of(chosen.ending, chosen.options, chosen.assessment, _MATERIAL)
        return chosen.options, replace(solution, details=solution.details | {"choice": reason})

    with blas_threads_for(problem.ordering.n_dense):
        if any(problem.kink_scales) and problem.design.groups:
            return finished(*_integrate(with_first_smoothing(problem), attempt, "the likelihood has kinks"))
        if problem.design.distributed_groups:
            return finished(*_integrate(problem, attempt, "the effects are not normal"))
        # The paper's correction would be repeated for each of many loadings, and take far longer.
        has_factors = any(problem.are_thin) and not problem.is_exact
        if has_factors and evaluations(problem) <= tolerances.QUADRATURE_FITS:
            exact = attempt(Quadrature.name, None)
            if exact.has_answer:
                return finished(exact, _EXACT_RAN.format(Quadrature.name, "it is quick for few factors"))
        paper = attempt(FullyExponential.name, None)
        if _no_method_would_differ(paper):
            return paper.options, solution_of(paper.ending, paper.options, paper.assessment)
        return finished(*_choose(problem, paper, attempt))


def _integrate(
    problem: Problem, attempt: Callable[[str, _Attempt | None], _Attempt], cause: str
) -> tuple[_Attempt, str]:
    """For a model that no expansion about the mode describes."""
    work = evaluations(problem) / tolerances.QUADRATURE_FITS
    if work > 1 and not why_not_ep(problem):
        ep = attempt(Propagation.name, None)
        may_sample = not problem.is_smoothed and cost(problem) <= tolerances.MONTE_CARLO_FITS
        if ep.error > 1 and (work <= _WORTH_MORE or may_sample):
            exact = attempt(Quadrature.name if work <= _WORTH_MORE else MonteCarlo.name, ep)
            if exact.has_answer:
                return exact, _EXACT_RAN.format(exact.options.method, f"{cause} and {ep.fault}")
        return ep, f"{Propagation.name} ran because {cause}."
    return attempt(Quadrature.name, None), _EXACT_RAN.format(Quadrature.name, cause)


def _no_method_would_differ(paper: _Attempt) -> bool:
    ending = paper.ending
    was_cut_short = ending.outcome is Outcome.ITERATION_LIMIT and paper.options.max_iterations is not None
    return ending.problem.is_exact or was_cut_short or bool(diagnosis.separated(ending))


def _choose(
    problem: Problem, paper: _Attempt, attempt: Callable[[str, _Attempt | None], _Attempt]
) -> tuple[_Attempt, str]:
    """The answer to give, and why, in a sentence."""
    kept = f"{paper.options.method} was kept, as its estimates are {_WITHIN} of a closer method's."
    near_miss = _NEAR_MISS if paper.ending.jacobian is not None else _ROUGH_NEAR_MISS
    if paper.error < near_miss:
        slight = f"{paper.options.method} was kept, as the terms that it leaves out are slight."
        return paper, slight if paper.assessment.moves is None else kept
    if evaluations(problem) <= tolerances.QUADRATURE_FITS:
        exact = attempt(Quadrature.name, paper)
        if exact.has_answer or exact.ending.outcome is Outcome.RUNAWAY:
            paper = _measured_against(paper, exact)
            reason = _EXACT_RAN.format(Quadrature.name, paper.fault)
            return (paper, kept) if paper.error <= 1 else (exact, reason)
    if paper.error <= 1 and paper.ending.jacobian is not None:
        return paper, kept
    ep = paper if why_not_ep(problem) else attempt(Propagation.name, paper)
    if ep.error >= near_miss and cost(problem) <= tolerances.MONTE_CARLO_FITS:
        exact = attempt(MonteCarlo.name, ep)
        if exact.has_answer:
            paper = _measured_against(paper, exact)
            reason = _EXACT_RAN.format(MonteCarlo.name, f"{paper.fault} and ep was in doubt")
            return (paper, kept) if paper.error <= 1 else (exact, reason)
    if ep is not paper and ep.has_answer and ep.error <= paper.error:
        return ep, f"{Propagation.name} ran because {paper.fault}."
    if paper.has_answer:
        return paper, f"{paper.options.method} was kept, as no closer method was both affordable and better."
    last = attempt(LaplaceLikelihood.name, None)
    return last, f"{last.options.method} ran because {paper.fault}, and nor did ep."


def _measured_against(paper: _Attempt, exact: _Attempt) -> _Attempt:
    """The paper's attempt, with its true error in place of the one that a Newton step predicted."""
    if not (paper.has_answer and exact.has_answer):
        return paper._replace(assessment=paper.assessment._replace(moves=None, is_unknown=True))
    # By the standard errors of each, since a variance at zero has none.
    there = moves_to(paper.ending, exact.ending.estimates)
    back = moves_to(exact.ending, paper.ending.estimates, is_closer=True)
    moves = max(there, back, key=lambda moves: moves.against(_MATERIAL))
    return paper._replace(assessment=paper.assessment._replace(moves=moves, is_unknown=False))
