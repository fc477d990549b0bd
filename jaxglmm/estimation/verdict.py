"""A fit's account of itself: what failed, what lies on a boundary, and what the data leave open."""

from typing import NoReturn

import numpy as np

from jaxglmm.estimation.em import Outcome, runaway_parameters
from jaxglmm.estimation.matrices import Matrix
from jaxglmm.estimation.problem import Method, Problem
from jaxglmm.estimation.stepper import Stepper
from jaxglmm.exceptions import InputError
from jaxglmm.families.finiteness import require_finite_derivatives
from jaxglmm.posterior.conditional import condition

_NO_INFORMATION = 1e-5  # about a unit change in eta
_UNKNOWN_ETA = 30  # the standard error of eta in the rows that hold that information
_VANISHED = -10  # the fall in a log standard deviation


def failure(outcome: Outcome, stepper: Stepper, method: Method, iterations: int) -> str:
    away = f"the score is still {stepper.distance:.2g} standard errors from zero"
    if infinite := _infinite_coefficients(stepper):
        return (
            f"the estimates of {infinite} grow without bound, because they predict some outcomes perfectly "
            "(separation). Drop or merge the levels or terms concerned"
        )
    coordinates = stepper.problem.coordinates
    fall = (stepper.point.theta - coordinates.start)[coordinates.is_log_sd]
    if outcome is not Outcome.CONVERGED and np.any(fall < _VANISHED):
        return "the residual variance runs away to zero, because the effects reproduce the response exactly"
    if outcome is Outcome.RUNAWAY and runaway_parameters(stepper).any():
        return "a parameter of the family runs away to the end of its range. Hold it fixed, with params="
    if outcome is Outcome.RUNAWAY:
        largest = int(np.argmax([matrix.eigenvalues[-1] for matrix in stepper.point.matrices]))
        lacks = "likelihood has no maximum" if method.maximises else "score equations have no root"
        return (
            f"the variance of {stepper.problem.design.groups[largest].name!r} runs away. The {method.name} "
            f"{lacks} at any plausible variance"
        )
    return {
        Outcome.CONVERGED: "",
        Outcome.NO_E_STEP: f"the E step of {method.name} does not settle on these data",
        Outcome.ITERATION_LIMIT: f"after {iterations} iterations {away}. Raise max_iterations, or simplify",
        Outcome.STUCK: f"no step improves on these estimates, yet {away}. Simplify the model",
    }[outcome]


def refuse_start(problem: Problem, theta: np.ndarray, method: Method) -> NoReturn:
    """Say why the first E step failed."""
    matrices = problem.matrices(theta)
    for group, matrix in zip(problem.design.groups, matrices, strict=True):
        if not matrix.is_valid:
            raise InputError(f"The structure of {group.name!r} gives no covariance matrix at its start.")
    conditional = condition(problem.data, problem.parameters(theta, matrices))
    mode = problem.laplace(conditional, None, 1.0).mode
    parts = conditional.by_response(mode.eta if np.isfinite(mode.log_density) else conditional.offset)
    for response, (likelihood, eta) in zip(problem.design.responses, parts, strict=True):
        require_finite_derivatives(
            response.family,
            likelihood.y,
            eta,
            likelihood.columns | likelihood.parameters,
            likelihood.derivatives(4, eta),
            labels=response.predictors.index,
            response=response.name,
            where="near the effects' mode",
        )
    raise InputError(
        f"The E step of {method.name} fails at the starting values: the effects' posterior has no smooth "
        "mode. Look for extreme outliers, and check a family of your own with jaxglmm.check_family."
    )


def undetermined(stepper: Stepper, flat: np.ndarray) -> tuple[str, ...]:
    """Name what moves along the directions in which the likelihood is flat."""
    problem, names = stepper.problem, []
    flat = flat / np.abs(flat).max(0, initial=1e-300)
    groups = zip(problem.design.groups, problem.layout.groups, stepper.point.matrices, strict=True)
    for group, part, matrix in groups:
        # At a boundary many parameters give the same matrix, so it is the matrix that must move.
        sds = np.linalg.norm(matrix.axes.basis, axis=1)
        if np.any(np.abs(matrix.jacobian @ flat[part]) > 1e-3 * np.outer(sds, sds)[:, :, None]):
            names.append(f"the covariance of {group.name!r}")
    is_open = (np.abs(flat) > 0.01).any(1) & ~stepper.at_limit
    for response, own in zip(problem.design.responses, problem.layout.responses, strict=True):
        parts = own.family | {"error covariance": own.errors}
        names += [f"the {name} of {response.name!r}" for name, part in parts.items() if is_open[part].any()]
    caution = (
        f"The data do not determine {' and '.join(names)}: other values fit as well, and those concerned "
        "have no standard error. Simplify the model, or hold a parameter fixed."
    )
    return (caution,) if names else ()


def boundaries(stepper: Stepper) -> tuple[str, ...]:
    problem, point, notes = stepper.problem, stepper.point, []
    for group, G in zip(problem.design.groups, point.matrices, strict=True):
        if G.at_boundary and G.rank == 0:
            notes.append(f"The variance of {group.name!r} is zero.")
        elif G.at_boundary:
            notes.append(f"The covariance of {group.name!r} is singular (rank {G.rank} of {len(G.value)}).")
    error_axes = problem.coordinates.error_axes
    for response, own, axes in zip(
        problem.design.responses, problem.layout.responses, error_axes, strict=True
    ):
        limited = [name for name, part in own.family.items() if stepper.at_limit[part].any()]
        notes += [f"The {name!r} of {response.name!r} is at the end of its range." for name in limited]
        R = response.errors and axes and Matrix(response.errors.structure, point.theta[own.errors], axes)
        if isinstance(R, Matrix) and R.at_boundary:
            notes.append(f"The error covariance of {response.name!r} is singular.")
    return tuple(notes)


def _infinite_coefficients(stepper: Stepper) -> str:
    """Name the coefficients along which the likelihood has levelled out."""
    problem, point, names = stepper.problem, stepper.point, []
    for index, (response, own) in enumerate(
        zip(problem.design.responses, problem.layout.responses, strict=True)
    ):
        X, beta = response.predictors.X, own.beta
        if response.family.gaussian or not X.names:
            continue
        unit = max(problem.coordinates.units[beta.start], 1.0)
        values, vectors = np.linalg.eigh(stepper.information[beta, beta] * unit**2)
        for which in np.flatnonzero(np.abs(values) < _NO_INFORMATION):
            direction = problem.coordinates.to_natural[beta, beta] @ vectors[:, which]
            weights = np.abs(problem.laplace(point.conditional, point.posterior, 1.0).mode.weights)
            squares = (X.values @ direction) ** 2
            shares = list(point.conditional.by_response(weights))[index][1][: len(squares)] * squares
            # One wild covariate also dwarfs the information, but leaves the other rows' eta well known.
            if shares @ squares >= (_UNKNOWN_ETA * shares.sum()) ** 2:
                sizes = np.abs(direction) * np.abs(X.values).max(0)
                names += [
                    name for name, size in zip(X.names, sizes, strict=True) if size > 0.05 * sizes.max()
                ]
    return ", ".join(map(repr, dict.fromkeys(names)))
