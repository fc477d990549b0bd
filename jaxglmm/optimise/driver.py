"""From a Problem to a Solution: which starts are tried, and which of their endings is kept."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.methods import stages
from jaxglmm.marginal.problem import Problem
from jaxglmm.optimise import diagnosis, probing
from jaxglmm.optimise.assessment import Assessment, assess
from jaxglmm.optimise.em import Outcome
from jaxglmm.optimise.observed import uncertainty
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.rivals import rival_starts
from jaxglmm.optimise.run import Ending, Watcher, run
from jaxglmm.optimise.solution import Solution
from jaxglmm.runtime.threads import blas_threads_for


def estimate(
    problem: Problem,
    options: Options,
    start: np.ndarray | None = None,
    *,
    is_close: bool = True,
    watcher: Watcher | None = None,
) -> Solution:
    """By the method that `options` names."""
    with blas_threads_for(problem.ordering.n_dense):
        return solution_of(best_ending(problem, options, start, is_close, watcher), options)


def best_ending(
    problem: Problem, options: Options, start: np.ndarray | None, is_close: bool, watcher: Watcher | None
) -> Ending:
    """A `start` only saves time: unless it leads to a plain maximum, the fit ends as it would without one.

    One that `is_close` skips the stages that lead up to the method.
    """
    methods = stages(problem, options)
    run_from = partial(run, methods=methods, options=options, watcher=watcher)
    given = None if start is None else run_from(problem, theta=start, is_close=is_close)
    if given and not _may_depend_on_start(given, options):
        return given
    cold = problem.cold
    ending = run_from(cold, theta=cold.coordinates.start, is_close=False)
    for other in map(cold.guessed, range(1, cold.coordinates.n_starts)):
        found = run_from(other, theta=other.coordinates.start, is_close=False)
        if found and found.converged and (not ending or not ending.converged or _is_higher(found, ending)):
            cold, ending = other, found
    if not ending:
        return given or diagnosis.refuse_start(cold, methods[0])
    if (ending.method.has_likelihood() or _is_contested(cold)) and _may_be_local(ending, options):
        wider = _adapted(cold, methods[0], options, _wider_start(cold, ending))
        ending = _better(ending, run_from(cold, theta=wider, is_close=False))
    if ending.converged and _is_worth_another_start(cold, options):
        for rival in rival_starts(ending.state):
            ending = _better(ending, run_from(cold, theta=rival, is_close=False))
    return _better(ending, given)


def _is_higher(first: Ending, second: Ending) -> bool:
    """A method that maximises no likelihood goes by a difference that is larger than methods make."""
    margin = tolerances.HIGHER if first.method.has_likelihood() else 1.0
    return first.point.loglik > second.point.loglik + margin


def _wider_start(problem: Problem, ending: Ending) -> np.ndarray:
    """Larger variances, with the coefficients moved as far again as the effects have moved them."""
    scales, start = problem.scales, problem.coordinates.start
    has_estimates = ending.converged and not ending.findings.limits.size
    return np.where(
        scales.is_location & has_estimates, 2 * ending.point.theta - start, problem.widened(start)
    )


class _Tether(NamedTuple):
    """A penalty that holds some parameters near their values."""

    anchor: np.ndarray
    stiffness: np.ndarray

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        pull = self.stiffness * (theta - self.anchor)
        return float(pull @ (theta - self.anchor)) / 2, pull

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        return np.diag(self.stiffness)


def _is_contested(problem: Problem) -> bool:
    """Whether a family's parameter could take the place of the effects."""
    return not problem.is_exact and bool(problem.scales.is_bounded.any())


def _adapted(problem: Problem, method: Method, options: Options, start: np.ndarray) -> np.ndarray:
    """With the families fitted to these variances. A dispersion that explains all would undo them at once."""
    if not _is_contested(problem):
        return start
    rough = replace(options, standard_errors=False, tolerance=0.1, max_iterations=tolerances.LEAD_ITERATIONS)
    # Such a dispersion also makes the guess of the variances too small, so they are held wider still.
    widest = problem.widened(start)
    tether = _Tether(widest, problem.n_rows * (problem.scales.group >= 0))
    held = run(problem, [method], rough, widest, is_close=True, penalty=tether)
    # A run that is stuck has still moved the families, and this is only a start.
    if not held or held.outcome not in (Outcome.CONVERGED, Outcome.STUCK) or held.findings.limits.size:
        return start
    return held.point.theta


def _may_depend_on_start(ending: Ending, options: Options) -> bool:
    if ending.outcome is Outcome.ITERATION_LIMIT:
        return options.max_iterations is None  # a user who sets a limit goes on in steps
    return not ending.converged or _may_be_local(ending, options) or _may_have_rivals(ending, options)


def _is_worth_another_start(problem: Problem, options: Options) -> bool:
    return options.accelerate and problem.has_few_rows


def _may_have_rivals(ending: Ending, options: Options) -> bool:
    """With few data, whether the start may have chosen among maxima, or have stayed on a plateau."""
    problem, matrices = ending.problem, ending.point.matrices
    if not _is_worth_another_start(problem, options):
        return False
    is_strained = ending.method.has_spurious_peaks and not problem.is_exact
    is_strained &= any(matrix.eigenvalues[-1] > tolerances.STRAINED_VARIANCE for matrix in matrices)
    # The paper's corrections stand on Laplace's approximation, and have roots near its spurious peaks.
    is_strained |= not ending.method.has_likelihood() and _has_convex_rows(ending)
    owners = [*problem.design.groups, *(response.errors for response in problem.design.responses)]
    has_several = any(owner and owner.structure.has_several_maxima for owner in owners)
    has_several = has_several or bool(rival_starts(ending.state))
    return is_strained or has_several or ending.findings.undetermined.size > 0


def _may_be_local(ending: Ending, options: Options) -> bool:
    """With few data, a boundary can hide a higher maximum, and so can an approximation's spurious peak."""
    if not _is_worth_another_start(ending.problem, options):
        return False
    if ending.method.has_spurious_peaks and _has_convex_rows(ending):
        return ending.outcome in (Outcome.CONVERGED, Outcome.STUCK)
    is_singular = any(matrix.at_boundary for matrix in ending.point.matrices)
    return ending.converged and (is_singular or ending.findings.limits.size > 0)


def _has_convex_rows(ending: Ending) -> bool:
    parts, weights = ending.problem.parts, ending.point.evaluation.posterior.laplace.mode.weights
    least, greatest = np.max(parts.everywhere([(-own.min(), own.max()) for own in parts.apart(weights)]), 0)
    return bool(ending.point.matrices) and least > tolerances.CONVEX_ROW * greatest


def _better(first: Ending, second: Ending | None) -> Ending:
    """The first, unless the second has converged to something that it has not reached."""
    if second is None:
        return first
    if not second.converged:
        return _beside(first, second)
    if not first.converged:
        # A runaway's likelihood was still rising, so a lower root elsewhere is no maximum.
        is_lower = (
            first.method.has_likelihood() and second.point.loglik < first.point.loglik - tolerances.HIGHER
        )
        return first if first.outcome is Outcome.RUNAWAY and is_lower else _beside(second, first)
    return second if _is_higher(second, first) else first


def _beside(kept: Ending, unconverged: Ending) -> Ending:
    """The ending that is kept, marked if the other rose far higher."""
    is_comparable = kept.method.has_likelihood() and unconverged.outcome is not Outcome.NO_E_STEP
    is_beaten = is_comparable and unconverged.point.loglik > kept.point.loglik + tolerances.FAR_HIGHER
    return kept._replace(is_beaten=True) if is_beaten else kept


def solution_of(
    ending: Ending,
    options: Options,
    assessment: Assessment | None = None,
    limits: tuple[float, float] = tolerances.POOR_ERROR,
) -> Solution:
    problem, point, method = ending.problem, ending.point, ending.method
    failure = diagnosis.failure(ending) or method.failure
    errors = uncertainty(ending, is_wanted=options.standard_errors and not failure)
    cautions = () if failure else diagnosis.undetermined(ending, errors.flat) + method.cautions
    cautions += probing.caution(problem.noise) + diagnosis.family_cautions(ending)
    if ending.is_beaten and not failure:
        cautions += (
            "This may be only a local maximum: another start rose far higher, but did not converge. "
            "Try another method.",
        )
    if options.standard_errors and not failure and np.isnan(errors.covariance).any():
        cautions += ("The observed information is not positive definite, so there are no standard errors.",)
    assessment = assessment or assess(ending, is_wanted=not failure)
    effects, effect_covariances = problem.effects(point)
    return Solution(
        estimates=problem.coordinates.estimates_of(point.theta),
        covariance=errors.covariance,
        flat=errors.flat,
        limits=errors.limits,
        loglik=point.loglik,
        loglik_method="exact" if problem.is_exact else ending.equations.method.loglik_method,
        effects=effects,
        effect_covariances=effect_covariances,
        failure=failure,
        boundaries=diagnosis.boundaries(ending),
        cautions=cautions,
        advice=assessment.advice(ending, limits),
        expansion_size=assessment.quality.expansion_size,
        details={**assessment.details, **method.details, **_solver_details(problem)},
        history=ending.history,
    )


def _solver_details(problem: Problem) -> dict[str, str | float]:
    if problem.has_factor:
        return {}
    return {"solver": "iterative", **(problem.noise._asdict() if problem.noise else {})}
