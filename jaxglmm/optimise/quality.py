"""How good a fit's approximation is, from terms of the expansion that it already has."""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import Group
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.methods import METHODS
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.posterior.expansion import LAPLACE, expand
from jaxglmm.tiers import to_host

_REMEDIES = {  # from the closest to exact down
    "quadrature": "Use method='quadrature', which is exact for this model.",
    "ep": "Use method='ep', which is closer to exact.",
}
_FEWEST_EFFECTS = 100  # a smaller group's own size is swamped by its effects' shared skew


class Quality(NamedTuple):
    expansion_size: float  # the root mean square of delta / sd(b)
    direct_size: float  # the same, of the part of delta that comes from each effect's own skew
    variance_bias: float  # the largest relative change in a variance that the terms left out would make


def measure(problem: Problem, point: Point, method: Method) -> Quality:
    """Skew shows in delta. Pairs of binary rows have none, so the variance correction is estimated too.

    Only each effect's own rows enter that estimate: exact for one scalar factor, and close for others.
    """
    if problem.is_exact:
        return Quality(0.0, 0.0, 0.0)
    conditional, system = point.evaluation.conditional, problem.marginal.system
    laplace, operator = problem.laplace(point), system.operator
    expansion = expand(conditional, system, laplace, LAPLACE)
    mode, selected, A, effects = to_host((laplace.mode, laplace.selected, conditional.A, operator.effects))
    mean, d3, diagonal = to_host((expansion.mean, expansion.d3, expansion.diagonal))
    rows = np.where(A != 0, selected.rows, 0.0)
    squares = rows * rows

    def by_effect(values: np.ndarray) -> np.ndarray:
        return np.bincount(effects.ravel(), values.ravel(), operator.n_effects)

    delta = mean - mode.effects
    variance = np.concatenate([np.einsum("jaa->ja", blocks).ravel() for blocks in selected.blocks])
    variance = np.where(variance > 0, variance, np.inf)  # a singular level covariance may pin an effect
    shrinkage = by_effect(mode.weights * A * rows)
    direct_delta = 0.5 * by_effect(d3 * squares * rows) / variance  # from the effect's own skew
    omitted = method.omitted_moment(mode.effects, delta)
    left_out = (
        0.5 * by_effect(diagonal * squares) + 2 * direct_delta**2 + (0.0 if omitted is None else omitted)
    )

    skews, biases = [], [0.0]
    parts = map(operator.split, (delta**2 / variance, direct_delta**2 / variance, left_out, shrinkage**2))
    for index, *by_level in zip(problem.order, *parts, strict=True):
        group = problem.design.groups[index]
        skew, direct_skew, change, information = (np.sum(part[: len(group.levels)]) for part in by_level)
        change = abs(change) / group.level_variance
        count = max(_count_effects([group]), min(_FEWEST_EFFECTS, _count_effects(problem.design.groups)))
        skews.append((skew / count, direct_skew / count))
        if information > tolerances.SINGULAR and change > tolerances.MATERIAL_BIAS * np.sqrt(2 * information):
            biases.append(change / information)
    size, direct_size = np.sqrt(np.max(skews, axis=0)).tolist()
    return Quality(size, direct_size, 0.0 if omitted is None else float(max(biases)))


def advice(problem: Problem, method: Method, quality: Quality, has_failed: bool) -> str:
    """Name a better method if this one's approximation is poor, or its equations have no root."""
    poor_size = tolerances.POOR_SIZE_OF_MAXIMUM if method.score_is_gradient else tolerances.POOR_SIZE
    is_small = quality.expansion_size < poor_size or quality.direct_size < tolerances.NEARLY_NORMAL
    is_poor = not (method.is_exact or (is_small and quality.variance_bias < tolerances.POOR_BIAS))
    if not (method.is_settled or is_poor):
        return f"Even the most draws or nodes of {method.name} leave its last digits uncertain."
    if problem.is_exact or method.is_exact or not (is_poor or has_failed):
        return ""
    closer = takewhile(lambda name: not isinstance(method, METHODS[name].kind), _REMEDIES)
    last_resort = (
        "Try method='laplace'."
        if has_failed
        else "No method here is closer for this design; measure the bias with a parametric bootstrap."
    )
    remedy = next((_REMEDIES[name] for name in closer if not METHODS[name].why_not(problem)), last_resort)
    if not is_poor:
        return remedy
    return (
        f"The {method.name} approximation is poor for this model: the effects' posteriors are far from "
        f"normal, so variances and coefficients may be badly biased. {remedy}"
    )


def _count_effects(groups: Sequence[Group]) -> int:
    return sum(len(group.levels) * len(group.dimensions) for group in groups)
