"""An estimate of ep's error, which comes from the skew that a level's rows jointly give its effect.

For one effect at a time, its rows' sites are replaced by their exact likelihoods, and all other effects
keep ep's approximation. For a single grouping factor that is the exact posterior.
"""

from typing import NamedTuple

import numpy as np

from jaxglmm.families.smoothed import sharpened
from jaxglmm.linalg.levels import first_effects
from jaxglmm.marginal.methods.ep import exact_rule, padded_rule
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.posterior.cavities import expected_score
from jaxglmm.posterior.conditional import Likelihood
from jaxglmm.posterior.joint_sites import HermiteRule
from jaxglmm.posterior.propagation import restored_moments, restored_shares
from jaxglmm.tiers import to_host

# (largest variance in a row's eta, nodes for the effect, nodes for the rest of eta)
_NODES = ((1e-8, 8, 1), (0.25, 8, 3), (1.0, 12, 5), (np.inf, 24, 9))
_NODES_OF_A_DISTRIBUTION = 48
_MOST_INNER = 82  # nodes for all of a row's predictors together


class _Along(NamedTuple):
    """One group on one device, along one axis of its G. The first four are (members, rows)."""

    levels: np.ndarray
    touches: np.ndarray
    slopes: np.ndarray  # of eta in the level's standardised effect
    rest: np.ndarray  # the variance of eta given that effect
    sds: np.ndarray  # (levels,)


def omitted_score(problem: Problem, point: Point) -> np.ndarray:
    """The change in each G's score if those likelihoods are restored, at a point evaluated by ep."""
    operator, (_, conditional, posterior, *_) = problem.marginal.system.operator, point.evaluation
    (_, selected, sweep), parts = posterior.extra, problem.parts
    devices = parts.apart((selected, conditional.A, operator.effects))
    means = list(map(operator.split, parts.apart(posterior.mean)))
    firsts = first_effects(problem.ordering.groups)
    score, end, scale = np.zeros(problem.layout.size), 0, max(min(problem.coordinates.origin.eta_scales), 1.0)
    for place, (index, group) in enumerate(zip(problem.order, problem.ordering.groups, strict=True)):
        matrix, slots = point.matrices[index], slice(end, end := end + len(group.levels) * group.shape[1])
        # Along G's principal axes, so that a direction without variance stays without a score.
        for axis in matrix.effect_axes:
            along = [
                _along(
                    axis,
                    inverse.blocks[place],
                    inverse.rows[slots],
                    inverse.leverage,
                    conditional.touches(A[slots]),
                    effects[slots] - firsts[place],
                )
                for inverse, A, effects in devices
            ]
            widest = [(np.max(part.slopes**2), part.rest.max()) for part in along]
            outer, rest = np.max(parts.everywhere(widest), 0) / scale**2
            inner = [padded_rule(min(_nodes(rest)[1], _most_nodes(rows))) for rows in conditional.likelihoods]
            if (whole := problem.design.groups[index]).distribution:
                score += _of_distribution(problem, point, whole.name, along[0], inner)
                continue
            is_private, rule = parts.is_private(place), padded_rule(_nodes(outer)[0])
            restored = restored_moments(
                is_private, conditional.sharpened(), sweep.current, *parts.join(along), rule, inner
            )
            changes = [
                np.sum(part.sds**2 * (square - 1) + 2 * (mean[place] @ axis) * part.sds * shift)
                for part, mean, (shift, square) in zip(along, means, parts.apart(restored), strict=True)
            ]
            change = sum(parts.everywhere(changes)) if is_private else changes[0]
            change /= problem.design.groups[index].prior.variance
            score[problem.layout.groups[index]] += 0.5 * change * (axis @ (axis @ matrix.directions()))
    return score


def _of_distribution(
    problem: Problem, point: Point, name: str, along: _Along, inner: list[HermiteRule]
) -> np.ndarray:
    """The change in the score of the parameters of a group's distribution."""
    parameters, conditional, posterior, *_ = point.evaluation
    place = len(problem.design.responses) + [*problem.layout.distributions].index(name)
    rule, sites = exact_rule(_NODES_OF_A_DISTRIBUTION, problem.spread), posterior.extra.sweep.current
    shares = restored_shares(conditional.sharpened(), sites, along[:4], along.sds, rule, inner)
    _, means, variances = [
        *conditional.by_response(*to_host((sites.centre, posterior.extra.selected.leverage)))
    ][place]
    shares = np.pad(shares, ((0, 0), (0, len(means))))[:, : len(means)]
    nodes = means + np.outer(rule.nodes, np.sqrt(variances))
    rows, part = sharpened(problem.marginal.data.responses[place]), problem.layout.distributions[name].whole
    change = np.zeros(problem.layout.size)
    change[part] = expected_score(rows, parameters.coefficients[place], means, nodes, shares)
    change[part] -= point.evaluation.score.coefficients[place]
    return change


def _along(
    axis: np.ndarray,
    blocks: np.ndarray,
    rows: np.ndarray,
    leverage: np.ndarray,
    is_touched: np.ndarray,
    effects: np.ndarray,
) -> _Along:
    shape, levels = (-1, len(axis), len(leverage)), effects[:: len(axis)] // len(axis)
    touches = np.asarray(is_touched.reshape(shape).any(1))
    sds = np.sqrt(np.maximum(blocks @ axis @ axis, np.finfo(float).tiny))
    slopes = touches * (axis @ rows.reshape(shape)) / sds[levels]
    return _Along(levels, touches, slopes, touches * np.maximum(leverage - slopes**2, 0.0), sds)


def _most_nodes(likelihood: Likelihood) -> int:
    return int(_MOST_INNER ** (1 / likelihood.lines.size)) if likelihood.lines else _MOST_INNER


def _nodes(variance: float) -> list[int]:
    return next(nodes for largest, *nodes in _NODES if variance <= largest)
