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


def newton_step(information: np.ndarray, score: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, float]:
    """An uphill step, and the distance to the root in standard errors.

    Negative curvature has its sign turned. The skew part stays: the Jacobian of a score that is no
    gradient has one.
    """
    values, directions = scaled_spectrum(information, units)
    directions = directions / np.sqrt(np.maximum(np.abs(values), _FLAT))
    skew = directions.T @ (0.5 * (information - information.T)) @ directions
    whitened = directions.T @ score
    return directions @ np.linalg.solve(np.eye(len(score)) + skew, whitened), float(np.linalg.norm(whitened))
