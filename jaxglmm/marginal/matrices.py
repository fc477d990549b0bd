"""A structure's matrix: its square root, and the chain rule back to its parameters.

The work is done on M, with G = B M B' for the basis B of the axes. M is of order one and well conditioned
whatever the units and origins of the data, and G is neither.
"""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm import tolerances
from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.covariance.general import ReducedRank, loadings_of, triangular_parameters
from jaxglmm.covariance.loadings import triangular_loadings
from jaxglmm.linalg.shapes import Square, Theta
from jaxglmm.tiers import kernel

_SMALL_PIVOT = 0.5  # relative to later loadings: a smaller pivot curves the path, so steps are short
_EIGENVALUE_FLOOR = 1e-14  # relative: it moves no estimate, and keeps the gradient in a singular G defined


def scaled_matrix(structure: Structure, theta: jax.Array, axes: Axes) -> jax.Array:
    """M. The basis is diagonal unless the structure is basis free."""
    if structure.is_basis_free:
        return structure.matrix(theta, axes._replace(basis=np.eye(len(axes.basis))))
    sds = jnp.diagonal(axes.basis)
    return structure.matrix(theta, axes) / jnp.outer(sds, sds)


def differentiable_root(structure: Structure, theta: jax.Array, axes: Axes, width: int) -> jax.Array:
    """L under JAX tracing, by Cholesky. Any root gives the same score, and eigh has no derivative at ties."""
    if width < len(axes.basis):
        return axes.basis @ loadings_of(theta, len(axes.basis), width)[1]
    scaled = scaled_matrix(structure, theta, axes)
    ridge = tolerances.ROUNDING * jnp.trace(scaled) + _EIGENVALUE_FLOOR
    return axes.basis @ jnp.linalg.cholesky(scaled + ridge * jnp.eye(len(scaled)))


def matrix_at(
    structure: Structure,
    theta: np.ndarray,
    axes: Axes,
    rotation: np.ndarray | None = None,
    is_thin: bool = False,
) -> "Matrix":
    if structure.is_basis_free:
        return (Thin if is_thin else Factored)(structure, theta, axes, rotation)
    return Matrix(structure, theta, axes)


class Matrix:
    """G = L L' on the host, with L = B sqrt(M). That root moves continuously, so the effects do too."""

    def __init__(self, structure: Structure, theta: np.ndarray, axes: Axes) -> None:
        self.structure, self.theta, self.axes = structure, theta, axes
        finite = bool(np.isfinite(self.scaled).all())
        decomposable = self.scaled if finite else np.eye(len(axes.basis))
        self.eigenvalues, self.eigenvectors = np.linalg.eigh(decomposable)
        self._size = max(self.eigenvalues[-1], 1.0)
        self.is_valid = finite and self.eigenvalues[0] >= -tolerances.ROUNDING * self._size
        self._roots = np.sqrt(np.maximum(self.eigenvalues, _EIGENVALUE_FLOOR * self._size))
        self.root = axes.basis @ (self.eigenvectors * self._roots) @ self.eigenvectors.T

    @property
    def scaled(self) -> np.ndarray:
        return self._derivatives[1]

    @property
    def scaled_jacobian(self) -> np.ndarray:
        """(k, k, parameters)."""
        return self._derivatives[2]

    @property
    def value(self) -> np.ndarray:
        """G, with any held entries exactly as they were given."""
        return self._derivatives[0]

    @cached_property
    def jacobian(self) -> np.ndarray:
        return _transformed(self.axes.basis, self.scaled_jacobian)

    @property
    def rank(self) -> int:
        return int(np.sum(self.eigenvalues > tolerances.SINGULAR * self._size))

    @property
    def loadings(self) -> np.ndarray | None:
        """(dimensions, factors), if the structure is one of factors."""
        return None

    @property
    def at_boundary(self) -> bool:
        return len(self.theta) > 0 and self.rank < self.structure.rank(len(self.root))

    def standardised(self, effects: np.ndarray) -> np.ndarray:
        """Each level's u, from its b = L u. It is zero in the directions that have no variance."""
        root, scaled = (np.linalg.solve(self.axes.basis, array) for array in (self.root, effects.T))
        return np.linalg.lstsq(root, scaled, rcond=np.sqrt(tolerances.SINGULAR))[0].T

    def gradient(self, root_gradient: np.ndarray) -> np.ndarray:
        """The gradient in M from that in L, by the Lyapunov equation of the square root."""
        vectors = self.eigenvectors
        rotated = vectors.T @ self.axes.basis.T @ root_gradient @ vectors
        return vectors @ (0.5 * (rotated + rotated.T) / (self._roots[:, None] + self._roots)) @ vectors.T

    def score(self, gradient: np.ndarray) -> np.ndarray:
        return np.tensordot(gradient, self.scaled_jacobian, 2)

    def curvature(self, gradient: np.ndarray) -> np.ndarray:
        """The Hessian's term in M's second derivatives. On a boundary it is the only non-zero term."""
        return self._differentiate(gradient)[3]

    def directions(self) -> np.ndarray:
        """L^-1 dG L^-T for each parameter, (k, k, parameters)."""
        return _transformed((self.eigenvectors / self._roots) @ self.eigenvectors.T, self.scaled_jacobian)

    def unspanned_changes(self) -> np.ndarray | None:
        """If L has fewer columns than rows: the part of each dL that they do not span, (k, r, parameters)."""
        return None

    @property
    def effect_axes(self) -> np.ndarray:
        """The principal axes of u that have any variance, as rows."""
        return self.eigenvectors.T[len(self.eigenvalues) - self.rank :]

    def for_structure(self, scaled: np.ndarray) -> tuple[np.ndarray, Axes]:
        """The arguments of `Structure.parameters_of` for another matrix on M's scale."""
        return self.axes.basis @ scaled @ self.axes.basis.T, self.axes

    def better_rotation(self) -> np.ndarray | None:
        return None

    def theta_after(self, rotation: np.ndarray | None) -> np.ndarray:
        """The parameters of the same matrix under another rotation."""
        return self.theta

    @cached_property
    def _derivatives(self) -> list[np.ndarray]:
        return self._differentiate(np.zeros_like(self.axes.basis))

    def _differentiate(self, gradient: np.ndarray) -> list[np.ndarray]:
        flat = np.asarray(_derivatives(self.structure, self.theta, self.axes, gradient))
        k, p = len(gradient), len(self.theta)
        parts = np.split(flat, k * k * np.array([1, 2, 2 + p]))
        return list(map(np.reshape, parts, [(k, k), (k, k), (k, k, p), (p, p)]))


class Factored(Matrix):
    """M = F F', with F a rotation of triangular loadings. Its derivatives need no kernel."""

    def __init__(
        self, structure: Structure, theta: np.ndarray, axes: Axes, rotation: np.ndarray | None
    ) -> None:
        size = len(axes.basis)
        self._rotation, self._rotated = rotation, np.eye(size) if rotation is None else rotation
        self._triangle, self._loadings = loadings_of(theta, size, structure.rank(size))
        self._factor = self._rotated @ self._loadings
        super().__init__(structure, theta, axes)

    @cached_property
    def scaled(self) -> np.ndarray:
        return self._factor @ self._factor.T

    @cached_property
    def scaled_jacobian(self) -> np.ndarray:
        rows, columns = self._triangle
        half = self._rotated[:, None, rows] * self._factor[:, columns]
        return half + half.swapaxes(0, 1)

    @cached_property
    def value(self) -> np.ndarray:
        factor = self.axes.basis @ self._factor
        return factor @ factor.T

    @property
    def loadings(self) -> np.ndarray | None:
        has_factors = isinstance(self.structure, ReducedRank)
        return triangular_loadings(self.axes.basis @ self._factor) if has_factors else None

    def score(self, gradient: np.ndarray) -> np.ndarray:
        return 2 * (self._rotated.T @ gradient @ self._factor)[self._triangle]

    def curvature(self, gradient: np.ndarray) -> np.ndarray:
        rows, columns = self._triangle
        rotated = self._rotated.T @ gradient @ self._rotated
        return 2 * rotated[rows[:, None], rows] * (columns[:, None] == columns)

    def for_structure(self, scaled: np.ndarray) -> tuple[np.ndarray, Axes]:
        return scaled, self.axes._replace(basis=self._rotated)

    def better_rotation(self) -> np.ndarray | None:
        """M's principal axes if a pivot of the loadings is small, and otherwise None."""
        sizes = np.abs(self._loadings)
        is_small = (
            sizes[j, j] + tolerances.SINGULAR**0.5 < _SMALL_PIVOT * sizes[j:, j:].max()
            for j in range(sizes.shape[1])
        )
        return self.eigenvectors[:, ::-1] if any(is_small) else None

    def theta_after(self, rotation: np.ndarray | None) -> np.ndarray:
        if rotation is self._rotation:
            return self.theta
        return triangular_parameters(self._factor if rotation is None else rotation.T @ self._factor)


class Thin(Factored):
    """L has only a column for each factor, so that a level has that many effects in the kernels.

    The score then determines the gradient in M only along the loadings. The rest is taken as zero.
    """

    def __init__(
        self, structure: Structure, theta: np.ndarray, axes: Axes, rotation: np.ndarray | None
    ) -> None:
        super().__init__(structure, theta, axes, rotation)
        self._span, sds, factor_turn = np.linalg.svd(np.nan_to_num(self._factor), full_matrices=False)
        # The root is rotated towards fixed columns, so that like the symmetric root it depends on M alone.
        fixed = 1 + np.random.default_rng(0).normal(size=self._factor.shape)
        left, _, right = np.linalg.svd(self._span.T @ fixed)
        self._turn = left @ right
        self._from_factor = factor_turn.T @ self._turn
        sds = np.maximum(sds, np.sqrt(_EIGENVALUE_FLOOR * self._size))
        self.root = axes.basis @ (self._span * sds) @ self._turn
        self._inverse = (self._turn.T / sds) @ self._span.T

    def gradient(self, root_gradient: np.ndarray) -> np.ndarray:
        half = 0.5 * self.axes.basis.T @ root_gradient @ self._inverse
        within = self._span @ (self._span.T @ half)
        return half + half.T - 0.5 * (within + within.T)

    def directions(self) -> np.ndarray:
        return _transformed(self._inverse, self.scaled_jacobian)

    def unspanned_changes(self) -> np.ndarray:
        rows, columns = self._triangle
        across = self.axes.basis @ (self._rotated - self._span @ (self._span.T @ self._rotated))
        return across[:, None, rows] * self._from_factor.T[:, columns]

    @property
    def effect_axes(self) -> np.ndarray:
        return self._turn[: self.rank]


def _transformed(left: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """left S left' for each S along the last axis."""
    return np.moveaxis(left @ np.moveaxis(stack, -1, 0) @ left.T, 0, -1)


@kernel(static_argnums=0)
def _derivatives(structure: Structure, theta: Theta, axes: Axes, gradient: Square) -> jax.Array:
    """G, M, M's Jacobian and the Hessian of its product with `gradient`, as one array to fetch."""

    def scaled(theta: jax.Array) -> jax.Array:
        return scaled_matrix(structure, theta, axes)

    parts = [structure.matrix(theta, axes), scaled(theta)]
    if len(theta):
        parts.append(jax.jacfwd(scaled)(theta))
        parts.append(jax.hessian(lambda theta: (gradient * scaled(theta)).sum())(theta))
    return jnp.concatenate([part.ravel() for part in parts])
