"""What expectation propagation leaves out: pairs of rows that skew the same effect.

Each row's exact likelihood is its site times 1 + sum a_n He_n(z) / n!, in Hermite polynomials of its
standardised eta. Matching moments removes the first two terms. The rest cancel row by row, but not in
pairs of rows, and they reach an effect through its correlation with eta, to the nth power.
"""

from math import factorial

import numpy as np

from jaxglmm.marginal.methods.ep import Propagation
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.posterior.propagation import HERMITE_ORDERS
from jaxglmm.tiers import to_host


def omitted_score(problem: Problem, method: Propagation, point: Point) -> np.ndarray:
    """The change in the score of each G that those pairs would make, at a point of ep."""
    operator, weights = (
        problem.marginal.system.operator,
        [rows.weights for rows in problem.marginal.data.responses],
    )
    selected, coefficients = to_host(method.beyond_sites(point.evaluation))
    A, effects, mean = to_host(
        (point.evaluation.conditional.A, operator.effects, point.evaluation.posterior.mean)
    )
    copies, sds = (
        np.maximum(np.concatenate(weights), 1.0),
        np.sqrt(np.where(selected.leverage > 0, selected.leverage, np.inf)),
    )
    score, first_slot, first_effect = np.zeros(problem.layout.size), 0, 0
    parts = zip(problem.order, problem.ordering.groups, selected.blocks, operator.split(mean), strict=True)
    for index, levels, blocks, means in parts:
        matrix, (n_levels, k) = point.matrices[index], levels.shape
        slots = slice(first_slot, first_slot := first_slot + len(levels.levels) * k)
        level = (effects[slots][::k] - first_effect) // k
        first_effect += n_levels * k
        covariances = np.where(
            A[slots].reshape(-1, k, len(sds)).any(1, keepdims=True),
            selected.rows[slots].reshape(-1, k, len(sds)),
            0.0,
        )
        # Along G's principal axes, so that a direction without variance stays without a score.
        for axis in matrix.eigenvectors.T:
            sd = np.sqrt(np.maximum(blocks @ axis @ axis, np.finfo(float).tiny))
            shift, spread = _pairs(
                axis @ covariances / (sd[level] * sds), level, n_levels, coefficients, copies
            )
            change = (sd**2 * spread + 2 * (means @ axis) * sd * shift).sum() / problem.design.groups[
                index
            ].level_variance
            score[problem.layout.groups[index]] += 0.5 * change * (axis @ (axis @ matrix.directions()))
    return score


def _pairs(
    correlation: np.ndarray, level: np.ndarray, n_levels: int, coefficients: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The changes in E[z] and E[z^2] of each level's standardised effect."""

    def by_level(values: np.ndarray) -> np.ndarray:
        return np.bincount(level.ravel(), (copies * values).ravel(), n_levels)

    terms, power = {}, correlation**2
    for n, a in zip(HERMITE_ORDERS, coefficients, strict=True):
        power = power * correlation
        terms[n] = a * power
    sums = {n: by_level(term) for n, term in terms.items()}

    def of_pairs(n: int, m: int) -> np.ndarray:
        return (
            (sums[n] * sums[m] - by_level(terms[n] * terms[m])) / factorial(n)
            if m in terms
            else np.zeros(n_levels)
        )

    shift = np.sum([of_pairs(n, n + 1) for n in terms], axis=0)
    return shift, np.sum([n * of_pairs(n, n) + of_pairs(n, n + 2) for n in terms], axis=0)
