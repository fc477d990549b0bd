"""How good a fit's approximation is, from terms of the expansion that it already has."""

from typing import NamedTuple

import jax
import numpy as np

from jaxglmm.estimation.methods.quadrature import why_not_quadrature
from jaxglmm.estimation.problem import Method, Point, Problem
from jaxglmm.posterior.expansion import LAPLACE, expand

# Set from benchmarks/approximation.py; docs/methods.md has the rates.
_POOR_SIZE = {True: 0.4, False: 0.3}  # by whether the method maximises a likelihood
_POOR_BIAS = 0.2
_MATERIAL_BIAS = 0.2  # standard errors
_FEWEST_EFFECTS = 100  # a smaller group's own size is swamped by its effects' shared skew


class Quality(NamedTuple):
    expansion_size: float  # the root mean square of delta / sd(b)
    variance_bias: float  # the largest relative change in a variance that the terms left out would make


def measure(problem: Problem, point: Point, method: Method) -> Quality:
    """Skew shows in delta. Pairs of binary rows have none, so the variance correction is estimated too.

    Only each effect's own rows enter that estimate: exact for one scalar factor, and close for others.
    """
    if problem.is_exact:
        return Quality(0.0, 0.0)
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

    delta, variance = (
        mean - mode.effects,
        np.concatenate([np.einsum("jaa->ja", own).ravel() for own in selected.blocks]),
    )
    shrinkage = by_effect(mode.weights * loadings * rows)
    left_out = 0.5 * (by_effect(diagonal * squares) + (by_effect(d3 * squares * rows) / variance) ** 2)
    left_out += {"first_order": delta * (delta + 2 * mode.effects), "corrected_mean": 0.0}.get(
        method.name, delta**2
    )

    skews, biases = [], [0.0]
    for index, *own in zip(
        problem.order, *map(pattern.split, (delta**2 / variance, left_out, shrinkage**2)), strict=True
    ):
        skew, change, information = (
            np.asarray(part)[: len(problem.design.groups[index].levels)] for part in own
        )
        skews.append(skew.sum() / max(skew.size, min(_FEWEST_EFFECTS, _count_effects(problem))))
        if abs(change.sum()) > _MATERIAL_BIAS * np.sqrt(2 * information.sum()) and information.sum() > 1e-8:
            biases.append(abs(change.sum()) / information.sum())
    return Quality(
        float(np.sqrt(max(skews))), 0.0 if method.name in ("ep", "quadrature") else float(max(biases))
    )


def advice(problem: Problem, method: Method, quality: Quality, has_failed: bool) -> str:
    """Name a better method if this one's approximation is poor, or its equations have no root."""
    if method.details.get("grid") == "unsettled":
        return "The two finest quadrature grids still differ, so the last digits are uncertain."
    is_poor = not (
        quality.expansion_size < _POOR_SIZE[method.maximises] and quality.variance_bias < _POOR_BIAS
    )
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


def _count_effects(problem: Problem) -> int:
    return sum(len(group.levels) * len(group.dimensions) for group in problem.design.groups)
