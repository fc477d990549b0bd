"""A matrix of low rank as loadings on independent factors of variance one."""

import numpy as np

from jaxglmm.linalg.tools import qr_triangle


def triangular_loadings(root: np.ndarray) -> np.ndarray:
    """The rotation of a root with zeros above its diagonal, in which no factor's loadings sum below zero."""
    loadings = qr_triangle(root.T).T
    return loadings * np.where(loadings.sum(0) < 0, -1.0, 1.0) + 0.0


def loadings_jacobian(loadings: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """(dimensions, factors, parameters), from the matrix's. NaN if the first dimensions miss a factor."""
    rank = loadings.shape[1]
    top, lengths = loadings[:rank], np.linalg.norm(loadings[:rank], axis=1)
    if not (np.abs(np.diag(top)) > 1e-8 * lengths).all():
        return np.where(np.tri(*loadings.shape), np.nan, 0.0)[:, :, None] * np.ones(jacobian.shape[-1])
    inverse, changes = np.linalg.inv(top), np.moveaxis(jacobian[:, :rank], -1, 0)
    whitened = inverse @ changes[:, :rank] @ inverse.T
    top_changes = top @ (np.tril(whitened) - whitened * np.eye(rank) / 2)
    return np.moveaxis(np.tril((changes - loadings @ top_changes.mT) @ inverse.T), 0, -1)
