"""How good a fit's approximation is, from terms of the expansion that it already has."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxglmm.design.arrays import Group
from jaxglmm.marginal.methods.quadrature import why_not_quadrature
from jaxglmm.marginal.problem import Method, Point, Problem
from jaxglmm.posterior.expansion import LAPLACE, expand

# Set from benchmarks/approximation.py; docs/methods.md has the rates.
_POOR_SIZE = {True: 0.4, False: 0.3}  # by whether the method maximises a likelihood
_POOR_BIAS = 0.2
# With many rows a level, a crossed factor's slight skew moves a mean by many of its tiny deviations.
_NEARLY_NORMAL = 0.15
_MATERIAL_BIAS = 0.2  # standard errors
_FEWEST_EFFECTS = 100  # a smaller group's own size is swamped by its effects' shared skew


class Quality(NamedTuple):
    expansion_size: float  # the root mean square of delta / sd(b)
    own_size: float  # the same, of the part of delta that comes from each effect's own skew
    variance_bias: float  # the largest relative change in a variance that the terms left out would make


def measure(problem: Problem, point: Point, method: Method) -> Quality:
    """Skew shows in delta. Pairs of binary rows have none, so the variance correction is estimated too.

    Only each effect's own rows enter that estimate: exact for one scalar factor, and close for others.
    """
    if problem.is_exact:
        return Quality(0.0, 0.0, 0.0)
    laplace, pattern = problem.laplace(point.conditional, point.posterior, 1.0), problem.pattern
    expansion = expand(point.conditional, pattern, laplace, LAPLACE)
    mode, selected, mean, d3, diagonal, loadings, effects = jax.device_get(
        (
            laplace.mode,
            laplace.selected,
            expansion.mean,
            expansion.d3,
            expansion.diagonal,
            point.conditional.loadings,
            pattern.effects,
        )
    )
    rows = np.where(loadings != 0, selected.rows, 0.0)
    squares = rows * rows

    def by_effect(values: np.ndarray) -> np.ndarray:
        return np.bincount(effects.ravel(), values.ravel(), pattern.n_effects)

    delta = mean - mode.effects
    variance = np.concatenate([np.einsum("jaa->ja", own).ravel() for own in selected.blocks])
    shrinkage = by_effect(mode.weights * loadings * rows)
    own_delta = 0.5 * by_effect(d3 * squares * rows) / variance  # from the effect's own skew
    left_out = 0.5 * by_effect(diagonal * squares) + 2 * own_delta**2
    by_method = {"first_order": delta * (delta + 2 * mode.effects), "corrected_mean": 0.0}
    left_out += by_method.get(method.name, delta**2)

    skews, biases = [], [0.0]
    parts = map(pattern.split, (delta**2 / variance, own_delta**2 / variance, left_out, shrinkage**2))
    for index, *own in zip(problem.order, *parts, strict=True):
        group = problem.design.groups[index]
        skew, own_skew, change, information = (np.sum(part[: len(group.levels)]) for part in own)
        change = abs(change) / group.level_variance
        count = max(_count_effects([group]), min(_FEWEST_EFFECTS, _count_effects(problem.design.groups)))
        skews.append((skew / count, own_skew / count))
        if information > 1e-8 and change > _MATERIAL_BIAS * np.sqrt(2 * information):
            biases.append(change / information)
    is_expansion = method.loglik_method == "laplace"
    size, own_size = np.sqrt(np.max(skews, axis=0)).tolist()
    return Quality(size, own_size, float(max(biases)) if is_expansion else 0.0)


def advice(problem: Problem, method: Method, quality: Quality, has_failed: bool) -> str:
    """Name a better method if this one's approximation is poor, or its equations have no root."""
    is_small = quality.expansion_size < _POOR_SIZE[method.maximises] or quality.own_size < _NEARLY_NORMAL
    is_poor = not (is_small and quality.variance_bias < _POOR_BIAS)
    if not method.is_settled and (method.name == "quadrature" or not is_poor):
        return f"Even the most draws or nodes of {method.name} leave its last digits uncertain."
    if problem.is_exact or method.name == "quadrature" or not (is_poor or has_failed):
        return ""
    if why_not_quadrature(problem) is None:
        remedy = "Use method='quadrature', which is exact for this model."
    elif method.name != "ep":
        remedy = "Use method='ep', which is closer to exact."
    elif has_failed:
        remedy = "Try method='laplace'."
    else:
        remedy = "No method here is closer for this design; measure the bias with a parametric bootstrap."
    if not is_poor:
        return remedy
    return (
        f"The {method.name} approximation is poor for this model: the effects' posteriors are far from "
        f"normal, so variances and coefficients may be badly biased. {remedy}"
    )


def _count_effects(groups: Sequence[Group]) -> int:
    return sum(len(group.levels) * len(group.dimensions) for group in groups)
