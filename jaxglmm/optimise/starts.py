"""Where a higher maximum may lie, given where a run has ended. `search.py` tries what these propose."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.marginal.log_prior import Ridge
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.start.glm import constant_on
from jaxglmm.optimise.boundary import nearly_singular
from jaxglmm.optimise.em import Outcome
from jaxglmm.optimise.equations import equations_of, point_of
from jaxglmm.optimise.objective import LoopPoint
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.run import LEAD_ITERATIONS, Ending, Start, run
from jaxglmm.optimise.state import State

_CORRELATIONS = -3.0, -1.2, 0.5, 2.0  # raw values, spread over an angle's circle and the logs of a range
_CREST_STEPS = 4
_SMALL_SD = 0.125  # units; a variance that wants to leave zero gains here, before it overshoots
_STEEP = 2.0  # a slope in a log or logit, for each standard deviation of a covariate
_WIDER = 3.0  # times the usual start's standard deviations


def nearby(state: State) -> Iterator[LoopPoint]:
    """Candidates that take an E step or two each, and so are tried at any size."""
    problem, point = equations_of(state).problem, point_of(state)
    is_weak = nearly_singular(state, tolerances.WEAK_SD, np.inf)
    parts = zip(problem.design.groups, problem.layout.groups, point.matrices, strict=True)
    for (group, part, G), factors in zip(parts, problem.variance_peaks(point), strict=True):
        in_group = problem.layout.mask(part)
        steps = [(np.sqrt(factor) - 1) * point.theta * in_group for factor in sorted(factors)]
        for step in np.unique([*steps, -point.theta * (is_weak & in_group)], axis=0):
            if np.abs(step).max() > tolerances.ZERO_PARAMETER and (crest := _crest(state, step)):
                yield crest
        # A variance of zero fits alike under any correlation, and under another one it may rise.
        others = range(part.start + 1, part.stop) if group.structure.is_homogeneous and G.rank == 0 else ()
        for index, value in product(others, _CORRELATIONS):
            step = np.zeros(len(point.theta))
            step[[part.start, index]] = _SMALL_SD, value - point.theta[index]
            yield from filter(None, [state.try_step(step, 0.0)])


def wider(ending: Ending, method: Method, options: Options) -> list[Start]:
    """Larger variances, if a boundary or a spurious peak may hide a higher maximum."""
    problem, scales, usual = ending.start.problem, ending.problem.scales, ending.problem.coordinates.start
    dispersion_competes = not problem.is_exact and scales.is_bounded.any()  # with the effects, for the spread
    if not ((ending.method.has_likelihood() or dispersion_competes) and _may_hide_a_maximum(ending)):
        return []
    # The coefficients move as far again as the effects have moved them.
    has_estimates = ending.converged and not ending.findings.limits.size
    theta = np.where(
        scales.is_location & has_estimates, 2 * ending.point.theta - usual, _widened(ending, usual)
    )
    if not dispersion_competes:
        return [Start(problem, theta)]
    # A dispersion that has absorbed the effects would shrink the variances at once. So it is first fitted
    # with them held by a ridge, and wider still, since it has also made their guess too small.
    ridge = Ridge(_widened(ending, theta), problem.n_rows * (scales.group >= 0))
    rough = replace(options, standard_errors=False, tolerance=0.1, max_iterations=LEAD_ITERATIONS)
    held = run(Start(replace(problem, log_prior=ridge), ridge.centre, True), [method], rough)
    if held and held.outcome in (Outcome.CONVERGED, Outcome.STUCK) and not held.findings.limits.size:
        theta = held.point.theta
    return [Start(problem, theta)]


def rivals(ending: Ending) -> list[Start]:
    """The usual start, each time with one block of parameters near a maximum that the data leave possible."""
    problem = ending.start.problem
    return [
        Start(problem, np.r_[problem.usual_start[: part.start], values, problem.usual_start[part.stop :]])
        for part, values in ((*_faces(ending), *_steep_slopes(ending)) if ending.converged else ())
    ]


def all_thetas(ending: Ending) -> list[np.ndarray]:
    """Of the starts that a fit may try, in this ending's coordinates."""
    usual = ending.problem.usual_starts
    widest = [_widened(ending, usual[0])] if ending.problem.design.groups else []
    return usual + widest + [start.theta for start in rivals(ending)]


def may_depend_on_start(ending: Ending, options: Options) -> bool:
    if ending.outcome is Outcome.ITERATION_LIMIT:
        return options.max_iterations is None  # a user who sets a limit goes on in steps
    if not (ending.converged and options.accelerate):
        return not ending.converged
    design, method = ending.problem.design, ending.method
    structures = [group.structure for group in design.groups]
    structures += [response.errors.structure for response in design.responses if response.errors]
    has_large_variance = any(G.eigenvalues[-1] > tolerances.LARGE_VARIANCE for G in ending.point.matrices)
    return bool(
        _may_hide_a_maximum(ending)
        or ending.findings.undetermined.size
        or any(structure.has_several_maxima for structure in structures)
        or (method.has_spurious_peaks and has_large_variance and not ending.problem.is_exact)
        # The paper's corrections stand on Laplace's approximation, and have roots near its spurious peaks.
        or (not method.has_likelihood() and ending.problem.has_convex_rows(ending.point))
        or rivals(ending)
    )


def _may_hide_a_maximum(ending: Ending) -> bool:
    if ending.method.has_spurious_peaks and ending.problem.has_convex_rows(ending.point):
        return ending.outcome in (Outcome.CONVERGED, Outcome.STUCK)
    is_singular = any(matrix.at_boundary for matrix in ending.point.matrices)
    return ending.converged and (is_singular or ending.findings.limits.size > 0)


def _widened(ending: Ending, theta: np.ndarray) -> np.ndarray:
    return theta * np.where(ending.problem.scales.group < 0, 1.0, _WIDER)


def _crest(state: State, step: np.ndarray) -> LoopPoint | None:
    """After this step, Newton steps in what it has not made zero, for as long as they promise enough."""
    point, scales, bar = state.try_step(step, 0.0), state.objective.scales, state.point.loglik
    is_free = (step == 0) | (state.point.theta + step != 0)
    # The coefficients go first: while they are far off, the curvature in a variance misleads.
    for free in (scales.is_location, *[is_free] * _CREST_STEPS):
        if point is None or point.loglik > bar + tolerances.HIGHER:
            break
        there = state.restarted_at(point)
        in_all, curvature = (
            Curvature.of(there.information, scales.units, each & ~there.at_limit) for each in (is_free, free)
        )
        hope = max(each.distance(point.score) for each in (in_all, curvature)) ** 2  # twice the expected gain
        if point.loglik + hope + equations_of(state).loglik_error < bar:
            return None
        if hope < tolerances.HIGHER:
            break
        point = there.try_step(scales.shorten(point.theta, curvature.uphill(point.score)), 0.0)
    return point


def _faces(ending: Ending) -> Iterator[tuple[slice, np.ndarray]]:
    """A group's matrix, near one of its structure's `faces`."""
    problem = ending.problem
    groups = zip(problem.design.groups, problem.layout.groups, problem.coordinates.group_axes, strict=True)
    for group, part, axes in groups:
        if faces := group.structure.faces(axes):
            is_weak = nearly_singular(ending.state, tolerances.WEAK_SD, np.inf)[part]
            yield from (
                (part, face) for face in faces if (is_weak & (face != problem.usual_start[part])).any()
            )


def _steep_slopes(ending: Ending) -> Iterator[tuple[slice, np.ndarray]]:
    """A dispersion or the like, steep in one covariate of its formula.

    Near its limit only the rows at one end of a covariate count, and either end can hold a maximum.
    """
    problem = ending.problem
    is_vague = problem.scales.is_bounded & (np.diag(ending.state.information) < tolerances.VAGUE_LOG**-2)
    for response, parts in zip(problem.design.responses, problem.layout.responses, strict=True):
        weights = response.weights
        for name, formula in response.predictors.parameter_designs.items():
            if not is_vague[part := parts.family[name]].any():
                continue
            orthonormal = formula.values @ problem.coordinates.to_natural[part, part]
            means = np.average(orthonormal, 0, weights)
            usual = means @ problem.usual_start[part]
            level = np.clip(means @ ending.point.theta[part], usual - _STEEP, usual + _STEEP)  # off any limit
            for column in formula.values.T:
                if len(np.unique(column[weights > 0])) > 2:  # no constant or indicator
                    centred = column - np.average(column, weights=weights)
                    rise = _STEEP * centred / np.sqrt(np.average(centred**2, weights=weights))
                    yield from (
                        (part, constant_on(orthonormal, weights, level + side)) for side in (rise, -rise)
                    )
