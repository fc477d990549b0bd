"""From a Problem to a Solution, by one named method."""

import numpy as np

from jaxglmm import tolerances
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.smoothing import to_details
from jaxglmm.optimise import diagnosis, probing
from jaxglmm.optimise.assessment import Assessment, assess
from jaxglmm.optimise.kinks import highest_ending
from jaxglmm.optimise.observed import uncertainty
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.run import Ending, Watcher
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
    with blas_threads_for(problem.ordering.n_dense):
        return solution_of(highest_ending(problem, options, start, is_close, watcher), options)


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
    if ending.may_be_local and not failure:
        cautions += (
            "This may be only a local maximum: another start rose far higher, but did not converge. "
            "Try another method.",
        )
    if options.standard_errors and not failure and np.isnan(errors.root).any():
        cautions += ("The observed information is not positive definite, so there are no standard errors.",)
    assessment = assessment or assess(ending, is_wanted=not failure)
    effects, effect_covariances = problem.effects(point)
    details = {**assessment.details, **method.details, **to_details(problem.design, problem.smoothings)}
    if ending.n_untried:
        details["untried_starts"] = ending.n_untried
    if not problem.has_factor:
        details |= {"solver": "iterative", **(problem.noise._asdict() if problem.noise else {})}
    return Solution(
        estimates=ending.estimates,
        root=errors.root,
        flat=errors.flat,
        limits=errors.limits,
        loglik=point.loglik - point.log_prior,
        loglik_method="exact" if problem.is_exact else ending.equations.method.loglik_method,
        effects=effects,
        effect_covariances=effect_covariances,
        failure=failure,
        boundaries=diagnosis.boundaries(ending),
        cautions=cautions,
        advice=assessment.advice(ending, limits) or diagnosis.smoothing_advice(problem),
        expansion_size=assessment.quality.expansion_size,
        details=details,
        history=ending.history,
    )
