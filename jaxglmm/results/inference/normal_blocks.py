"""An all-normal model as dense, independent blocks of rows: y = X beta + e, with var[e] = V."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxglmm import limits
from jaxglmm.design.arrays import ABSENT, Design, Group
from jaxglmm.exceptions import InputError
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.results.prediction.error_covariance import ErrorCovariance, log_sd_gradients
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.record import Record


class NormalModel:
    """All responses' rows, one after another."""

    def __init__(self, fit: Record, purpose: str) -> None:
        from scipy.linalg import block_diag

        fit.design.require_whole("this test")
        self.fit, self.purpose, responses = fit, purpose, fit.design.responses
        self.weights = np.concatenate([response.weights for response in responses])
        if np.any(self.weights != np.rint(self.weights)):
            raise InputError(f"{purpose} need whole numbers as weights, since those are frequencies.")
        self.starts = np.cumsum([0, *(len(response.y) for response in responses)])
        self.X = block_diag(*(response.predictors.X.dense() for response in responses))
        residuals, self.errors = zip(*_residuals_and_errors(fit), strict=True)
        self.residuals = np.concatenate(residuals)
        self.members = [_stacked(fit.design, group) for group in fit.design.groups]

    def blocks(self, codes: np.ndarray, matrices: int) -> list[np.ndarray]:
        """The rows of each code, repeated by their weights. Each needs room for so many matrices."""
        sizes = np.bincount(codes, self.weights)
        if (matrices + 4) * sizes.max() ** 2 > limits.MAX_MATRIX_CELLS / 2:
            raise InputError(
                f"{self.purpose} need dense matrices of rows that depend on each other, and here "
                f"{sizes.max():,.0f} do. That is too many; with so much data the default tests should serve."
            )
        order = np.argsort(codes, kind="stable")
        return np.split(np.repeat(order, self.weights[order].astype(int)), np.cumsum(sizes[:-1]).astype(int))

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        Ms = (found.matrix.scaled[None] for found in self.fit.group_covariances)
        of_groups = (self.of_effects(rows, index, M)[0] for index, M in enumerate(Ms))
        return self.of_errors(rows, self.errors) + sum(of_groups)

    def of_effects(self, rows: np.ndarray, index: int, Ms: np.ndarray) -> np.ndarray:
        """Z G Z' of one group, for a stack of G = B M B'. Z B is well scaled, so no digits are lost."""
        (levels, values), prior = self.members[index], self.fit.design.groups[index].prior
        values = values[rows] @ self.fit.covariances[index].matrix.axes.basis
        total = np.zeros((len(Ms), len(rows), len(rows)))
        for a, b in np.ndindex(levels.shape[1], levels.shape[1]):
            first, second = np.maximum(levels[rows, a, None], 0), np.maximum(levels[rows, b], 0)
            related = prior.covariances(first, second)
            total += related * (values[:, a] @ Ms @ values[:, b].T)
        return total

    def of_errors(self, rows: np.ndarray, errors: Sequence[ErrorCovariance | None]) -> np.ndarray:
        R = np.zeros((len(rows), len(rows)))
        for response, part, start in zip(self.fit.design.responses, errors, self.starts, strict=False):
            if part is None:
                continue
            places = np.flatnonzero((start <= rows) & (rows < start + len(response.y)))
            if response.errors:
                R[np.ix_(places, places)] = part.among(rows[places] - start)
            else:  # the copies of a weighted row are independent
                R[places, places] = part.scales[rows[places] - start] ** 2
        return R

    def scale_changes(self) -> np.ndarray:
        """The derivatives of the errors' log standard deviations, (families' parameters, rows)."""
        layout, responses = self.fit.problem.layout, self.fit.design.responses
        is_scale = layout.mask(*(part for parts in layout.responses for part in parts.family.values()))
        gradients = np.vstack([log_sd_gradients(Rows.fitted(self.fit, each.name)) for each in responses])
        return (gradients @ self.fit.problem.coordinates.to_natural[:, is_scale]).T

    def structure_changes(self) -> list[list[ErrorCovariance | None]]:
        """For each parameter of a structure of errors, every response's derivative; None for zero."""
        responses = self.fit.design.responses
        return [
            [change if other is response else None for other in responses]
            for response, errors in zip(responses, self.errors, strict=True)
            if response.errors
            for change in errors.changes(Rows.fitted(self.fit, response.name))
        ]


def links(design: Design) -> Iterator[tuple[str, np.ndarray]]:
    """Each grouping that makes rows dependent: its name, and codes or ABSENT, (all rows, roles)."""
    for group in design.groups:
        levels = _stacked(design, group)[0]
        yield group.name, np.minimum(levels, 0) if group.prior.links_levels else levels
    for response in design.responses:
        if errors := response.errors:
            parts = [
                errors.subjects if other is response else np.full(len(other.y), ABSENT)
                for other in design.responses
            ]
            yield errors.subject_name, np.concatenate(parts)[:, None]


def independent_sets(design: Design) -> np.ndarray:
    """A code for each row, such that rows with different codes are independent."""
    n_rows = sum(len(response.y) for response in design.responses)
    edges, size = [np.zeros((2, 0), dtype=int)], n_rows
    for _, codes in links(design):
        rows, roles = np.nonzero(codes != ABSENT)
        edges.append(np.array([rows, size + codes[rows, roles]]))
        size += codes.max() + 1
    ends = np.hstack(edges)
    labels = connected_components(sparse.coo_array((np.ones(ends.shape[1]), ends), (size, size)), False)[1]
    return np.unique(labels[:n_rows], return_inverse=True)[1]


def _residuals_and_errors(fit: Record) -> Iterator[tuple[np.ndarray, ErrorCovariance]]:
    """The residual is -d1 / d2 and its variance -1 / d2, which holds for a normal model of log y too."""
    for response in fit.design.responses:
        rows = Rows.fitted(fit, response.name)
        values = rows.predictors.columns | rows.parameters()
        at_fixed = FamilyRows.of(response.family, response.y, rows.linear.fixed["eta"], values)
        _, d1, d2 = derivatives_by_row(response.family, 2, at_fixed)
        errors = ErrorCovariance.of(rows) if response.errors else ErrorCovariance.independent((-d2) ** -0.5)
        yield -d1 / d2, errors


def _stacked(design: Design, group: Group) -> tuple[np.ndarray, np.ndarray]:
    parts = [response.predictors.memberships.get(group.name) for response in design.responses]
    starts = np.cumsum([0, *(len(response.y) for response in design.responses)])
    levels = np.full((starts[-1], max(part.levels.shape[1] for part in parts if part)), ABSENT)
    values = np.zeros((*levels.shape, len(group.dimensions)))
    for part, start in zip(parts, starts, strict=False):
        if part:
            place = slice(start, start + len(part.levels)), slice(part.levels.shape[1])
            levels[place], values[place] = part.levels, part.values
    return levels, values
