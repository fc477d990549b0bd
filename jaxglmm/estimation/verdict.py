"""A fit's judgement of itself: what failed, what lies on a boundary, and how good the approximation is."""

from typing import NoReturn

import jax
import numpy as np

from jaxglmm.estimation.em import Outcome
from jaxglmm.estimation.matrices import Matrix
from jaxglmm.estimation.methods.quadrature import why_not_quadrature
from jaxglmm.estimation.observed import Uncertainty
from jaxglmm.estimation.problem import Method, Point, Problem
from jaxglmm.estimation.stepper import Stepper
from jaxglmm.estimation.validity import require_finite_derivatives
from jaxglmm.exceptions import InputError
from jaxglmm.posterior.conditional import condition
from jaxglmm.posterior.expansion import LAPLACE, expand

# The root mean square of delta / sd(b) beyond which a method's variances are commonly off by more than
# a standard error. docs/methods.md has the simulation behind these.
POOR_EXPANSION = 0.25
POOR_FOR_EP = 0.45
_NO_INFORMATION = 1e-5  # about a unit change in eta


def failure(outcome: Outcome, stepper: Stepper, method: Method, iterations: int) -> str:
    problem, away = stepper.problem, f"the score is still {stepper.distance:.2g} standard errors from zero"
    if infinite := _infinite_coefficients(stepper):
        return (
            f"the estimates of {infinite} grow without bound, because they predict some outcomes perfectly "
            "(separation). Drop or merge the levels or terms concerned"
        )
    if outcome is Outcome.RUNAWAY:
        group = problem.design.groups[int(np.argmax([G.eigenvalues[-1] for G in stepper.point.matrices]))]
        reason = (
            "the likelihood has no maximum"
            if stepper.method.maximises
            else "the score equations have no root"
        )
        return f"the variance of {group.name!r} grows without bound: {reason} under {stepper.method.name}"
    if outcome is Outcome.NO_E_STEP:
        return f"the E step of {method.name} does not settle on these data, so the estimates are {stepper.method.name}'s"
    if outcome is Outcome.ITERATION_LIMIT:
        return f"after {iterations} iterations {away}. Raise max_iterations, or simplify the model"
    if outcome is Outcome.STUCK:
        return f"no step improves on these estimates, yet {away}. Try another method, or simplify the model"
    return ""


def refuse_start(problem: Problem, theta: np.ndarray, method: Method) -> NoReturn:
    """Say why the first E step failed."""
    matrices = problem.matrices(theta)
    for group, matrix in zip(problem.design.groups, matrices, strict=True):
        if not matrix.is_valid:
            raise InputError(
                f"The covariance structure of {group.name!r} gives no valid matrix at its start."
            )
    conditional = condition(problem.data, problem.parameters(theta, matrices))
    mode = problem.laplace(conditional, None, 1.0).mode
    eta = mode.eta if np.isfinite(mode.log_density) else conditional.offset
    for response, (likelihood, own) in zip(
        problem.design.responses, conditional.by_response(eta), strict=True
    ):
        require_finite_derivatives(response, likelihood.derivatives(4, own), "near the effects' mode")
    raise InputError(
        f"The E step of {method.name} fails at the starting values: the effects' posterior has no smooth mode. "
        "Look for extreme outliers, and check a family of your own with jaxglmm.check_family."
    )


def cautions(stepper: Stepper, errors: Uncertainty) -> list[str]:
    if np.isnan(errors.covariance).any():
        return ["The observed information is not positive definite, so there are no standard errors."]
    problem, names = stepper.problem, []
    flat = np.abs(errors.flat / np.abs(errors.flat).max(0, initial=1e-300))
    undetermined = (flat.max(1, initial=0.0) > 0.01) & ~stepper.at_limit
    for group, part, matrix in zip(
        problem.design.groups, problem.layout.groups, stepper.point.matrices, strict=True
    ):
        # At a boundary, many parameters can give the same matrix.
        moves = matrix.jacobian @ (errors.flat / np.abs(errors.flat).max(0, initial=1e-300))[part]
        if (
            np.abs(moves / np.sqrt(np.outer(*[(matrix.axes.basis**2).sum(1)] * 2))[:, :, None]).max(
                initial=0.0
            )
            > 1e-3
        ):
            names.append(f"the covariance of {group.name!r}")
    for response, own in zip(problem.design.responses, problem.layout.responses, strict=True):
        parts = own.family | {"error covariance": own.errors}
        names += [
            f"the {name} of {response.name!r}" for name, part in parts.items() if undetermined[part].any()
        ]
    if not names:
        return []
    return [
        f"The data do not determine {' and '.join(names)}: other values fit as well, and those concerned have "
        "no standard error. Simplify the model, or hold a parameter fixed."
    ]


def boundaries(stepper: Stepper) -> tuple[str, ...]:
    problem, point, notes = stepper.problem, stepper.point, []
    for group, matrix in zip(problem.design.groups, point.matrices, strict=True):
        if matrix.at_boundary and matrix.rank == 0:
            notes.append(f"The variance of {group.name!r} is zero.")
        elif matrix.at_boundary:
            notes.append(
                f"The covariance of {group.name!r} is singular (rank {matrix.rank} of {len(matrix.value)})."
            )
    parts = zip(
        problem.design.responses, problem.layout.responses, problem.coordinates.error_axes, strict=True
    )
    for response, own, axes in parts:
        limited = [name for name, part in own.family.items() if stepper.at_limit[part].any()]
        notes += [
            f"The parameter {name!r} of {response.name!r} is at the end of its range." for name in limited
        ]
        if (
            response.errors
            and axes
            and Matrix(response.errors.structure, point.theta[own.errors], axes).at_boundary
        ):
            notes.append(f"The error covariance of {response.name!r} is singular.")
    return tuple(notes)


def expansion_size(problem: Problem, point: Point) -> float:
    """How far the skew of the posterior moves its mean from its mode, in posterior standard deviations."""
    if problem.is_normal or not problem.design.groups:
        return 0.0
    laplace = problem.laplace(point.conditional, point.posterior, 1.0)
    mean = expand(point.conditional, problem.pattern, laplace, LAPLACE).mean
    mean, mode, blocks = jax.device_get((mean, laplace.mode.effects, laplace.selected.blocks))
    sizes = []
    for index, delta, block in zip(problem.order, problem.pattern.split(mean - mode), blocks, strict=True):
        root, levels = point.matrices[index].root, len(problem.design.groups[index].levels)
        variances = np.einsum("ab,jbc,ac->ja", root, block[:levels], root)
        sizes.append(np.sqrt(np.mean((delta[:levels] @ root.T) ** 2 / variances, axis=0)).max())
    return float(np.nan_to_num(np.max(sizes), nan=np.inf))


def advice(problem: Problem, used: Method, size: float, outcome: Outcome) -> str:
    """Name a better method if this one's approximation is poor, or its equations have no root."""
    method = used.name
    if used.details.get("grid") == "unsettled":
        return "The finest quadrature grid still differs from the one before it, so the last digits are uncertain."
    if problem.is_normal or not problem.design.groups or method == "quadrature":
        return ""
    if size < (POOR_FOR_EP if method == "ep" else POOR_EXPANSION) and outcome in (
        Outcome.CONVERGED,
        Outcome.ITERATION_LIMIT,
    ):
        return ""
    if why_not_quadrature(problem) is None:
        remedy = "Use method='quadrature', which is exact for this model."
    elif method != "ep":
        remedy = "Use method='ep', which is closer to exact."
    else:
        remedy = "No method here is closer for this design; check the fit with a parametric bootstrap."
    return (
        f"The {method} approximation is poor for this model: the effects' posteriors are far from normal "
        f"(expansion size {size:.2f}), so variances and coefficients may be biased. {remedy}"
    )


def _infinite_coefficients(stepper: Stepper) -> str:
    """Name the coefficients along which the likelihood has levelled out."""
    problem, names = stepper.problem, []
    for response, own in zip(problem.design.responses, problem.layout.responses, strict=True):
        if response.family.gaussian or own.beta.start == own.beta.stop:
            continue
        unit = max(problem.coordinates.units[own.beta.start], 1.0)
        values, vectors = np.linalg.eigh(stepper.information[own.beta, own.beta] * unit**2)
        directions = (
            problem.coordinates.to_natural[own.beta, own.beta] @ vectors[:, np.abs(values) < _NO_INFORMATION]
        )
        X = response.predictors.X
        if directions.size:
            sizes = np.linalg.norm(directions, axis=1) * np.abs(X.values).max(0)
            names += [name for name, size in zip(X.names, sizes, strict=True) if size > 0.05 * sizes.max()]
    return ", ".join(map(repr, names))
