"""A structure's matrix on the host: its square root, and the chain rule back to its parameters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Structure

# Eigenvalues are relative to the rough guess in Axes. The floor moves no estimate, and keeps the
# gradient in G defined when G is singular.
_FLOOR = 1e-14
_INDEFINITE = -1e-10
_SINGULAR = 1e-8
_NEARLY_SINGULAR = 0.02  # relative to the largest


@partial(jax.jit, static_argnums=0)
def _derivatives(structure: Structure, theta: jax.Array, axes: Axes, gradient: jax.Array) -> jax.Array:
    """The matrix, its Jacobian and the Hessian of its product with `gradient`, as one array to fetch."""

    def matrix(theta: jax.Array) -> jax.Array:
        return structure.matrix(theta, axes)

    if len(theta) == 0:
        return matrix(theta).ravel()
    hessian = jax.hessian(lambda own: (gradient * matrix(own)).sum())
    return jnp.concatenate([part(theta).ravel() for part in (matrix, jax.jacfwd(matrix), hessian)])


class Matrix:
    """G = L L' at some parameters. L is symmetric in the basis of the axes, so it moves continuously."""

    def __init__(self, structure: Structure, theta: np.ndarray, axes: Axes) -> None:
        self.structure, self.theta, self.axes = structure, theta, axes
        self.value, self.jacobian, _ = self._differentiate(np.zeros_like(axes.basis))
        self._to_basis = np.linalg.inv(axes.basis)
        scaled = self._to_basis @ self.value @ self._to_basis.T
        finite = bool(np.isfinite(scaled).all())
        self.eigenvalues, self._vectors = np.linalg.eigh(scaled if finite else np.eye(len(scaled)))
        self.is_valid = finite and self.eigenvalues[0] >= _INDEFINITE * max(self.eigenvalues[-1], 1.0)
        self._roots = np.sqrt(np.maximum(self.eigenvalues, _FLOOR * max(self.eigenvalues[-1], 1.0)))
        self.root = axes.basis @ (self._vectors * self._roots) @ self._vectors.T

    @property
    def rank(self) -> int:
        return int(np.sum(self.eigenvalues > _SINGULAR * max(self.eigenvalues[-1], 1.0)))

    @property
    def at_boundary(self) -> bool:
        return len(self.theta) > 0 and self.rank < self.structure.rank(len(self.value))

    def truncated(self) -> np.ndarray:
        """The parameters of this matrix without its slight eigenvalues, if the structure allows that."""
        kept = self.eigenvalues > _NEARLY_SINGULAR * self.eigenvalues[-1]
        if kept.all() or not self.structure.is_basis_free:
            return self.theta
        root = self.axes.basis @ (self._vectors * self._roots)[:, kept]
        theta = self.structure.parameters_of(root @ root.T, self.axes)
        return self.theta if theta is None else theta

    def gradient(self, root_gradient: np.ndarray) -> np.ndarray:
        """The gradient in G from that in L, by the Lyapunov equation of the square root."""
        rotated = self._vectors.T @ self.axes.basis.T @ root_gradient @ self._vectors
        rotated = 0.5 * (rotated + rotated.T) / (self._roots[:, None] + self._roots)
        back = self._vectors.T @ self._to_basis
        return back.T @ rotated @ back

    def score(self, gradient: np.ndarray) -> np.ndarray:
        return np.einsum("ab,abp->p", gradient, self.jacobian)

    def curvature(self, gradient: np.ndarray) -> np.ndarray:
        """The part of the Hessian that comes from the structure's own bend: all there is at a boundary."""
        return self._differentiate(gradient)[2]

    def directions(self) -> np.ndarray:
        """L^-1 dG L^-T for each parameter, (k, k, parameters)."""
        inverse = (self._vectors / self._roots) @ self._vectors.T @ self._to_basis
        return np.einsum("ab,bcp,dc->adp", inverse, self.jacobian, inverse)

    def _differentiate(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flat = np.asarray(_derivatives(self.structure, self.theta, self.axes, gradient))
        k, p = len(gradient), len(self.theta)
        value, jacobian, hessian = flat[: k * k], flat[k * k : k * k * (p + 1)], flat[k * k * (p + 1) :]
        return value.reshape(k, k), jacobian.reshape(k, k, p), hessian.reshape(p, p)
