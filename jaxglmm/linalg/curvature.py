"""Newton steps from an information matrix that may be indefinite, singular or lopsided."""

import numpy as np

_FLAT = 1e-10  # relative to the diagonal


def scaled_spectrum(information: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of the symmetric part with its diagonal scaled to one, and their directions in theta.

    A parameter with less than one unit of information is not scaled up, so that flat stays flat.
    """
    scales = np.maximum(np.sqrt(np.abs(np.diag(information))), 1 / units)
    values, vectors = np.linalg.eigh(0.5 * (information + information.T) / np.outer(scales, scales))
    return values, vectors / scales[:, None]


def unit_axes(information: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Independent directions, each one standard error long. Negative curvature counts as positive."""
    values, directions = scaled_spectrum(information, units)
    return directions / np.sqrt(np.maximum(np.abs(values), _FLAT))


def newton_step(information: np.ndarray, score: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, float]:
    """An uphill step, and the distance to the root in standard errors.

    The skew part of the matrix stays: the Jacobian of a score that is no gradient has one.
    """
    axes = unit_axes(information, units)
    skew, whitened = axes.T @ (0.5 * (information - information.T)) @ axes, axes.T @ score
    return axes @ np.linalg.solve(np.eye(len(score)) + skew, whitened), float(np.linalg.norm(whitened))


def is_stable(jacobian: np.ndarray, information: np.ndarray, units: np.ndarray) -> bool:
    """Whether EM would settle at a root with this Jacobian. For a true gradient that means a maximum."""
    axes = unit_axes(information, units)
    return bool(np.all(np.linalg.eigvals(axes.T @ jacobian @ axes).real > 1e-3))
