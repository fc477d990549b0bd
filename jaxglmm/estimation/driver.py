"""From a Problem to a Solution: the stages of the EM loop, then the standard errors and the verdict."""

from collections.abc import Callable

import jax
import numpy as np

from jaxglmm.estimation import verdict
from jaxglmm.estimation.em import Outcome, iterate
from jaxglmm.estimation.methods import stages
from jaxglmm.estimation.newton import newton_step
from jaxglmm.estimation.observed import Uncertainty, score_jacobian, uncertainty
from jaxglmm.estimation.options import Options
from jaxglmm.estimation.problem import Method, Point, Problem
from jaxglmm.estimation.solution import Iteration, Solution
from jaxglmm.estimation.stepper import Stepper

_TOLERANCE = 1e-6  # per root row: standard errors shrink as rows grow, and rounding error does not
_LEAD_TOLERANCE = 0.02  # likewise, for a stage that only leads up to the method
_LEAD_ITERATIONS = 25


def estimate(
    problem: Problem,
    options: Options,
    start: np.ndarray | None = None,
    on_iteration: Callable[[Iteration], None] | None = None,
) -> Solution:
    """`start` is a theta that is already close, so the stages that lead up to the method are skipped."""
    methods = stages(problem, options.method, options.accelerate, options.variance_correction, options.seed)
    *leading, method = methods if start is None else methods[-1:]
    root_rows = np.sqrt(sum(len(response.y) for response in problem.design.responses))
    tolerance = options.tolerance or _TOLERANCE * root_rows
    history: list[Iteration] = []

    def record(stepper: Stepper) -> None:
        history.append(Iteration(stepper.method.name, stepper.point.loglik, stepper.distance))
        if on_iteration:
            on_iteration(history[-1])

    def run(limit: int = options.iteration_limit) -> Outcome:
        remaining = options.iteration_limit + 1 - len(history)
        return iterate(stepper, options.accelerate, max(min(limit, remaining), 0), record)

    def switch(method: Method, tolerance: float) -> bool:
        point = problem.evaluate(
            stepper.point.theta, method, stepper.point, 0.01 * _LEAD_TOLERANCE * root_rows
        )
        if point is not None:
            stepper.switch(method, point, tolerance)
        return point is not None

    first = [*leading, method][0]
    theta = problem.coordinates.start if start is None else start
    point = problem.evaluate(theta, first, None, 0.01) or verdict.refuse_start(problem, theta, first)
    stepper = Stepper(problem, first, point, tolerance)
    record(stepper)
    for lead in leading:
        origin = stepper.point
        if switch(lead, _LEAD_TOLERANCE * root_rows) and run(_LEAD_ITERATIONS) is Outcome.RUNAWAY:
            stepper = Stepper(problem, lead, origin, tolerance)

    refined: Method | None = method.refined(problem, stepper.point, stepper.information) or method
    while refined is not None:
        outcome = run() if switch(refined, tolerance) else Outcome.NO_E_STEP
        method = refined
        refined = (
            method.refined(problem, stepper.point, stepper.information)
            if outcome is Outcome.CONVERGED
            else None
        )

    errors, cautions = _no_errors(problem), []
    if outcome is Outcome.CONVERGED:
        stepper.snap_to_boundary()
        if options.standard_errors:
            jacobian = _jacobian(stepper)
            # The observed information has the last word on whether this is a maximum.
            if jacobian is not None and stepper.leave_saddle(jacobian):
                outcome = run()
                stepper.snap_to_boundary()
                jacobian = _jacobian(stepper)
            if jacobian is not None and outcome is Outcome.CONVERGED:
                errors = uncertainty(problem, jacobian, stepper.information, ~stepper.at_limit)
            cautions = verdict.cautions(stepper, errors) if outcome is Outcome.CONVERGED else []
    return _solution(stepper, method, options, outcome, errors, cautions, history)


def _jacobian(stepper: Stepper) -> np.ndarray | None:
    problem, point, method = stepper.problem, stepper.point, stepper.method
    stepper.information = problem.information(point)
    if (cheaper := method.without_costly_terms) and (
        plain := problem.evaluate(point.theta, cheaper, point, 1.0)
    ):
        # A smooth term that barely moves the estimates barely moves their information.
        if newton_step(stepper.information, plain.score - point.score, problem.coordinates.units)[1] < 0.01:
            method = cheaper
    return score_jacobian(problem, method, point, stepper.information, ~stepper.at_limit)


def _no_errors(problem: Problem) -> Uncertainty:
    size = problem.layout.size
    return Uncertainty(np.full((size, size), np.nan), np.zeros((size, 0)))


def _solution(
    stepper: Stepper,
    method: Method,
    options: Options,
    outcome: Outcome,
    errors: Uncertainty,
    cautions: list[str],
    history: list[Iteration],
) -> Solution:
    problem, point = stepper.problem, stepper.point
    to_natural, size = problem.coordinates.to_natural, verdict.expansion_size(problem, point)
    exact = problem.is_normal or not problem.design.groups
    effects, effect_covariances = _effects(problem, point)
    return Solution(
        estimates=problem.coordinates.estimates_of(point.theta),
        covariance=to_natural @ errors.covariance @ to_natural.T,
        flat=to_natural @ errors.flat,
        loglik=point.loglik,
        loglik_method="exact"
        if exact
        else stepper.method.name
        if stepper.method.name in ("ep", "quadrature")
        else "laplace",
        effects=effects,
        effect_covariances=effect_covariances,
        failure=verdict.failure(outcome, stepper, method, len(history) - 1),
        boundaries=verdict.boundaries(stepper),
        cautions=tuple(cautions),
        advice=verdict.advice(problem, method, size, outcome),
        expansion_size=size,
        details=method.details,
        history=tuple(history),
    )


def _effects(problem: Problem, point: Point) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """E[b] and var[b] from those of u."""
    mean, blocks = jax.device_get((point.posterior.mean, point.posterior.blocks))
    by_group = dict(zip(problem.order, zip(problem.pattern.split(mean), blocks, strict=True), strict=False))
    effects, covariances = [], []
    for index, (group, matrix) in enumerate(zip(problem.design.groups, point.matrices, strict=True)):
        own, block = (np.asarray(part)[: len(group.levels)] for part in by_group[index])
        root = matrix.root * (np.diag(matrix.value) > 0)[:, None]
        effects.append(own @ root.T)
        covariances.append(
            np.einsum("ab,jbc,dc->jad", root, 0.5 * (block + block.swapaxes(1, 2)), root, optimize=True)
        )
    return tuple(effects), tuple(covariances)
