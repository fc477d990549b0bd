"""Coordinates about an anchor that are linear in the coefficients and in each group's G.

The likelihood is smooth in G on a boundary, where it is not in G's root, and G knows no rotation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import orth

from jaxglmm import tolerances
from jaxglmm.marginal.model import Marginal
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.conditional import Parameters, condition


class Span(NamedTuple):
    """Where a group's structure can take its matrix M, for G = B M B'."""

    basis: np.ndarray  # B
    changes: np.ndarray  # (directions, k, k): every change of M is a sum of these
    n_levels: int


def find_spans(problem: Problem) -> tuple[Span, ...]:
    """In the kernels' order: the tangents at scattered points, until they add nothing."""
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


@dataclass(frozen=True)
class Chart:
    """At the coordinates t, the coefficients have moved by t, and G = L (I + sum of t D) L'."""

    anchor: Parameters  # with each L
    directions: tuple[np.ndarray, ...]  # each group's D, orthonormal: (directions, k, k)

    @staticmethod
    def near(
        marginal: Marginal, parameters: Parameters, weights: np.ndarray, spans: tuple[Span, ...]
    ) -> "Chart":
        """Anchored just inside any boundary. On it the chains would say nothing of a variance."""
        roots: list[Any] = []
        directions = []
        informations = _level_informations(marginal, parameters, weights, spans)
        for root, span, information in zip(parameters.roots, spans, informations, strict=True):
            axes, sds, rotation = np.linalg.svd(np.linalg.solve(span.basis, root))
            # A variance near zero has a standard error of about 1 / precision.
            precisions = np.sqrt(span.n_levels / 2) * np.diag(axes.T @ information @ axes)
            least = tolerances.INSIDE_BOUNDARY / np.maximum(precisions, 1.0)
            lifts = np.maximum(least - sds**2, 0.0) * bool(len(span.changes))
            scaled_root = (axes * np.sqrt(sds**2 + lifts)) @ rotation
            changes = np.concatenate([span.changes, [(axes * lifts) @ axes.T]])
            inverse = np.linalg.inv(scaled_root)
            whitened = (inverse @ changes @ inverse.T).reshape(len(changes), -1)
            lengths = np.linalg.norm(whitened, axis=1)
            independent = _independent(whitened[lengths > 0].T / lengths[lengths > 0])
            roots.append(span.basis @ scaled_root)
            directions.append(independent.T.reshape(-1, *root.shape))
        return Chart(Parameters(parameters.coefficients, tuple(roots)), tuple(directions))

    @property
    def size(self) -> int:
        return sum(self._lengths)

    @property
    def n_coefficients(self) -> int:
        return sum(map(len, self.anchor.coefficients))

    def position(self, parameters: Parameters) -> np.ndarray:
        moves = list(map(np.subtract, parameters.coefficients, self.anchor.coefficients))
        for root, anchor, directions in zip(
            parameters.roots, self.anchor.roots, self.directions, strict=True
        ):
            ratio = np.linalg.solve(anchor, root)
            moves.append(np.tensordot(directions, ratio @ ratio.T - np.eye(len(root)), 2))
        return np.concatenate(moves)

    def parameters(self, position: np.ndarray) -> Parameters:
        """For a short move: the roots are right to second order."""
        moves, changes = self._split(position)
        roots: Any = tuple(
            root @ (np.eye(len(root)) + change / 2 - change @ change / 8)
            for root, change in zip(self.anchor.roots, changes, strict=True)
        )
        return Parameters(jax.tree.map(np.add, self.anchor.coefficients, moves), roots)

    def gradient(self, score: Parameters, position: np.ndarray) -> np.ndarray:
        """The chain rule back through `parameters`."""
        parts: list[Any] = list(score.coefficients)
        groups = zip(score.roots, self.anchor.roots, self._split(position)[1], self.directions, strict=True)
        for by_root, root, change, directions in groups:
            inner = root.T @ np.asarray(by_root)
            parts.append(np.tensordot(directions, inner / 2 - (inner @ change + change @ inner) / 8, 2))
        return np.concatenate(parts)

    def score(self, gradient: np.ndarray, parameters: Parameters) -> Parameters:
        """The chain rule back through `position`."""
        by_coefficients, by_changes = self._split(gradient)
        by_roots: Any = tuple(
            2 * np.linalg.solve(anchor.T, by_change @ np.linalg.solve(anchor, root))
            for root, anchor, by_change in zip(parameters.roots, self.anchor.roots, by_changes, strict=True)
        )
        return Parameters(by_coefficients, by_roots)

    @cached_property
    def _lengths(self) -> list[int]:
        return [*map(len, self.anchor.coefficients), *map(len, self.directions)]

    def _split(self, vector: np.ndarray) -> tuple[Any, list[np.ndarray]]:
        """Each response's part, and each group's sum of directions."""
        parts, first = np.split(vector, np.cumsum(self._lengths)[:-1]), len(self.anchor.coefficients)
        pairs = zip(parts[first:], self.directions, strict=True)
        return tuple(parts[:first]), [np.tensordot(part, directions, 1) for part, directions in pairs]


def _independent(columns: np.ndarray) -> np.ndarray:
    return orth(columns, tolerances.NEW_DIRECTION) if columns.size else columns


def _level_informations(
    marginal: Marginal, parameters: Parameters, weights: np.ndarray, spans: tuple[Span, ...]
) -> list[np.ndarray]:
    """For each group, B'Z'WZB in an average level."""
    bases: Any = tuple(span.basis for span in spans)
    A = np.asarray(condition(marginal.data, parameters._replace(roots=bases)).A) * np.sqrt(np.abs(weights))
    ends = np.cumsum([Z.shape[0] * Z.shape[1] for Z in marginal.data.Z])
    parts = [slots.reshape(Z.shape) for slots, Z in zip(np.split(A, ends[:-1]), marginal.data.Z, strict=True)]
    return [
        np.tensordot(part, part, ((0, 2), (0, 2))) / span.n_levels
        for part, span in zip(parts, spans, strict=True)
    ]
