"""What REML adds to the log-likelihood of an all-normal model."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from jaxglmm.linalg.factor import Factor, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.posterior.conditional import Data, Parameters, condition


@jax.jit
def restriction(
    data: Data, parameters: Parameters, pattern: Pattern, factor: Factor
) -> tuple[jax.Array, Parameters]:
    """Minus half of log|X' var(y)^-1 X / 2 pi|, and its score."""

    def value(parameters: Parameters) -> jax.Array:
        conditional = condition(data, parameters)
        weights = -conditional.derivatives(2, conditional.offset)[2][:, None]
        designs = []
        for rows, coefficients in zip(data.responses, parameters.coefficients, strict=True):
            errors = rows.errors
            designs.append(
                rows.X
                if errors is None
                else errors.whiten(errors.whiteners(rows.own(coefficients)), rows.X.T).T
            )
        X = block_diag(*designs)
        # The form is a minimum over these effects, so they need no derivative.
        right = lax.stop_gradient(pattern.transposed_times(conditional.loadings, weights * X))
        effects = solve(pattern, factor, right)
        residuals = X - pattern.times(conditional.loadings, effects)
        information = residuals.T @ (weights * residuals) + effects.T @ pattern.prior_times(effects)
        return -0.5 * jnp.linalg.slogdet(information / (2 * jnp.pi))[1]

    return jax.value_and_grad(value)(parameters)
