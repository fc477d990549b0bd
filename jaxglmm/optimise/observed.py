"""The observed information, as differences of the score, and the estimates' covariance."""

from typing import NamedTuple

import numpy as np

from jaxglmm.estimation.newton import is_stable, scaled_spectrum
from jaxglmm.marginal.problem import Method, Point, Problem

_STEP = 1e-4  # in standard errors
_ACCURACY = 1e-8  # of each score, in standard errors
_FLAT = 3e-5  # scaled information below which the data do not determine a direction


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # of theta; NaN if the information is not positive definite
    flat: (
        np.ndarray
    )  # (parameters, directions) that the data do not determine; the covariance holds them fixed


def score_jacobian(
    problem: Problem, method: Method, point: Point, approximate: np.ndarray, free: np.ndarray
) -> np.ndarray | None:
    """Minus the score's derivative. None if the score fails nearby.

    Differences run along the approximate information's own axes, so that each is equally exact.
    """
    base = problem.evaluate(point.theta, method, point, _ACCURACY)
    if base is None:
        return None
    is_beta = problem.layout.is_beta
    steps, falls = [], []
    # In a normal model the information of beta is exact, and differences of the rest give the cross terms.
    measured = free & ~is_beta if problem.is_normal else free
    for part in (measured & is_beta, measured & ~is_beta):
        values, directions = _axes(problem, approximate, part)
        for direction in (directions / np.sqrt(np.maximum(np.abs(values), 1e-12))).T:
            step = _STEP * direction / max(np.max(np.abs(direction) / problem.coordinates.units), 1.0)
            moved = problem.evaluate(point.theta + step, method, base, _ACCURACY)
            if moved is None:
                return None
            steps.append(step[measured])
            falls.append(base.score - moved.score)
    jacobian = approximate.copy()
    if steps:
        jacobian[:, measured] = np.linalg.solve(np.array(steps), np.array(falls)).T
        jacobian[np.ix_(measured, ~measured)] = jacobian[np.ix_(~measured, measured)].T
    return jacobian


def uncertainty(
    problem: Problem, jacobian: np.ndarray | None, approximate: np.ndarray, free: np.ndarray
) -> Uncertainty:
    is_beta = problem.layout.is_beta
    beta_values, beta_directions = _axes(problem, approximate, is_beta)
    values, directions = _axes(problem, approximate, free & ~is_beta)
    is_flat = np.abs(values) < _FLAT
    kept = np.hstack([beta_directions, directions[:, ~is_flat]])
    kept = kept / np.sqrt(np.maximum(np.abs(np.concatenate([beta_values, values[~is_flat]])), 1e-14))
    flat = np.hstack([directions[:, is_flat], np.eye(len(free))[:, ~free]])
    inverse = None if jacobian is None else _invert(kept.T @ jacobian @ kept, kept.T @ approximate @ kept)
    if jacobian is None or inverse is None:
        return Uncertainty(np.full_like(approximate, np.nan), flat)
    covariance = kept @ inverse @ kept.T
    if problem.is_normal:
        # Generalised least squares, as in lme4 and nlme: beta and the variances are orthogonal on average.
        covariance[np.ix_(is_beta, ~is_beta)] = covariance[np.ix_(~is_beta, is_beta)] = 0.0
        covariance[np.ix_(is_beta, is_beta)] = np.linalg.inv(jacobian[np.ix_(is_beta, is_beta)])
    return Uncertainty(covariance, flat)


def _invert(jacobian: np.ndarray, approximate: np.ndarray) -> np.ndarray | None:
    symmetric = 0.5 * (jacobian + jacobian.T)
    if np.all(np.linalg.eigvalsh(symmetric) > 0):
        return np.linalg.inv(symmetric)
    if np.all(np.linalg.eigvalsh(approximate) > 0) and is_stable(
        jacobian, approximate, np.ones(len(jacobian))
    ):
        # A stable root of a score that is far from any gradient: the sandwich of estimating equations.
        return np.linalg.solve(jacobian, np.linalg.solve(jacobian, approximate).T)
    return None


def _axes(problem: Problem, information: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, own = scaled_spectrum(information[np.ix_(part, part)], problem.coordinates.units[part])
    directions = np.zeros((len(part), len(values)))
    directions[part] = own
    return values, directions
