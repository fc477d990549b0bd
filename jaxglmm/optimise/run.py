"""One run of the loop from one start: through the stages, to a root that has been examined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.method import Method, Trial
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.optimise.boundary import inside_boundary, snapped_to_boundary
from jaxglmm.optimise.em import Outcome, iterate
from jaxglmm.optimise.equations import Equations, equations_of, point_of
from jaxglmm.optimise.examination import Findings, examine
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.probing import with_enough_probes
from jaxglmm.optimise.solution import Iteration
from jaxglmm.optimise.state import State

_LEAD_ROOT = 0.02  # like ROOT, for a cheap stage that only leads up to the method
LEAD_ITERATIONS = 25  # such a stage is abandoned if it needs more
_NOISE_ROUNDS = 3  # of measuring the iterative solver's noise and converging again
ESCAPES = 5  # from roots that only looked like maxima, before a run gives up
_MAY_BE_FLAT = 0.05  # scaled: if an old information has a smaller eigenvalue, it is computed again

Watcher = Callable[[Iteration, Callable[[], Estimates] | None], None]  # the estimates are for checkpoints


class Start(NamedTuple):
    problem: Problem
    theta: np.ndarray
    is_close: bool = False  # if so, the stages that lead up to the method are skipped


class Ending(NamedTuple):
    """The final state of a run, and all else that its diagnosis reads."""

    start: Start
    state: State
    outcome: Outcome
    method: Method  # as last refined; the state's may be an earlier stage, if this one had no E step
    findings: Findings
    jacobian: np.ndarray | None  # the score's, if it was measured
    history: tuple[Iteration, ...]
    may_be_local: bool = False  # another run rose far higher, but did not converge
    n_untried: int = 0  # starts for which the search had no budget

    @property
    def equations(self) -> Equations:
        return equations_of(self.state)

    @property
    def problem(self) -> Problem:
        return self.equations.problem

    @property
    def point(self) -> Point:
        return point_of(self.state)

    @property
    def estimates(self) -> Estimates:
        return _estimates(self.state)

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


@dataclass(frozen=True)
class _Loop:
    """The EM loop with one history, and one limit on iterations, for all the stages of a run."""

    options: Options
    watcher: Watcher | None
    history: list[Iteration] = field(default_factory=list)

    def record(self, state: State) -> None:
        self.history.append(Iteration(equations_of(state).method.name, state.point.loglik, state.distance))
        if self.watcher:
            self.watcher(self.history[-1], partial(_estimates, state))

    def report(self, progress: str) -> None:
        """Between iterations, and with no entry in the history."""
        if self.watcher:
            self.watcher(self.history[-1]._replace(stage=progress), None)

    def iterate(self, state: State, limit: float = np.inf) -> tuple[State, Outcome]:
        remaining = int(min(limit, self.options.iteration_limit + 1 - len(self.history)))
        return iterate(state, self.options.accelerate, max(remaining, 0), self.record)


def run(
    start: Start, methods: Sequence[Method], options: Options, watcher: Watcher | None = None
) -> Ending | None:
    """None if not even the first E step works."""
    (problem, theta, is_close), (*leading, method) = start, methods
    problems = [problem] if problem.has_factor else []
    if problem.solvers.has_lead and (options.accelerate or not problem.has_factor):
        problems.insert(0, problem.under(problem.solvers.lead))
    # Even a close start may need a cheaper stage's E step, from which ep chooses its nodes.
    for under, first in product(problems, [method, *leading[:1]] if is_close else methods[:1]):
        if first.needs_factor and not under.has_factor:
            continue
        if state := _first_state(Equations(under, first), theta, options, is_close):
            loop = _Loop(options, watcher)
            loop.record(state)
            state, method = _approach(state if is_close else _lead_up(state, leading, loop), method, loop)
            return _finish(start, state, method, loop)
    return None


def resume(ending: Ending, state: State, options: Options, watcher: Watcher | None) -> Ending:
    """The same run, from this state on."""
    loop = _Loop(options, watcher, list(ending.history))
    if state is not ending.state:
        loop.record(state)
    return _finish(ending.start, state, ending.method, loop)


def _first_state(equations: Equations, theta: np.ndarray, options: Options, is_close: bool) -> State | None:
    problem = equations.problem
    point = equations.evaluate(theta, None, _first_accuracy(problem))
    if not point and is_close:
        equations = replace(equations, problem=problem.with_possible_effects(theta))
        point = equations.evaluate(theta, None, _first_accuracy(problem))
    return State.at(equations, point, options.tolerance_for(problem.n_rows)) if point else None


def _lead_up(state: State, methods: Sequence[Method], loop: _Loop) -> State:
    """Run the cheaper methods that give the method its start: the first roughly, the next closely."""
    rough = _LEAD_ROOT * np.sqrt(equations_of(state).problem.n_rows)
    for method, goal in zip(methods, [rough, 10 * state.tolerance], strict=False):
        state = _lead(state, method, goal, loop)
    return state


def _approach(state: State, method: Method, loop: _Loop) -> tuple[State, Method]:
    """Under the iterative solver, iterate with its fewest probes for as long as their noise allows."""
    if equations_of(state).problem.has_factor or method.needs_factor:
        return state, method
    method = method.refined(trial_at(state, loop.report)) or method
    return _lead(state, method, max(tolerances.CLOSE, state.tolerance), loop), method


def _lead(state: State, method: Method, goal: float, loop: _Loop) -> State:
    """Where this stage ends, or where it began if it fails."""
    if switched := _switched(state, method):
        reached, outcome = loop.iterate(replace(switched, tolerance=goal), LEAD_ITERATIONS)
        if outcome is Outcome.CONVERGED or not (loop.options.accelerate or outcome is Outcome.RUNAWAY):
            return replace(reached, tolerance=state.tolerance)
    return state


def _finish(start: Start, state: State, method: Method, loop: _Loop) -> Ending:
    """Converge by the method itself, and again from any higher point that examining the root finds."""
    problem, nothing = start.problem, Findings.none(len(state.point.theta))
    final = problem if problem.has_factor or problem.solvers.request.noise else None  # or yet to be measured
    for _ in range(ESCAPES + 1):
        state, outcome, method = _converge_finally(state, method, final, loop)
        if outcome is not Outcome.CONVERGED:
            return Ending(start, state, outcome, method, nothing, None, tuple(loop.history))
        state, jacobian = _observed(state, loop.options.standard_errors)
        if isinstance(found := examine(state, jacobian), Findings):
            return Ending(start, state, outcome, method, found, jacobian, tuple(loop.history))
        loop.record(state := found)
    return Ending(start, state, Outcome.STUCK, method, nothing, None, tuple(loop.history))


def _converge_finally(
    state: State, method: Method, final: Problem | None, loop: _Loop
) -> tuple[State, Outcome, Method]:
    """Under the solver that gives the final numbers. Noise is measured again if the root lies far away."""
    for round_ in range(_NOISE_ROUNDS):
        problem, here = equations_of(state).problem, state
        if final or problem.has_factor:
            moved = _under(state, final or problem)
            return _converge(moved, method, loop) if moved else (state, Outcome.NO_E_STEP, method)
        loop.report("measuring the solver's noise")
        pilot = inside_boundary(state)
        may_tilt = round_ < _NOISE_ROUNDS - 1 and equations_of(state).method is method
        axes = _determined_axes(pilot.curvature)
        probed = with_enough_probes(problem, equations_of(pilot).method, point_of(pilot), axes, may_tilt)
        if not (moved := _under(state, probed) if probed else None):
            return state, Outcome.NO_E_STEP, method
        state, outcome, method = _converge(moved, method, loop)
        if outcome is not Outcome.CONVERGED or _distance_in_units(here, state) < tolerances.STALE_NOISE:
            break
    return state, outcome, method


def _distance_in_units(before: State, after: State) -> float:
    """How far the groups' matrices and the families' parameters moved, leaving out those at a limit."""
    scales = before.objective.scales
    pairs = zip(point_of(before).matrices, point_of(after).matrices, strict=True)
    counts = ~scales.is_location & (scales.group < 0) & ~after.at_limit
    by_groups = (
        np.abs(old.scaled - new.scaled).max() / max(2 * old.eigenvalues[-1], 1.0) for old, new in pairs
    )
    return max(scales.length(counts * (after.point.theta - before.point.theta)), *by_groups)


def _under(state: State, other: Problem) -> State | None:
    """At the same theta with another problem's solver, keeping what is known of the Jacobian."""
    old, system = equations_of(state).problem, other.marginal.system
    equations = replace(equations_of(state), problem=old.under(system, other.noise, other.tilt))
    if system is old.marginal.system and other.tilt is old.tilt:
        return state if other.noise == old.noise else replace(state, objective=equations)
    point = equations.evaluate(state.point.theta, point_of(state), tolerances.INNER_SHARE * tolerances.CLOSE)
    return State(equations, point, state.jacobian, state.tolerance) if point else None


def _converge(state: State, method: Method, loop: _Loop) -> tuple[State, Outcome, Method]:
    """To a root, and again with more draws or nodes for as long as the method asks for them."""
    refined: Method | None = method.refined(trial_at(state, loop.report)) or method
    first = state
    while refined:
        method, switched = refined, _switched(state, refined)
        state, outcome = loop.iterate(switched) if switched else (state, Outcome.NO_E_STEP)
        refined = method.refined(trial_at(state, loop.report)) if outcome is Outcome.CONVERGED else None
        if outcome in (Outcome.NO_E_STEP, Outcome.STUCK) and (refined := method.fallback):
            state = first
    if outcome is Outcome.CONVERGED:
        state = snapped_to_boundary(state)
    if unrotated := equations_of(state).unrotated(point_of(state)):
        state = State.at(*unrotated, state.tolerance)
    return state, outcome, method


def _switched(state: State, method: Method) -> State | None:
    """At the same theta with another method, keeping what is known of the Jacobian."""
    equations = equations_of(state)
    if method is equations.method:
        return state
    equations = replace(equations, method=method)
    point = equations.evaluate(state.point.theta, point_of(state), _first_accuracy(equations.problem))
    return State(equations, point, state.jacobian, state.tolerance) if point else None


def trial_at(
    state: State, report: Callable[[str], None] = lambda progress: None, jacobian: np.ndarray | None = None
) -> Trial:
    problem, point = equations_of(state).problem, point_of(state)
    axes = _determined_axes(state.curvature if jacobian is None else state.curvature_of(jacobian))
    return Trial(
        problem.marginal,
        point.evaluation,
        lambda score: problem.chain(score, point.matrices)[0] @ axes,
        point.theta,
        problem.scales.sizes(point.theta),
        problem.coordinates.origin.eta_scales,
        state.is_root,
        lambda: trial_at(state, report, state.measured_jacobian()),
        report,
        problem.parts,
    )


def _determined_axes(curvature: Curvature) -> np.ndarray:
    """Axes one standard error long, but capped, or noise along a flat one would look like a vast move."""
    return curvature.directions / np.sqrt(np.maximum(curvature.sizes, tolerances.FLAT))


def _observed(state: State, is_wanted: bool) -> tuple[State, np.ndarray | None]:
    """The score's Jacobian, if it is wanted or if the information might hide a flat direction."""
    equations, scales = equations_of(state), state.objective.scales
    families = [response.family for response in equations.problem.design.responses]
    is_unfamiliar = any(family.parameters and not family.is_builtin for family in families)
    if not (is_wanted or is_unfamiliar or equations.problem.design.distributed_groups):
        is_shallow = (state.curvature.values < _MAY_BE_FLAT).any() and not scales.is_location.all()
        return state.refreshed() if is_shallow else state, None
    state = state.refreshed()
    if cheaper := equations.method.without_costly_terms:
        plain = replace(equations, method=cheaper)
        point = plain.evaluate(state.point.theta, point_of(state), 1.0)
        if point and state.curvature.distance(point.score - state.point.score) < tolerances.ERROR_OF_AN_ERROR:
            equations = plain
    return state, state.measured_jacobian(equations)


def _first_accuracy(problem: Problem) -> float:
    return tolerances.INNER_SHARE * _LEAD_ROOT * np.sqrt(problem.n_rows)


def _estimates(state: State) -> Estimates:
    equations, point = equations_of(state), point_of(state)
    equations, point = equations.unrotated(point) or (equations, point)
    return equations.problem.coordinates.estimates_of(point.theta)
