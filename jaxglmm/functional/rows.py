"""A response's arrays, in the user's rows and units, laid out for the kernels inside a trace."""

from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.marginal.packing import row_places
from jaxglmm.linalg.tools import pytree
from jaxglmm.posterior.conditional import Rows
from jaxglmm.posterior.residual_covariance import ErrorBlocks

Arrays = dict[str, Any]  # y, offset, weights and X


def own_arrays(response: ResponseArrays) -> Arrays:
    predictors = response.predictors
    arrays = {"y": response.y, "offset": predictors.offset, "weights": response.weights}
    return {name: np.array(own, dtype=float) for name, own in (arrays | {"X": predictors.X.values}).items()}


@pytree
class Packing:
    """`estimation.packing.pack_rows` as a differentiable function."""

    rows: Rows  # the model's own, for all that the user does not pass
    source: Any  # the user's row behind each packed one; padding copies the first
    is_real: Any
    standardiser: Any  # of X

    @staticmethod
    def of(response: ResponseArrays, rows: Rows, standardiser: np.ndarray) -> "Packing":
        places, size = row_places(response)
        source = np.full(size, -1)
        source[places] = np.arange(len(response.y))
        return Packing(rows, np.maximum(source, 0), source >= 0, standardiser)

    def pack(self, arrays: Arrays) -> Rows:
        y, offset, weights, X = (arrays[name][self.source] for name in ("y", "offset", "weights", "X"))
        weights = weights * jnp.where(weights < 0, jnp.nan, 1.0)
        rows = replace(self.rows, X=X @ self.standardiser)
        if rows.errors is None:
            return replace(rows, y=y, offset=offset, weights=jnp.where(self.is_real, weights, 0.0))
        errors = WeightedErrors(
            **{field.name: getattr(rows.errors, field.name) for field in fields(rows.errors)},
            weights=jnp.where(self.is_real, weights, 1.0).reshape(rows.errors.root_precision.shape),
        )
        return replace(rows, offset=jnp.where(self.is_real, offset - y, 0.0), errors=errors)


@pytree
class WeightedErrors(ErrorBlocks):
    """Correlated errors in which a row's weight is the power of its density given the subject's others.

    So 0 deletes the row, and with independent errors the weight is a frequency. With v those
    conditional variances and S = diag(sqrt w), the errors times S are given the covariance
    S R S + diag((1 - w) v).
    """

    weights: jax.Array  # (subjects, rows of a subject)

    def whiteners(self, theta: jax.Array) -> Any:
        """The whitening matrices, and with them their log-Jacobian."""
        plain, identity = ErrorBlocks.whiteners(self, theta), jnp.eye(self.weights.shape[1])
        variances, roots = 1 / (plain**2).sum(1), jnp.sqrt(self.weights)
        scaled = roots[:, :, None] * self.covariances(theta)[self.pattern_of] * roots[:, None, :]
        lower = jnp.linalg.cholesky(scaled + ((1 - self.weights) * variances)[:, :, None] * identity)
        inverse = solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)
        precisions = jnp.where(self.root_precision > 0, self.root_precision, 1.0) ** 2
        removed = 0.5 * ((1 - self.weights) * jnp.log(2 * jnp.pi * variances / precisions)).sum()
        return inverse * roots[:, None, :], ErrorBlocks.log_jacobian(self, inverse) + removed

    def whiten(self, whiteners: Any, rows: jax.Array) -> jax.Array:
        return ErrorBlocks.whiten(self, whiteners[0], rows)

    def log_jacobian(self, whiteners: Any) -> jax.Array:
        return whiteners[1]
