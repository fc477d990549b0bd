"""Correlated errors of a normal response, removed by whitening each subject's rows.

With R = C C' for a subject, the rows of C^-1 (X beta + Z b - y) are independent and standard
normal. Every kernel then treats them as ordinary rows, at a cost that is linear in subjects.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.linalg.tools import pytree, static
from jaxglmm.tiers import kernel


@kernel(static_argnums=0)
def at_times(
    structure: Structure, thetas: Float[jax.Array, "subjects _"], axes: Axes, times: jax.Array
) -> Float[jax.Array, "subjects visits visits"]:
    """R for each subject's parameters, and its times or places."""
    return jax.vmap(lambda theta, at: structure.matrix(theta, axes._replace(positions=at)))(thetas, times)


@pytree
class ErrorBlocks:
    """The response's rows lie subject by subject, each padded to the same number.

    Its theta holds the coefficients of any formula for log sigma, and then each stratum's parameters.
    """

    structure: Structure = static()
    n_strata: int = static()
    axes: Axes
    visits: jax.Array  # (patterns, rows of a subject): the distinct patterns of visits, -1 for none
    strata: jax.Array  # (patterns,)
    pattern_of: jax.Array  # (subjects,)
    root_precision: jax.Array  # (subjects, rows of a subject): known weights, and 0 for no visit
    times: jax.Array | None  # of each entry of `visits`, if subjects are seen at times of their own
    sigma_design: jax.Array | None  # (subjects, rows of a subject, columns), zero for no visit

    def covariances(self, theta: jax.Array) -> jax.Array:
        """R for each subject, before the known weights."""
        by_subject, sigmas = self._by_pattern(theta)[self.pattern_of], self._sigmas(theta)
        return by_subject if sigmas is None else by_subject * sigmas[:, :, None] * sigmas[:, None]

    def whiteners(self, theta: jax.Array) -> jax.Array:
        """C^-1 for each subject, before the known weights."""
        lower = lax.linalg.cholesky(self._by_pattern(theta), symmetrize_input=False)
        identity, sigmas = jnp.broadcast_to(jnp.eye(lower.shape[1]), lower.shape), self._sigmas(theta)
        inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)[self.pattern_of]
        return inverse if sigmas is None else inverse / sigmas[:, None]

    def _sigmas(self, theta: jax.Array) -> jax.Array | None:
        design = self.sigma_design
        return None if design is None else jnp.exp(design @ theta[: design.shape[2]])

    def _by_pattern(self, theta: jax.Array) -> jax.Array:
        """The structure's matrix, with the identity in the place of missing visits."""
        structural = theta if self.sigma_design is None else theta[self.sigma_design.shape[2] :]
        thetas, seen = structural.reshape(self.n_strata, len(structural) // self.n_strata), self.visits >= 0
        pairs = self.visits[:, :, None], self.visits[:, None, :]
        if self.times is not None:
            matrix = at_times(self.structure, thetas[self.strata], self.axes, self.times)
        elif self.n_strata == 1:
            matrix = self.structure.matrix(structural, self.axes)[pairs]
        else:
            by_stratum = jax.vmap(self.structure.matrix, (0, None))(thetas, self.axes)
            matrix = by_stratum[self.strata[:, None, None], *pairs]
        return jnp.where(seen[:, :, None] & seen[:, None, :], matrix, jnp.eye(seen.shape[1]))

    def whiten(self, whiteners: jax.Array, rows: jax.Array) -> jax.Array:
        """Whiten along the last axis."""
        by_subject = rows.reshape(*rows.shape[:-1], *self.root_precision.shape) * self.root_precision
        return jnp.einsum("sab,...sb->...sa", whiteners, by_subject).reshape(rows.shape)

    def log_jacobian(self, whiteners: jax.Array) -> jax.Array:
        scales = jnp.where(self.root_precision > 0, self.root_precision, 1.0)
        return jnp.log(jnp.diagonal(whiteners, axis1=1, axis2=2) * scales).sum()

    def working_variates(self, theta: jax.Array, residuals: jax.Array) -> jax.Array:
        """C^-1 dR C^-T times the whitened residuals, a column for each parameter."""
        whiteners = self.whiteners(theta)
        weighted = jnp.einsum("sba,sb->sa", whiteners, residuals.reshape(self.root_precision.shape))

        def variate(theta: jax.Array) -> jax.Array:
            product = jnp.einsum("sab,sb->sa", self.covariances(theta), weighted)
            return jnp.einsum("sab,sb->sa", whiteners, product).ravel()

        return jax.jacfwd(variate)(theta)


@pytree
class WeightedErrors(ErrorBlocks):
    """Correlated errors in which a row's weight is the power of its density given the subject's others.

    So 0 deletes the row, and with independent errors the weight is a frequency. With v those
    conditional variances and S = diag(sqrt w), the errors times S are given the covariance
    S R S + diag((1 - w) v).
    """

    weights: jax.Array  # (subjects, rows of a subject)

    @staticmethod
    def of(errors: ErrorBlocks, weights: jax.Array) -> "WeightedErrors":
        return WeightedErrors(**vars(errors), weights=weights.reshape(errors.root_precision.shape))

    def whiteners(self, theta: jax.Array) -> Any:
        """The whitening matrices, and with them their log-Jacobian."""
        plain, identity = ErrorBlocks.whiteners(self, theta), jnp.eye(self.weights.shape[1])
        variances, roots = 1 / (plain**2).sum(1), jnp.sqrt(self.weights)
        scaled = roots[:, :, None] * self.covariances(theta) * roots[:, None, :]
        lower = jnp.linalg.cholesky(scaled + ((1 - self.weights) * variances)[:, :, None] * identity)
        inverse = solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)
        precisions = jnp.where(self.root_precision > 0, self.root_precision, 1.0) ** 2
        removed = 0.5 * ((1 - self.weights) * jnp.log(2 * jnp.pi * variances / precisions)).sum()
        return inverse * roots[:, None, :], ErrorBlocks.log_jacobian(self, inverse) + removed

    def whiten(self, whiteners: Any, rows: jax.Array) -> jax.Array:
        return ErrorBlocks.whiten(self, whiteners[0], rows)

    def log_jacobian(self, whiteners: Any) -> jax.Array:
        return whiteners[1]
