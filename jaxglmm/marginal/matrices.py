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
_SMALL_PIVOT = 0.5  # relative to the largest loading from there on
_SLIGHT = 1e-4  # a loading that is as good as zero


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
    """G = L L' at some parameters. L is symmetric in the basis of the axes, so it moves continuously.

    A `turn` rotates the basis in which the structure reads theta. L does not depend on it.
    """

    def __init__(
        self, structure: Structure, theta: np.ndarray, axes: Axes, turn: np.ndarray | None = None
    ) -> None:
        self.structure, self.theta, self.turn, self._basis = structure, theta, turn, axes.basis
        self.axes = axes if turn is None else axes._replace(basis=axes.basis @ turn)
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

    def better_turn(self) -> np.ndarray | None:
        """Its principal axes, if a pivot is small: the later loadings then move on arcs, and steps crawl."""
        if not self.structure.is_basis_free:
            return None
        loadings = np.zeros_like(self.value)
        loadings[self._triangle] = self.theta
        onwards = np.array([np.abs(loadings[j:, j:]).max() for j in range(len(loadings))])
        is_small = np.abs(np.diag(loadings)) + _SLIGHT < _SMALL_PIVOT * onwards
        return self._vectors[:, ::-1] if is_small.any() else None

    def theta_after(self, turn: np.ndarray | None) -> np.ndarray:
        """The parameters of the same matrix under another turn."""
        if turn is self.turn:
            return self.theta
        root = (self._vectors * np.sqrt(np.maximum(self.eigenvalues, 0.0)))[:, ::-1]
        return np.linalg.qr(root.T if turn is None else root.T @ turn).R.T[self._triangle]

    def gradient(self, root_gradient: np.ndarray) -> np.ndarray:
        """The gradient in G from that in L, by the Lyapunov equation of the square root."""
        rotated = self._vectors.T @ self._basis.T @ root_gradient @ self._vectors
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

    @property
    def _triangle(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(len(self.value), m=self.structure.rank(len(self.value)))

    def _differentiate(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flat = np.asarray(_derivatives(self.structure, self.theta, self.axes, gradient))
        k, p = len(gradient), len(self.theta)
        value, jacobian, hessian = flat[: k * k], flat[k * k : k * k * (p + 1)], flat[k * k * (p + 1) :]
        return value.reshape(k, k), jacobian.reshape(k, k, p), hessian.reshape(p, p)
