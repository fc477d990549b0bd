"""The paper's M steps (Section 3.2). Each is written through the score, which holds the E step's results."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.linalg.shapes import Square, Theta
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.marginal.start.glm import is_plain_normal
from jaxglmm.tiers import kernel

_LBFGS_STEPS = 25  # the next M step goes on from there


def m_step(problem: Problem, point: Point, information: np.ndarray) -> np.ndarray:
    """The change in theta."""
    layout = problem.layout

    def newton(free: np.ndarray) -> np.ndarray:
        return newton_raphson(information, point.score, problem.scales.units, free)

    # Coefficients move with the effects integrated out, or an intercept would crawl. Other parameters
    # with no closed form take half a Newton step, as they move at the same time as G.
    step = newton(problem.scales.is_location)
    for response, parts in zip(problem.design.all_rows, layout.all_rows, strict=True):
        rest = layout.mask(parts.errors, *parts.family.values()) & ~problem.scales.is_location
        if is_plain_normal(response) and parts.family and not response.predictors.parameter_designs:
            step[rest] = log_sigma_step(point.score[rest], response.total_weight)
        else:
            step += 0.5 * newton(rest)
    for group, part, matrix, gradient in zip(
        problem.design.groups, layout.groups, point.matrices, point.gradients, strict=True
    ):
        theta = best_match(matrix, second_moment(matrix.scaled, gradient, len(group.levels)))
        step[part] = 0.5 * newton(layout.mask(part))[part] if theta is None else theta - matrix.theta
    return step


def newton_raphson(
    information: np.ndarray, score: np.ndarray, units: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """One step on the score of beta, equation (8), or on that of R, equation (11)."""
    return Curvature.of(information, units, free).uphill(score)


def second_moment(G: np.ndarray, gradient: np.ndarray, n_levels: int) -> np.ndarray:
    """Equation (10): the mean over a group's levels of E[b b'], which is the next unstructured G."""
    return G + 2 / n_levels * G @ gradient @ G


def log_sigma_step(score: np.ndarray, n_rows: float) -> np.ndarray:
    """Equation (12): the next sigma^2 is E[sum of squared residuals] / n. The score is that of log sigma."""
    return 0.5 * np.log1p(score / n_rows)


def best_match(matrix: Matrix, moment: np.ndarray) -> np.ndarray | None:
    """The structure's maximum likelihood for this second moment. A singular G has no such step."""
    if len(matrix.theta) == 0 or matrix.rank < len(moment) or np.linalg.eigvalsh(moment)[0] <= 0:
        return None
    moment, axes = matrix.for_structure(moment)
    theta = matrix.structure.parameters_of(moment, axes)
    if theta is None:
        theta = np.asarray(_maximise(matrix.structure, matrix.theta, axes, moment))
    return theta if np.isfinite(theta).all() else None


@kernel(static_argnums=0)
def _maximise(structure: Structure, theta: Theta, axes: Axes, moment: Square) -> Theta:
    """The best theta that L-BFGS visits. Its line search may fail, and then it steps downhill."""
    import optax  # slow to import, and most fits never come here

    def deviance(theta: jax.Array) -> jax.Array:
        lower = jnp.linalg.cholesky(structure.matrix(theta, axes))
        misfit = jnp.trace(jax.scipy.linalg.cho_solve((lower, True), moment))
        return 2 * jnp.log(jnp.diagonal(lower) / jnp.linalg.norm(axes.basis, axis=1)).sum() + misfit

    optimiser = optax.lbfgs()

    def advance(_: int, carry: tuple) -> tuple:
        theta, state, best, least = carry
        value, gradient = jax.value_and_grad(deviance)(theta)
        change, state = optimiser.update(
            gradient, state, theta, value=value, grad=gradient, value_fn=deviance
        )
        reached = deviance(theta + change)
        theta = jnp.where(jnp.isfinite(reached), theta + change, theta)
        return theta, state, jnp.where(reached < least, theta, best), jnp.fmin(reached, least)

    first = theta, optimiser.init(theta), theta, deviance(theta)
    return jax.lax.fori_loop(0, _LBFGS_STEPS, advance, first)[2]
