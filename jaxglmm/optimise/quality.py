"""How far the effects' posteriors are from normal, from terms of the expansion that a fit already has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import Group
from jaxglmm.linalg.system import SelectedInverse
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.expansion import LAPLACE, expand
from jaxglmm.posterior.mode import Mode

_LARGE_SHIFT = 0.3  # posterior s.d., from the effects' mode to their mean
_LARGE_DIRECT_SHIFT = 0.15  # the part of that due to each effect's own skew; the rest is harmless
_LARGE_BIAS = 0.2  # relative, of a variance
_FEWEST_EFFECTS = 100  # a smaller group's own size is swamped by its effects' shared skew


class Quality(NamedTuple):
    expansion_size: float  # the root mean square of delta / sd(b)
    direct_size: float  # the same, of the part of delta that comes from each effect's own skew
    variance_bias: float  # the largest relative change in a variance that the terms left out would make
    largest_term: float  # the same for any term of this order, left out or not, however few standard errors
    term_errors: float  # and that in standard errors

    @property
    def looks_poor(self) -> bool:
        """For a fit whose error cannot be measured."""
        is_skewed = self.expansion_size > _LARGE_SHIFT and self.direct_size > _LARGE_DIRECT_SHIFT
        return is_skewed or self.variance_bias > _LARGE_BIAS


def measure(problem: Problem, point: Point, method: Method) -> Quality:
    """Skew shows in delta. Pairs of binary rows have none, so the variance correction is estimated too.

    Only each effect's own rows enter that estimate: exact for one scalar factor, and close for others.
    """
    if problem.is_exact:
        return Quality(0.0, 0.0, 0.0, 0.0, 0.0)
    conditional, system = point.evaluation.conditional, problem.marginal.system
    laplace, operator = problem.laplace(point), system.operator
    expansion = expand(conditional, system, laplace, LAPLACE)
    found = laplace.mode, laplace.selected, conditional.A, operator.effects, expansion.d3, expansion.diagonal
    devices = problem.parts.apart(found)
    by_effect = [operator.split(_row_sums(conditional, operator.n_effects, *device)) for device in devices]
    moments = problem.parts.apart((laplace.mode.effects, expansion.mean, laplace.selected.blocks))
    *by_device, blocks = zip(*moments, strict=True)
    modes, means = (problem.parts.by_level(list(map(operator.split, each))) for each in by_device)
    groups = zip(
        problem.order,
        problem.parts.by_level(by_effect, are_sums=True),
        modes,
        means,
        problem.parts.by_level(blocks),
        strict=True,
    )

    skews, biases, terms = [], [0.0], [(0.0, 0.0)]
    for index, sums, mode, mean, block in groups:
        group, (shrinkage, direct_term, diagonal_term) = (
            problem.design.groups[index],
            np.moveaxis(sums, -1, 0),
        )
        delta, variance = mean - mode, np.einsum("jaa->ja", block)
        variance = np.where(variance > 0, variance, np.inf)  # a singular level covariance may pin an effect
        direct_delta, omitted = direct_term / variance, method.omitted_moment(mode, delta)
        left_out = diagonal_term + 2 * direct_delta**2 + (0.0 if omitted is None else omitted)
        sizes = np.abs(diagonal_term) + 2 * direct_delta**2 + delta**2
        by_level = delta**2 / variance, direct_delta**2 / variance, left_out, sizes, shrinkage**2
        skew, direct_skew, change, term, information = (
            np.sum(part[: len(group.levels)]) for part in by_level
        )
        change, term = abs(change) / group.prior.variance, max(term, abs(change)) / group.prior.variance
        if information > tolerances.SINGULAR:
            terms.append((term / information, term / np.sqrt(2 * information)))
        count = max(_count_effects([group]), min(_FEWEST_EFFECTS, _count_effects(problem.design.groups)))
        skews.append((skew / count, direct_skew / count))
        if information > tolerances.SINGULAR and change > tolerances.POOR_ERROR[0] * np.sqrt(2 * information):
            biases.append(change / information)
    size, direct_size = np.sqrt(np.max(skews, axis=0)).tolist()
    bias = 0.0 if omitted is None else float(max(biases))
    return Quality(size, direct_size, bias, *np.max(terms, axis=0).tolist())


def _row_sums(
    conditional: Conditional,
    n_effects: int,
    mode: Mode,
    selected: SelectedInverse,
    A: np.ndarray,
    effects: np.ndarray,
    d3: np.ndarray,
    diagonal: np.ndarray,
) -> np.ndarray:
    """Over each effect's own rows: its shrinkage, its skew, and the variance correction's diagonal term."""
    rows = np.where(conditional.touches(A), selected.rows, 0.0)
    squares = 0.5 * rows * rows
    terms = (
        first * second
        for first, second in ((mode.weights * A, rows), (d3 * rows, squares), (diagonal, squares))
    )
    return np.column_stack([np.bincount(effects.ravel(), np.ravel(term), n_effects) for term in terms])


def _count_effects(groups: Sequence[Group]) -> int:
    return sum(len(group.levels) * len(group.dimensions) for group in groups)
