"""Kenward and Roger's (1997) method, with the expected information and no second derivatives."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from jaxglmm.covariance.general import Diagonal, Unstructured
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.results.inference.normal_blocks import NormalModel, independent_sets
from jaxglmm.results.inference.yardstick import SmallSample
from jaxglmm.results.record import Record


class KenwardRoger(SmallSample):
    """The work is done for whitened rows and orthonormal columns, where the plain covariance is I."""

    def __init__(self, fit: Record) -> None:
        if not fit.options.reml:
            raise InputError("Kenward and Roger's method needs a normal model that is fitted with reml=True.")
        X, moved, traces = _whitened(fit)
        Q, triangle = np.linalg.qr(X)
        basis = solve_triangular(triangle, np.eye(len(triangle)))
        moved = moved @ basis
        P = Q.T @ moved
        information = (
            traces - 2 * np.tensordot(moved, moved, ((1, 2), (1, 2))) + np.tensordot(P, P, ((1, 2), (1, 2)))
        )
        # Independent directions of one standard error in the variances.
        units = 1 / np.sqrt(np.where(np.diag(traces) > 0, np.diag(traces), np.inf))
        values, vectors = np.linalg.eigh(information * np.outer(units, units) / 2)
        directions = (units[:, None] * vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T
        moved, self._changes = np.tensordot(directions, moved, 1), np.tensordot(directions, P, 1)
        inflation = 2 * (moved.mT @ moved - self._changes @ self._changes).sum(0)
        super().__init__(fit, basis, np.linalg.cholesky(np.eye(len(inflation)) + inflation))

    def _of_gamma(self, matrix: np.ndarray) -> tuple[float, float]:
        basis, q = np.linalg.qr(matrix.T)[0], len(matrix)
        changes = basis.T @ self._changes @ basis
        a1, a2 = np.square(np.einsum("iaa->i", changes)).sum(), np.square(changes).sum()
        if q == 1 or a2 == 0:
            return 1.0, 2 / a2 if a2 else np.inf
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g)) * (a1 + 6 * a2) / (2 * q)
        if abs(1 - a2 / q) < 1e-8:  # an exact F on two degrees of freedom, which has no mean to match
            return 1.0, 2.0
        df = 4 + (q + 2) / (((1 - a2 / q) / (1 - c2)) ** 2 * (1 + c1) / (1 - c3) - 1)
        return df * (1 - a2 / q) / (df - 2), df


def _whitened(fit: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With V = C C' and U = C^-1 dV C^-T for each variance parameter: C^-1 X, each U C^-1 X, and tr(U U)."""
    model = NormalModel(fit, "Kenward and Roger's tests")
    of_scales, of_structures = model.scale_changes(), model.structure_changes()
    tangents = [_tangents(found.matrix) for found in fit.group_covariances]

    def changes(rows: np.ndarray) -> Iterator[np.ndarray]:
        rates = of_scales[:, rows]
        yield model.of_errors(rows, model.errors) * (rates[:, :, None] + rates[:, None, :])
        yield from (model.of_errors(rows, errors)[None] for errors in of_structures)
        yield from (model.of_effects(rows, *each) for each in enumerate(tangents))

    count = len(of_scales) + len(of_structures) + sum(map(len, tangents))
    columns, moved, traces = [], [], np.zeros((count, count))
    for rows in model.blocks(independent_sets(fit.design), 3 * count):
        inverse = solve_triangular(np.linalg.cholesky(model.covariance(rows)), np.eye(len(rows)), lower=True)
        U = inverse @ np.concatenate(list(changes(rows))) @ inverse.T
        columns.append(inverse @ model.X[rows])
        moved.append(U @ columns[-1])
        traces += np.tensordot(U, U, ((1, 2), (1, 2)))
    return np.vstack(columns), np.concatenate(moved, axis=1), traces


def _tangents(matrix: Matrix) -> np.ndarray:
    """The ways in which the scaled G can change. Free entries count even on a boundary, as in pbkrtest."""
    if matrix.structure not in (Unstructured(), Diagonal()):
        return np.moveaxis(matrix.scaled_jacobian, -1, 0)
    basis = np.eye(len(matrix.scaled))
    size, is_diagonal = len(basis), matrix.structure.is_diagonal
    pairs = zip(*(np.diag_indices(size) if is_diagonal else np.tril_indices(size)), strict=True)
    return np.array([np.outer(basis[a], basis[b]) + np.outer(basis[b], basis[a]) for a, b in pairs])
