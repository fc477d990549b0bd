"""What expectation propagation leaves out: that the rows of one level skew its effect together.

One effect at a time, its rows get their exact likelihoods back, with all other effects as ep has them.
For a single grouping factor that is the exact posterior.
"""

import numpy as np

from jaxglmm.marginal.methods.ep import padded_rule
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.posterior.conditional import Likelihood
from jaxglmm.posterior.propagation import restored_moments
from jaxglmm.tiers import to_host

# Nodes for the effect and for the rest of eta, by the largest variance that each gives a row's eta.
_NODES = ((1e-8, 8, 1), (0.25, 8, 3), (1.0, 12, 5), (np.inf, 24, 9))
_MOST_INNER = 82  # nodes for all of a row's predictors together


def omitted_score(problem: Problem, point: Point) -> np.ndarray:
    """The change in the score of each G that this would make, at a point of ep."""
    operator, (_, conditional, posterior, *_) = problem.marginal.system.operator, point.evaluation
    _, selected, sweep = posterior.extra
    selected, A, mean = to_host((selected, conditional.A, posterior.mean))
    is_touched = conditional.touches(A)
    score, end = np.zeros(problem.layout.size), 0
    scale = max(min(problem.coordinates.origin.eta_scales), 1.0)
    for index, group, blocks, means in zip(
        problem.order, problem.ordering.groups, selected.blocks, operator.split(mean), strict=True
    ):
        matrix, k, levels = point.matrices[index], group.shape[1], np.maximum(group.levels, 0)
        slots = slice(end, end := end + len(levels) * k)
        touches = is_touched[slots].reshape(len(levels), k, -1).any(1)
        # Along G's principal axes, so that a direction without variance stays without a score.
        for axis in matrix.effect_axes:
            sds = np.sqrt(np.maximum(blocks @ axis @ axis, np.finfo(float).tiny))
            slopes = touches * (axis @ selected.rows[slots].reshape(len(levels), k, -1)) / sds[levels]
            rest = touches * np.maximum(selected.leverage - slopes**2, 0.0)
            inner = [min(_nodes(rest / scale**2)[1], _most_nodes(each)) for each in conditional.likelihoods]
            rules = padded_rule(_nodes(slopes**2 / scale**2)[0]), list(map(padded_rule, inner))
            shift, square = to_host(
                restored_moments(conditional, sweep.current, levels, touches, slopes, rest, sds, *rules)
            )
            change = (
                np.sum(sds**2 * (square - 1) + 2 * (means @ axis) * sds * shift)
                / problem.design.groups[index].level_variance
            )
            score[problem.layout.groups[index]] += 0.5 * change * (axis @ (axis @ matrix.directions()))
    return score


def _most_nodes(likelihood: Likelihood) -> int:
    return int(_MOST_INNER ** (1 / likelihood.lines.size)) if likelihood.lines else _MOST_INNER


def _nodes(variances: np.ndarray) -> list[int]:
    return next(nodes for largest, *nodes in _NODES if variances.max() <= largest)
