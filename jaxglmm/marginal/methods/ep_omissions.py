"""What expectation propagation leaves out: that the rows of one level skew its effect together.

One effect at a time, its rows get their exact likelihoods back, with all other effects as ep has them.
For a single grouping factor that is the exact posterior.
"""

from typing import NamedTuple

import numpy as np

from jaxglmm.linalg.levels import first_effects
from jaxglmm.marginal.methods.ep import padded_rule
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.posterior.conditional import Likelihood
from jaxglmm.posterior.propagation import restored_moments

# Nodes for the effect and for the rest of eta, by the largest variance that each gives a row's eta.
_NODES = ((1e-8, 8, 1), (0.25, 8, 3), (1.0, 12, 5), (np.inf, 24, 9))
_MOST_INNER = 82  # nodes for all of a row's predictors together


class _Along(NamedTuple):
    """One group on one device, along one axis of its G. The first four are (members, rows)."""

    levels: np.ndarray
    touches: np.ndarray
    slopes: np.ndarray  # of eta in the level's standardised effect
    rest: np.ndarray  # of eta's variance
    sds: np.ndarray  # (levels,)


def omitted_score(problem: Problem, point: Point) -> np.ndarray:
    """The change in the score of each G that this would make, at a point of ep."""
    operator, (_, conditional, posterior, *_) = problem.marginal.system.operator, point.evaluation
    (_, selected, sweep), parts = posterior.extra, problem.parts
    devices = parts.apart((selected, conditional.A, operator.effects))
    means, firsts = (
        list(map(operator.split, parts.apart(posterior.mean))),
        first_effects(problem.ordering.groups),
    )
    score, end, scale = np.zeros(problem.layout.size), 0, max(min(problem.coordinates.origin.eta_scales), 1.0)
    for place, (index, group) in enumerate(zip(problem.order, problem.ordering.groups, strict=True)):
        matrix, slots = point.matrices[index], slice(end, end := end + len(group.levels) * group.shape[1])
        # Along G's principal axes, so that a direction without variance stays without a score.
        for axis in matrix.effect_axes:
            along = [
                _along(
                    axis,
                    own.blocks[place],
                    own.rows[slots],
                    own.leverage,
                    conditional.touches(A[slots]),
                    effects[slots] - firsts[place],
                )
                for own, A, effects in devices
            ]
            outer, rest = (
                np.max(parts.everywhere([(np.max(own.slopes**2), own.rest.max()) for own in along]), 0)
                / scale**2
            )
            inner = [padded_rule(min(_nodes(rest)[1], _most_nodes(each))) for each in conditional.likelihoods]
            restored = restored_moments(
                parts.is_private(place),
                conditional,
                sweep.current,
                *parts.join(along),
                padded_rule(_nodes(outer)[0]),
                inner,
            )
            changes = [
                np.sum(own.sds**2 * (square - 1) + 2 * (mean[place] @ axis) * own.sds * shift)
                for own, mean, (shift, square) in zip(along, means, parts.apart(restored), strict=True)
            ]
            change = sum(parts.everywhere(changes)) if parts.is_private(place) else changes[0]
            change /= problem.design.groups[index].prior.variance
            score[problem.layout.groups[index]] += 0.5 * change * (axis @ (axis @ matrix.directions()))
    return score


def _along(
    axis: np.ndarray,
    blocks: np.ndarray,
    rows: np.ndarray,
    leverage: np.ndarray,
    is_touched: np.ndarray,
    effects: np.ndarray,
) -> _Along:
    shape, levels = (-1, len(axis), len(leverage)), effects[:: len(axis)] // len(axis)
    touches, sds = (
        np.asarray(is_touched.reshape(shape).any(1)),
        np.sqrt(np.maximum(blocks @ axis @ axis, np.finfo(float).tiny)),
    )
    slopes = touches * (axis @ rows.reshape(shape)) / sds[levels]
    return _Along(levels, touches, slopes, touches * np.maximum(leverage - slopes**2, 0.0), sds)


def _most_nodes(likelihood: Likelihood) -> int:
    return int(_MOST_INNER ** (1 / likelihood.lines.size)) if likelihood.lines else _MOST_INNER


def _nodes(variance: float) -> list[int]:
    return next(nodes for largest, *nodes in _NODES if variance <= largest)
