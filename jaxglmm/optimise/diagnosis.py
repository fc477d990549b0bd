"""A run's ending in words: what failed, what lies on a boundary, and what the data leave open."""

from collections.abc import Iterator
from itertools import product, zip_longest
from typing import NoReturn

import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.layout import ResponseLayout
from jaxglmm.marginal.matrices import Matrix, matrix_at
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.separation import separated_at, spent_pull
from jaxglmm.marginal.start.glm import require_finite
from jaxglmm.marginal.start.kinks import COMMON, breaks_near
from jaxglmm.marginal.start.search import is_curve
from jaxglmm.optimise.em import Outcome
from jaxglmm.optimise.observed import natural_directions
from jaxglmm.optimise.run import Ending
from jaxglmm.posterior.conditional import condition
from jaxglmm.tiers import to_host

_FAR_OUT = 1000.0  # units: a failed fit names a free parameter that has moved this far
_VANISHED_SD = 5e-5  # of its start: a failed fit names a residual standard deviation that has fallen so
_VANISHED_ERRORS = 1e-6  # the same for the error covariance's least eigenvalue, relative to its largest


def failure(ending: Ending) -> str:
    """Why the fit has not converged; empty if it has."""
    reason, responses = _reason(ending), ending.problem.design.responses
    has_curve = reason and any(is_curve(each.family, each.predictors.columns) for each in responses)
    return (
        f"{reason}. Or the start was poor: give start= values near those that you expect"
        if has_curve
        else reason
    )


def _reason(ending: Ending) -> str:
    if names := separated(ending):
        return (
            f"the estimates of {names} grow without bound, because they predict some outcomes perfectly "
            "(separation). Drop or merge the levels or terms concerned"
        )
    if ending.converged:
        return ""
    if cause := _vanished_errors(ending) or _breaks(ending.problem, ending.point.theta):
        return cause
    equations, method = ending.equations, ending.method
    index = equations.runaway_group(ending.point) if ending.outcome is Outcome.RUNAWAY else None
    if index is None and ((names := _listed(_far_out(ending))) or ending.outcome is Outcome.RUNAWAY):
        subject = f"the family's {names}" if names else "a parameter of the family"
        remedy = "Use another effect_distribution" if "(" in names else "Hold it fixed, with params="
        return f"{subject} runs away to the end of its range. {remedy}"
    if index is not None:
        lacks = "likelihood has no maximum" if method.has_likelihood() else "score equations have no root"
        name = ending.problem.design.groups[index].name
        return f"the variance of {name!r} runs away. The {method.name} {lacks} at any plausible variance"
    iterations, hint = len(ending.history) - 1, _unless_direct(ending.problem)
    away = f"the score is still {ending.state.distance:.2g} standard errors from zero"
    return {
        Outcome.NO_E_STEP: f"the E step of {method.name} does not settle on these data{hint}",
        Outcome.ITERATION_LIMIT: f"after {iterations} iterations {away}. Raise max_iterations, or simplify",
        Outcome.STUCK: f"no step improves on these estimates, yet {away}. Simplify the model{hint}",
    }[ending.outcome]


def separated(ending: Ending) -> str:
    """The coefficients that have no finite estimate, whatever the method."""
    return _listed(_separated(ending))


def boundaries(ending: Ending) -> tuple[str, ...]:
    problem, notes = ending.problem, []
    for group, G in zip(problem.design.groups, ending.point.matrices, strict=True):
        if G.at_boundary and G.rank == 0:
            notes.append(f"The variance of {group.name!r} is zero.")
        elif G.at_boundary:
            notes.append(f"The covariance of {group.name!r} is singular (rank {G.rank} of {len(G.value)}).")
    limits = ending.findings.limits
    is_limited, is_infinite = _involved(ending, limits), _moving(ending, limits)
    for response, parts, R in _responses(ending):
        limited = [name for name, part in parts.family.items() if is_limited[part].any()]
        notes += [f"The {name!r} of {response.name!r} is at the end of its range." for name in limited]
        if limited and (names := _listed(_coefficients(response, is_infinite[parts.beta]))):
            notes.append(f"So {names} has no finite estimate either.")
        if R and R.at_boundary:
            notes.append(f"The error covariance of {response.name!r} is singular.")
    return tuple(notes)


def undetermined(ending: Ending, flat: np.ndarray) -> tuple[str, ...]:
    """Name what moves along the directions in which the likelihood is flat. `flat` is that of a Solution."""
    problem, directions, names = ending.problem, ending.findings.undetermined, []
    is_open = _involved(ending, directions)
    for group, part, G in zip(
        problem.design.groups, problem.layout.groups, ending.point.matrices, strict=True
    ):
        # At a boundary many parameters give the same matrix, so it is the matrix that must move.
        if directions.size and np.any(np.abs(G.scaled_jacobian @ directions[part]) > tolerances.UNDETERMINED):
            names.append(f"the covariance of {group.name!r}")
        elif group.structure.is_homogeneous and not G.at_boundary and is_open[part].any():
            names.append(f"the correlation of {group.name!r}")  # such as a range far below every distance
    lacks_error = flat.any(1) & ~_moving(ending, ending.findings.limits)
    for response, parts in zip(problem.design.all_rows, problem.layout.all_rows, strict=True):
        others = parts.family | {"error covariance": parts.errors}
        moved = [name for name, part in others.items() if is_open[part].any()]
        if response.family.outcome == "nominal":
            moved = [f"coefficients of the category {response.predictor_label(name)!r}" for name in moved]
        names += [f"the {name} of {response.name!r}" for name in moved]
        names += [f"the coefficient {name!r}" for name in _coefficients(response, lacks_error[parts.beta])]
    caution = (
        f"The data do not determine {' and '.join(names)}: other values fit as well, and those concerned "
        "have no standard error. Simplify the model, or hold a parameter fixed."
    )
    return (caution,) if names else ()


def family_cautions(ending: Ending) -> tuple[str, ...]:
    problem, theta, found = ending.problem, ending.point.theta, []
    for response, parts in zip(problem.design.responses, problem.layout.responses, strict=True):
        if caution := response.family.caution:
            constants = {
                parameter.name: parameter.constrain(theta[parts.family[parameter.name]], np).item()
                for parameter in response.family.parameters
                if parameter.name not in response.predictors.parameter_designs
            }
            found.append(caution(**constants))
    return tuple(filter(None, found))


def refuse_start(problem: Problem, method: Method) -> NoReturn:
    """Say why the first E step failed."""
    theta = problem.coordinates.start
    matrices = problem.matrices(theta)
    for group, matrix in zip(problem.design.groups, matrices, strict=True):
        if not matrix.is_valid:
            raise InputError(f"The structure of {group.name!r} gives no covariance matrix at its start.")
    if cause := _breaks(problem, theta):
        raise InputError(f"The E step of {method.name} fails at the starting values, because {cause}.")
    if problem.parts.mesh is None:
        _require_finite_rows(problem, theta, matrices)
    raise InputError(
        f"The E step of {method.name} fails at the starting values: the effects' posterior has no smooth "
        "mode. Look for extreme outliers, and check a family of your own with jaxglmm.check_family"
        f"{_unless_direct(problem)}."
    )


def _breaks(problem: Problem, theta: np.ndarray) -> str:
    """A kink or a jump in a likelihood, as the cause of a failure."""
    everything = problem.design.all_rows, problem.layout.all_rows, problem.marginal.data.responses
    for response, parts, rows in zip(*everything, strict=True) if problem.parts.mesh is None else ():
        if rows.family.may_have_kinks and not problem.is_smoothed:
            breaks, subject = breaks_near(to_host(rows), theta[parts.whole])[0], response.family.name
            if breaks.is_kink.mean() >= COMMON:
                return (
                    f"the likelihood of the family {subject!r} has a kink (at eta = "
                    f"{breaks.eta[breaks.is_kink][0]:.4g} in one row), where it has no derivatives. The "
                    "default method, 'quadrature' and 'ep' integrate over kinks"
                )
            if breaks.is_jump.mean() >= COMMON:
                return (
                    f"the likelihood of the family {subject!r} jumps (at eta = "
                    f"{breaks.eta[breaks.is_jump][0]:.4g} in one row), and no method can fit a maximum on "
                    "such an edge. Let it fall to zero gradually, as by adding a small normal error to y"
                )
    return ""


def smoothing_advice(problem: Problem) -> str:
    pairs = zip(problem.design.responses, problem.smoothings, strict=False)
    return " ".join(
        f"Random effects do too little to smooth the kinks in the likelihood of {response.name!r}, so a "
        "spline does. The estimates may be a few tenths of a standard error from the exact maximum."
        for response, smoothing in pairs
        if smoothing and smoothing.is_at_floor(response)
    )


def _require_finite_rows(problem: Problem, theta: np.ndarray, matrices: list[Matrix]) -> None:
    conditional = condition(problem.marginal.data, problem.parameters(theta, matrices))
    mode = problem.marginal.laplace(conditional, None, 1.0).mode
    parts = conditional.by_response(mode.eta if np.isfinite(mode.log_density) else conditional.offset)
    for response, (likelihood, eta) in zip(problem.design.all_rows, parts, strict=True):
        derivatives = likelihood.derivatives(3 if likelihood.lines else 4, eta)
        require_finite(response, likelihood, eta, derivatives, "near the effects' mode")


def _far_out(ending: Ending) -> Iterator[str]:
    """The families' parameters that have run away. The loop stops only logs and logits for that."""
    problem, scales = ending.problem, ending.problem.scales
    moves = np.abs(ending.point.theta - problem.coordinates.start) / scales.units
    is_far = ending.equations.runaway_parameters(ending.point) | (moves > _FAR_OUT)
    for group, parts in [*product([""], problem.layout.responses), *problem.layout.distributions.items()]:
        names = (name for name, part in parts.family.items() if is_far[part].any())
        yield from (f"{name}({group})" if group else name for name in names)


def _unless_direct(problem: Problem) -> str:
    hint = ". Or the iterative solver does not converge on so badly connected a design: try solver='direct'"
    return "" if problem.has_factor else hint


def _separated(ending: Ending) -> Iterator[str]:
    problem, spent = ending.problem, spent_pull(ending.state.tolerance)
    limits, scales = ending.findings.limits, problem.scales
    with_a_gap = [bool((scales.involves(direction) & scales.is_gap).any()) for direction in limits.T]
    follows_threshold = _moving(ending, limits[:, with_a_gap])
    for index, response in enumerate(problem.design.responses):
        parts = problem.layout.responses[index]
        if response.family.gaussian or not response.predictors.X.names:
            continue
        yield from _coefficients(response, follows_threshold[parts.beta])
        unit = max(scales.units[parts.beta.start], 1.0)
        is_location = scales.is_location & problem.layout.mask(parts.whole)
        least = np.linalg.eigvalsh(ending.state.information[np.ix_(is_location, is_location)])[0] * unit**2
        # With more information in every direction, none rests on perfectly predicted rows alone.
        if least < spent * response.total_weight:
            yield from _coefficients(response, separated_at(problem, ending.point, index, spent))


def _vanished_errors(ending: Ending) -> str:
    """A normal response whose errors go to zero has a likelihood without bound."""
    problem = ending.problem
    fall = (ending.point.theta - problem.coordinates.start)[problem.scales.is_log_sd]
    if np.any(fall < np.log(_VANISHED_SD)):
        return "the residual variance runs away to zero, because the effects reproduce the response exactly"
    for response, _, R in _responses(ending):
        if R and response.errors and R.eigenvalues[0] < _VANISHED_ERRORS * max(R.eigenvalues[-1], 1.0):
            weights = np.abs(R.eigenvectors[:, 0])
            is_involved = weights > tolerances.INVOLVED * weights.max()
            visits = np.array(response.errors.visit_labels)[is_involved].tolist()
            subject = ("the visit " if len(visits) == 1 else "a combination of the visits ") + _listed(visits)
            return (
                f"the error variance of {response.name!r} at {subject} runs away to zero, because the model "
                "reproduces it exactly. Leave out a visit that is constant or derived from others, as the "
                "baseline is in a change from baseline"
            )
    return ""


def _responses(ending: Ending) -> Iterator[tuple[ResponseArrays, ResponseLayout, Matrix | None]]:
    """Each response, its place in theta, and its error covariance: of several, the nearest to singular."""
    problem = ending.problem
    everything = problem.design.all_rows, problem.layout.all_rows, problem.coordinates.error_axes
    for response, parts, axes in zip_longest(*everything):
        strata = []
        if (errors := response.errors) and axes:
            thetas = (ending.point.theta[part] for part in parts.strata(errors.n_strata))
            strata = [matrix_at(errors.structure, theta, axes) for theta in thetas]
        yield response, parts, min(strata, key=lambda R: R.eigenvalues[0], default=None)


def _involved(ending: Ending, directions: np.ndarray) -> np.ndarray:
    """Which parameters move along any of these directions."""
    scales = ending.problem.scales
    return np.any([np.zeros_like(scales.is_gap), *map(scales.involves, directions.T)], axis=0)


def _moving(ending: Ending, directions: np.ndarray) -> np.ndarray:
    """Like `_involved`, but for the parameters in the data's units, as a user reads them."""
    return np.count_nonzero(natural_directions(ending.problem.coordinates, directions), axis=1) > 0


def _coefficients(response: ResponseArrays, chosen: np.ndarray) -> list[str]:
    return [name for name, is_chosen in zip(response.predictors.X.names, chosen, strict=True) if is_chosen]


def _listed(names: Iterator[str] | list[str]) -> str:
    return ", ".join(map(repr, dict.fromkeys(names)))
