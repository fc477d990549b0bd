"""What REML adds to the log-likelihood of an all-normal model."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from jaxglmm.linalg.factor import Factor, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.posterior.conditional import Data, Parameters, Rows, condition


@jax.jit
def restriction(
    data: Data, parameters: Parameters, pattern: Pattern, factor: Factor
) -> tuple[jax.Array, Parameters]:
    """Minus half of log|X' var(y)^-1 X / 2 pi|, and its score."""

    def value(parameters: Parameters) -> jax.Array:
        conditional = condition(data, parameters)
        weights = -conditional.derivatives(2, conditional.offset)[2][:, None]
        X = block_diag(*map(Rows.whitened_design, data.responses, parameters.coefficients))
        # The form is a minimum over these effects, so they need no derivative.
        right = lax.stop_gradient(pattern.transposed_times(conditional.loadings, weights * X))
        effects = solve(pattern, factor, right)
        residuals = X - pattern.times(conditional.loadings, effects)
        information = residuals.T @ (weights * residuals) + effects.T @ pattern.prior_times(effects)
        return -0.5 * jnp.linalg.slogdet(information / (2 * jnp.pi))[1]

    return jax.value_and_grad(value)(parameters)
