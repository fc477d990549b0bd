"""Correlated errors of a normal response, removed by whitening each subject's rows.

With R = C C' for a subject, the rows of C^-1 (X beta + Z b - y) are independent and standard
normal. Every kernel then treats them as ordinary rows, at a cost that is linear in subjects.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.linalg.tools import pytree, static


@pytree
class ErrorBlocks:
    """The response's rows lie subject by subject, each padded to the same number."""

    structure: Structure = static()
    axes: Axes
    visits: jax.Array  # (patterns, rows of a subject): the distinct patterns of visits, -1 for none
    pattern_of: jax.Array  # (subjects,)
    root_precision: jax.Array  # (subjects, rows of a subject): known weights, and 0 for no visit

    def covariances(self, theta: jax.Array) -> jax.Array:
        """R for each pattern, with the identity in the place of missing visits."""
        seen = self.visits >= 0
        matrix = self.structure.matrix(theta, self.axes)[self.visits[:, :, None], self.visits[:, None, :]]
        return jnp.where(seen[:, :, None] & seen[:, None, :], matrix, jnp.eye(seen.shape[1]))

    def whiteners(self, theta: jax.Array) -> jax.Array:
        """C^-1 for each subject, before the known weights."""
        lower = lax.linalg.cholesky(self.covariances(theta), symmetrize_input=False)
        identity = jnp.broadcast_to(jnp.eye(lower.shape[1]), lower.shape)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)[self.pattern_of]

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
            product = jnp.einsum("sab,sb->sa", self.covariances(theta)[self.pattern_of], weighted)
            return jnp.einsum("sab,sb->sa", whiteners, product).ravel()

        return jax.jacfwd(variate)(theta)
