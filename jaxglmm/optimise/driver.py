"""From a Problem to a Solution: the stages of the EM loop, then the standard errors and the verdict."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxglmm.estimation import quality, verdict
from jaxglmm.optimise.em import Outcome, iterate
from jaxglmm.marginal.methods import stages
from jaxglmm.estimation.newton import is_stable, newton_step, scaled_spectrum
from jaxglmm.optimise.observed import score_jacobian, uncertainty
from jaxglmm.optimise.options import Options
from jaxglmm.marginal.problem import Method, Point, Problem
from jaxglmm.optimise.solution import Iteration, Solution
from jaxglmm.estimation.stepper import Stepper
from jaxglmm.runtime.threads import blas_threads_for

# Tolerances are per root row: standard errors shrink as rows grow, and rounding error does not.
_TOLERANCE = 1e-6
_LEAD_TOLERANCE = 0.02  # for a stage that only leads up to the method
_LEAD_ITERATIONS = 25
_SHALLOW = 0.05  # scaled information
_NEGLIGIBLE = 0.01  # standard errors
_FEW_ROWS = 5000
_WIDER = 3.0  # times the standard deviations of the first start
_HIGHER = 5e-4  # log-likelihood, above the error of any method's nodes


def estimate(
    problem: Problem,
    options: Options,
    start: np.ndarray | None = None,
    on_iteration: Callable[[Iteration], None] | None = None,
) -> Solution:
    """`start` is a theta that is already close, so the stages that lead up to the method are skipped."""
    with blas_threads_for(problem.pattern.n_dense):
        methods = stages(
            problem, options.method, options.accelerate, options.variance_correction, options.seed
        )
        theta = problem.coordinates.start if start is None else start
        run = _Run(problem, options, methods, on_iteration)
        if not run.go_from(theta, is_close=start is not None):
            verdict.refuse_start(problem, theta, methods[0])
        if start is None and run.may_be_local():
            wider = np.where(problem.layout.mask(*problem.layout.groups), _WIDER * theta, theta)
            second = _Run(problem, options, methods, on_iteration)
            if second.go_from(wider, is_close=False) and second.beats(run):
                run = second
        return _solution(run, run.observed_information() if options.standard_errors else None)


class _Run:
    stepper: Stepper
    outcome: Outcome

    def __init__(
        self,
        problem: Problem,
        options: Options,
        methods: Sequence[Method],
        on_iteration: Callable[[Iteration], None] | None,
    ) -> None:
        self.problem, self.options, self._on_iteration = problem, options, on_iteration
        *self._leading, self.method = methods
        self._rows = sum(len(response.y) for response in problem.design.responses)
        self._tolerance = options.tolerance or _TOLERANCE * np.sqrt(self._rows)
        self._lead_tolerance = _LEAD_TOLERANCE * np.sqrt(self._rows)
        self.history: list[Iteration] = []

    def go_from(self, theta: np.ndarray, is_close: bool) -> bool:
        """Iterate to an outcome. False if not even the first E step works."""
        # Even a close start may need a cheaper stage's E step, from which ep chooses its nodes.
        cheapest = self._leading[:1]
        for method in [self.method, *cheapest] if is_close or not cheapest else cheapest:
            if point := self.problem.evaluate(theta, method, None, 0.01 * self._lead_tolerance):
                self.stepper = Stepper(self.problem, method, point)
                self._record(self.stepper)
                if not is_close:
                    self._lead_up()
                self._solve()
                return True
        return False

    def may_be_local(self) -> bool:
        """With few data, a boundary can hide a higher maximum. So can Laplace's spikes, at convex rows."""
        point, has_likelihood = self.stepper.point, self.method.name == self.method.loglik_method
        if not (has_likelihood and self.options.accelerate and self._rows <= _FEW_ROWS and point.matrices):
            return False
        weights = np.asarray(point.posterior.laplace.mode.weights)
        if self.method.name == "laplace" and weights.min() < -1e-6 * weights.max():
            return self.outcome in (Outcome.CONVERGED, Outcome.STUCK)
        return self.outcome is Outcome.CONVERGED and any(matrix.at_boundary for matrix in point.matrices)

    def beats(self, other: "_Run") -> bool:
        gain = self.stepper.point.loglik - other.stepper.point.loglik
        return self.outcome is Outcome.CONVERGED and (other.outcome is Outcome.STUCK or gain > _HIGHER)

    def observed_information(self) -> np.ndarray | None:
        """The score's Jacobian at a root. It also has the last word on whether this is a maximum."""
        jacobian = self._jacobian()
        if jacobian is not None and not self._is_stable(jacobian) and self.stepper.leave_saddle(jacobian):
            self._solve()
            return self._jacobian()
        return jacobian

    def _lead_up(self) -> None:
        """The cheaper stages: the first roughly, the next closely. One that goes astray is forgotten."""
        for method, tolerance in zip(
            self._leading, [self._lead_tolerance, 10 * self._tolerance], strict=False
        ):
            before = self.stepper.problem, self.stepper.method, self.stepper.point
            outcome = self._iterate(method, tolerance, _LEAD_ITERATIONS)
            if outcome is Outcome.RUNAWAY or (self.options.accelerate and outcome is not Outcome.CONVERGED):
                self.stepper = Stepper(*before)

    def _solve(self) -> None:
        """The method itself, again with more draws or nodes for as long as it asks for them."""
        self.method = self._refined() or self.method
        while (outcome := self._iterate(self.method, self._tolerance)) is Outcome.CONVERGED:
            if (refined := self._refined()) is None:
                self.stepper.snap_to_boundary()
                break
            self.method = refined
        self.stepper.turn_back()
        if outcome is Outcome.CONVERGED:
            self._sharpen_if_flat()
        self.outcome = outcome

    def _iterate(self, method: Method, tolerance: float, limit: float = np.inf) -> Outcome:
        if not self.stepper.switch(method, tolerance, 0.01 * self._lead_tolerance):
            return Outcome.NO_E_STEP
        remaining = int(min(limit, self.options.iteration_limit + 1 - len(self.history)))
        return iterate(self.stepper, self.options.accelerate, max(remaining, 0), self._record)

    def _sharpen_if_flat(self) -> None:
        """Information from a few steps back cannot tell a flat direction from a shallow one."""
        rest = ~self.problem.layout.is_beta
        information = self.stepper.information[np.ix_(rest, rest)]
        if np.any(scaled_spectrum(information, self.problem.coordinates.units[rest])[0] < _SHALLOW):
            self.stepper.refresh_information()

    def _refined(self) -> Method | None:
        return self.method.refined(self.stepper.problem, self.stepper.point, self.stepper.information)

    def _is_stable(self, jacobian: np.ndarray) -> bool:
        return is_stable(jacobian, self.stepper.information, self.problem.coordinates.units)

    def _jacobian(self) -> np.ndarray | None:
        if self.outcome is not Outcome.CONVERGED:
            return None
        problem, point, method = self.problem, self.stepper.point, self.method
        information = self.stepper.refresh_information()
        cheaper = method.without_costly_terms
        plain = cheaper and problem.evaluate(point.theta, cheaper, point, 1.0)
        if cheaper and plain:
            # A smooth term that barely moves the estimates barely moves their information.
            moved = newton_step(information, plain.score - point.score, problem.coordinates.units)[1]
            method = cheaper if moved < _NEGLIGIBLE else method
        return score_jacobian(problem, method, point, information, ~self.stepper.at_limit)

    def _record(self, stepper: Stepper) -> None:
        self.history.append(Iteration(stepper.method.name, stepper.point.loglik, stepper.distance))
        if self._on_iteration:
            self._on_iteration(self.history[-1])


def _solution(run: _Run, jacobian: np.ndarray | None) -> Solution:
    problem, stepper, point, outcome = run.problem, run.stepper, run.stepper.point, run.outcome
    to_natural, size = problem.coordinates.to_natural, problem.layout.size
    failure = verdict.failure(outcome, stepper, run.method, len(run.history) - 1)
    if failure:
        covariance, flat = np.full((size, size), np.nan), np.zeros((size, 0))
    else:
        covariance, flat = uncertainty(problem, jacobian, stepper.information, ~stepper.at_limit)
    cautions = verdict.undetermined(stepper, flat)
    if run.options.standard_errors and not failure and np.isnan(covariance).any():
        cautions += ("The observed information is not positive definite, so there are no standard errors.",)
    measured = quality.measure(problem, point, run.method)
    method_failed = outcome in (Outcome.RUNAWAY, Outcome.STUCK, Outcome.NO_E_STEP)
    effects, effect_covariances = _effects(problem, point)
    return Solution(
        estimates=problem.coordinates.estimates_of(point.theta),
        covariance=to_natural @ covariance @ to_natural.T,
        flat=to_natural @ flat,
        loglik=point.loglik,
        loglik_method="exact" if problem.is_exact else stepper.method.loglik_method,
        effects=effects,
        effect_covariances=effect_covariances,
        failure=failure,
        boundaries=verdict.boundaries(stepper),
        cautions=cautions,
        advice=quality.advice(problem, run.method, measured, method_failed),
        expansion_size=measured.expansion_size,
        details={"variance_bias": measured.variance_bias, **run.method.details},
        history=tuple(run.history),
    )


def _effects(problem: Problem, point: Point) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """E[b] and var[b] from those of u."""
    mean, blocks = jax.device_get((point.posterior.mean, point.posterior.blocks))
    means, effects, covariances = problem.pattern.split(mean), [], []
    for index, (group, matrix) in enumerate(zip(problem.design.groups, point.matrices, strict=True)):
        place, levels = problem.order.index(index), len(group.levels)
        root = matrix.root * (np.diag(matrix.value) > 0)[:, None]
        half = np.tensordot(blocks[place][:levels], root, (2, 1))
        whole = np.tensordot(half, root, (1, 1))
        effects.append(means[place][:levels] @ root.T)
        covariances.append(0.5 * (whole + whole.swapaxes(1, 2)))
    return tuple(effects), tuple(covariances)
