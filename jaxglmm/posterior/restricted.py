"""What REML adds to the log-likelihood of an all-normal model."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxglmm.linalg.shapes import Scalar
from jaxglmm.linalg.system import Factor, System
from jaxglmm.posterior.conditional import Data, PackedRows, Parameters, condition
from jaxglmm.tiers import kernel, total


@kernel
def restriction(
    data: Data, parameters: Parameters, system: System, factor: Factor
) -> tuple[Scalar, Parameters]:
    """Minus half of log|X' var(y)^-1 X / 2 pi|, and its score."""

    def regression(parameters: Parameters) -> tuple[jax.Array, jax.Array, jax.Array]:
        conditional = condition(data, parameters)
        weights = -conditional.derivatives(2, conditional.offset)[2][:, None]
        X = block_diag(*map(PackedRows.whitened_design, data.responses, parameters.coefficients))
        return conditional.A, weights, X

    # The form below is a minimum over these effects, so its gradient may hold them fixed.
    A, weights, X = regression(parameters)
    effects = system.solver.solve(factor, system.operator.transposed_times(A, weights * X))

    def of_rows(parameters: Parameters) -> jax.Array:
        A, weights, X = regression(parameters)
        residuals = X - system.operator.times(A, effects)
        return residuals.T @ (weights * residuals)

    from_rows, pull_back = jax.vjp(of_rows, parameters)
    information = total(from_rows) + system.operator.dot(effects, system.prior_times(effects))
    term = jax.value_and_grad(lambda matrix: -0.5 * jnp.linalg.slogdet(matrix / (2 * jnp.pi))[1])
    value, slope = term(information)
    return value, total(pull_back(slope)[0])
