"""The paper's M steps. Each is written through the score, which holds all that the E step found."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.estimation.newton import newton_step
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.marginal.start import is_plain_normal

_LBFGS_STEPS = 25


def m_step(problem: Problem, point: Point, information: np.ndarray) -> np.ndarray:
    """The change in theta."""
    layout, coordinates = problem.layout, problem.coordinates
    step = np.zeros(layout.size)

    def newton(part: np.ndarray) -> np.ndarray:
        return newton_step(information[np.ix_(part, part)], point.score[part], coordinates.units[part])[0]

    # Beta moves with the effects integrated out, or the intercept would crawl. Own parameters with no
    # closed form take half a Newton step, as they move at the same time as G.
    step[layout.is_beta] = newton(layout.is_beta)
    for response, own in zip(problem.design.responses, layout.responses, strict=True):
        rest = layout.mask(own.errors, *own.family.values())
        if is_plain_normal(response) and own.family and not response.predictors.parameter_designs:
            # sigma^2 <- E[sum of squared residuals] / n
            step[rest] = 0.5 * np.log1p(point.score[rest] / response.weights.sum())
        else:
            step[rest] = 0.5 * newton(rest)
    parts = zip(problem.design.groups, layout.groups, point.matrices, point.gradients, strict=True)
    for group, part, matrix, gradient in parts:
        # G <- the mean over levels of E[b b']
        second_moment = matrix.value + 2 / len(group.levels) * matrix.value @ gradient @ matrix.value
        theta = _best_match(matrix, second_moment)
        step[part] = 0.5 * newton(layout.mask(part)) if theta is None else theta - matrix.theta
    return step


def _best_match(matrix: Matrix, second_moment: np.ndarray) -> np.ndarray | None:
    """The structure's maximum likelihood for this second moment. A singular G has no such step."""
    if (
        len(matrix.theta) == 0
        or matrix.rank < len(second_moment)
        or np.linalg.eigvalsh(second_moment)[0] <= 0
    ):
        return None
    theta = matrix.structure.parameters_of(second_moment, matrix.axes)
    if theta is None:
        theta = np.asarray(_maximise(matrix.structure, matrix.theta, matrix.axes, second_moment))
    return theta if np.isfinite(theta).all() else None


@partial(jax.jit, static_argnums=0)
def _maximise(structure: Structure, theta: jax.Array, axes: Axes, second_moment: jax.Array) -> jax.Array:
    import optax  # slow to import, and most fits never come here

    def deviance(theta: jax.Array) -> jax.Array:
        lower = jnp.linalg.cholesky(structure.matrix(theta, axes))
        misfit = jnp.trace(jax.scipy.linalg.cho_solve((lower, True), second_moment))
        return 2 * jnp.log(jnp.diagonal(lower) / jnp.linalg.norm(axes.basis, axis=1)).sum() + misfit

    optimiser = optax.lbfgs()

    def advance(_: int, carry: tuple) -> tuple:
        theta, state = carry
        value, gradient = jax.value_and_grad(deviance)(theta)
        change, state = optimiser.update(
            gradient, state, theta, value=value, grad=gradient, value_fn=deviance
        )
        return jnp.where(jnp.isfinite(deviance(theta + change)), theta + change, theta), state

    return jax.lax.fori_loop(0, _LBFGS_STEPS, advance, (theta, optimiser.init(theta)))[0]
