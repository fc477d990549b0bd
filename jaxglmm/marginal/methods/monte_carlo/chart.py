"""Coordinates about an anchor that are linear in the coefficients and in each group's G.

The anchor is the point at which the chains run. On a boundary the likelihood is smooth in G but not in G's
root, and G does not depend on how that root is rotated.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from jaxglmm import tolerances
from jaxglmm.marginal.model import Marginal
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.conditional import Parameters, condition

# The anchor's least distance from a boundary, in s.e. of a variance. Less adds noise, and more adds bias.
_INSIDE_BOUNDARY = 0.2


class Span(NamedTuple):
    """The directions in which a group's structure can change its matrix M, for G = B M B'."""

    basis: np.ndarray  # B
    changes: np.ndarray  # (directions, k, k): every change of M is a sum of these
    n_levels: int


def find_spans(problem: Problem) -> tuple[Span, ...]:
    """Each group's span, in the kernels' order, from M's Jacobians at random points until none grows."""
    generator, start = np.random.default_rng(0), problem.coordinates.start
    spans = [np.zeros((axes.basis.size, 0)) for axes in problem.coordinates.group_axes]
    has_grown = True
    while has_grown:
        before = sum(span.shape[1] for span in spans)
        for index, matrix in enumerate(problem.matrices(start + 0.5 * generator.normal(size=len(start)))):
            tangents = np.nan_to_num(matrix.scaled_jacobian).reshape(matrix.root.size, -1)
            spans[index] = _independent(np.hstack([spans[index], tangents]))
        has_grown = sum(span.shape[1] for span in spans) > before
    bases, groups = [axes.basis for axes in problem.coordinates.group_axes], problem.design.groups
    return tuple(
        Span(bases[g], spans[g].T.reshape(-1, *bases[g].shape), len(groups[g].levels)) for g in problem.order
    )


class GroupChart(NamedTuple):
    """At the coordinates t, G = F S (I + sum of t D) S F', for the anchor's principal axes F and sds S."""

    frame: np.ndarray  # F
    sds: np.ndarray
    rotation: np.ndarray  # the root F S times this is the model's, so that the effects u mean the same
    directions: np.ndarray  # D, orthonormal: (directions, k, k)

    @staticmethod
    def near(root: np.ndarray, span: Span, information: np.ndarray) -> "GroupChart":
        """Anchored just inside any boundary, since chains on it carry no information about a variance."""
        axes, sds, rotation = np.linalg.svd(np.linalg.solve(span.basis, root))
        # A variance near zero has a standard error of about 1 / precision.
        precisions = np.sqrt(span.n_levels / 2) * np.abs(np.diag(axes.T @ information @ axes))
        least = _INSIDE_BOUNDARY / np.maximum(precisions, 1.0)
        lifts = np.maximum(least - sds**2, 0.0) * bool(len(span.changes))
        sds = np.sqrt(sds**2 + lifts)
        changes = np.concatenate([axes.T @ span.changes @ axes, [np.diag(lifts)]]) / np.outer(sds, sds)
        columns = [change.ravel() / np.linalg.norm(change) for change in changes if change.any()]
        directions = _independent(np.transpose(columns)).T.reshape(-1, *root.shape)
        return GroupChart(span.basis @ axes, sds, rotation, directions)

    def position(self, root: np.ndarray) -> np.ndarray:
        ratio = self._whitened(root)
        return np.tensordot(self.directions, ratio @ ratio.T - np.eye(len(root)), 2)

    def score(self, gradient: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The chain rule back through `position`."""
        by_ratio = 2 * np.tensordot(gradient, self.directions, 1) @ self._whitened(root)
        return np.linalg.solve(self.frame.T, by_ratio / self.sds[:, None])

    def root(self, position: np.ndarray) -> np.ndarray:
        """The symmetric root moves least, so it carries draws along with the least noise."""
        sds, axes = self._principal_axes(position)
        return self.frame @ (axes * sds) @ axes.T @ self.rotation

    def gradient(self, score: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The chain rule back through `root`, by the Lyapunov equation of a square root."""
        sds, axes = self._principal_axes(position)
        on_axes = axes.T @ self.frame.T @ score @ self.rotation.T @ axes
        by_matrix = axes @ (on_axes / (sds[:, None] + sds)) @ axes.T
        return np.tensordot(self.directions, by_matrix * np.outer(self.sds, self.sds), 2)

    def ratio(self, root: np.ndarray) -> np.ndarray:
        """The matrix that takes the anchor's root to this one, from the right."""
        return self.rotation.T @ self._whitened(root)

    def _whitened(self, root: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.frame, root) / self.sds[:, None]

    def _principal_axes(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitened = np.eye(len(self.sds)) + np.tensordot(position, self.directions, 1)
        variances, axes = np.linalg.eigh(whitened * np.outer(self.sds, self.sds))
        return np.sqrt(variances), axes


class Chart(NamedTuple):
    """The coordinates are the moves of the coefficients, and then each group's."""

    coefficients: tuple[Any, ...]  # at the anchor
    groups: tuple[GroupChart, ...]

    @staticmethod
    def near(
        marginal: Marginal, parameters: Parameters, weights: np.ndarray, spans: tuple[Span, ...]
    ) -> "Chart":
        informations = _level_informations(marginal, parameters, weights, spans)
        roots = map(np.asarray, parameters.roots)
        return Chart(parameters.coefficients, tuple(map(GroupChart.near, roots, spans, informations)))

    @property
    def n_coefficients(self) -> int:
        return sum(map(len, self.coefficients))

    @property
    def size(self) -> int:
        return self.n_coefficients + sum(len(group.directions) for group in self.groups)

    def position(self, parameters: Parameters) -> np.ndarray:
        moves = map(np.subtract, parameters.coefficients, self.coefficients)
        roots = map(np.asarray, parameters.roots)
        return np.concatenate([*moves, *map(GroupChart.position, self.groups, roots)])

    def score(self, gradient: np.ndarray, parameters: Parameters) -> Parameters:
        """The chain rule back through `position`."""
        by_coefficients, by_groups = self._split(gradient)
        roots = map(np.asarray, parameters.roots)
        by_roots: Any = tuple(map(GroupChart.score, self.groups, by_groups, roots))
        return Parameters(by_coefficients, by_roots)

    def parameters(self, position: np.ndarray) -> Parameters:
        moves, of_groups = self._split(position)
        roots: Any = tuple(map(GroupChart.root, self.groups, of_groups))
        return Parameters(tuple(map(np.add, self.coefficients, moves)), roots)

    def gradient(self, score: Parameters, position: np.ndarray) -> np.ndarray:
        """The chain rule back through `parameters`."""
        by_roots, of_groups = map(np.asarray, score.roots), self._split(position)[1]
        by_groups = map(GroupChart.gradient, self.groups, by_roots, of_groups)
        return np.concatenate([*score.coefficients, *by_groups])

    def _split(self, vector: np.ndarray) -> tuple[Any, list[np.ndarray]]:
        """Each response's part, and each group's."""
        lengths = [*map(len, self.coefficients), *(len(group.directions) for group in self.groups)]
        parts, first = np.split(vector, np.cumsum(lengths)[:-1]), len(self.coefficients)
        return tuple(parts[:first]), parts[first:]


def _independent(columns: np.ndarray) -> np.ndarray:
    return orth(columns, tolerances.COLLINEAR) if columns.size else columns


def _level_informations(
    marginal: Marginal, parameters: Parameters, weights: np.ndarray, spans: tuple[Span, ...]
) -> list[np.ndarray]:
    """For each group, B'Z'WZB in an average level."""
    bases: Any = tuple(span.basis for span in spans)
    A = np.asarray(condition(marginal.data, parameters._replace(roots=bases)).A)
    ends = np.cumsum([Z.shape[0] * Z.shape[1] for Z in marginal.data.Z])
    parts = [slots.reshape(Z.shape) for slots, Z in zip(np.split(A, ends[:-1]), marginal.data.Z, strict=True)]
    return [
        np.tensordot(part * weights, part, ((0, 2), (0, 2))) / span.n_levels
        for part, span in zip(parts, spans, strict=True)
    ]
