"""Kenward and Roger's (1997) method, with the expected information and no second derivatives."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from jaxglmm.covariance.general import Diagonal, Unstructured
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.results.inference.normal_blocks import NormalModel, independent_sets
from jaxglmm.results.inference.yardstick import Yardstick
from jaxglmm.results.record import Record

_STEP = 1e-5


class KenwardRoger(Yardstick):
    """The work is done for whitened rows and orthonormal columns, where the plain covariance is I."""

    def __init__(self, fit: Record) -> None:
        if not fit.options.reml:
            raise InputError("Kenward and Roger's method needs a normal model that is fitted with reml=True.")
        super().__init__(fit)
        X, moved, traces = _whitened(fit)
        Q, triangle = np.linalg.qr(X)
        self._root = solve_triangular(triangle, np.eye(len(triangle)))
        moved = moved @ self._root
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
        self.covariance[self._beta_block] = self._root @ (np.eye(len(inflation)) + inflation) @ self._root.T

    def _of_beta(self, matrix: np.ndarray) -> tuple[float, float]:
        basis, q = np.linalg.qr((matrix @ self._root).T)[0], len(matrix)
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
    model, layout = NormalModel(fit, "Kenward and Roger's tests"), fit.problem.layout
    theta, steps = fit.solution.estimates.theta, _STEP * fit.problem.coordinates.to_natural.T
    of_errors = np.flatnonzero(~layout.is_beta[: layout.n_coefficients])
    sides = [[model.errors_at(theta + side * steps[index]) for side in (1, -1)] for index in of_errors]
    tangents = [_tangents(found.matrix) for found in fit.covariances[: len(fit.design.groups)]]

    def changes(rows: np.ndarray) -> Iterator[np.ndarray]:
        for above, below in sides:
            yield (model.of_errors(rows, above) - model.of_errors(rows, below))[None] / (2 * _STEP)
        yield from (model.of_effects(rows, *each) for each in enumerate(tangents))

    count = len(sides) + sum(map(len, tangents))
    columns, moved, traces = [], [], np.zeros((count, count))
    for rows in model.blocks(independent_sets(fit.design), 3 * count):
        inverse = solve_triangular(np.linalg.cholesky(model.covariance(rows)), np.eye(len(rows)), lower=True)
        U = inverse @ np.concatenate([np.zeros((0, *inverse.shape)), *changes(rows)]) @ inverse.T
        columns.append(inverse @ model.X[rows])
        moved.append(U @ columns[-1])
        traces += np.tensordot(U, U, ((1, 2), (1, 2)))
    return np.vstack(columns), np.concatenate(moved, axis=1), traces


def _tangents(matrix: Matrix) -> np.ndarray:
    """The ways in which G can change. Free entries count even on a boundary, as they do in pbkrtest."""
    if matrix.structure not in (Unstructured(), Diagonal()):
        return np.moveaxis(matrix.jacobian, -1, 0)
    basis = matrix.axes.basis.T
    pairs = [
        (a, b)
        for a, b in zip(*np.tril_indices(len(basis)), strict=True)
        if a == b or not matrix.structure.is_diagonal
    ]
    return np.array([np.outer(basis[a], basis[b]) + np.outer(basis[b], basis[a]) for a, b in pairs])
