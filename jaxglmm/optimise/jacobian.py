"""What the EM loop knows of the score's Jacobian: the average information, and a correction to it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxglmm.estimation.newton import unit_axes
from jaxglmm.marginal.problem import Point, Problem

_STALE = 0.02  # relative change in theta after which the average information is computed again
_FAR = 0.5  # and after which earlier secants say nothing


@dataclass(frozen=True)
class Jacobian:
    information: np.ndarray
    correction: np.ndarray
    anchor: np.ndarray  # the theta of `information`

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Jacobian":
        information = problem.information(point)
        if not np.isfinite(information).all():  # second derivatives overflow before first ones do
            information = np.diag(problem.coordinates.units**-2.0)
        return cls(information, np.zeros_like(information), point.theta)

    @property
    def matrix(self) -> np.ndarray:
        return self.information + self.correction

    def moved(self, problem: Problem, old: Point, new: Point, is_symmetric: bool) -> "Jacobian":
        """The least change, in the metric of the information, that explains the change in the score."""
        change = relative_change(problem, new.theta, self.anchor)
        fresh = Jacobian.at(problem, new) if change > _STALE else self
        if change > _FAR:
            return fresh
        step, midway = new.theta - old.theta, 0.5 * (self.information + fresh.information)
        miss = old.score - new.score - (midway + self.correction) @ step
        back = np.linalg.inv(unit_axes(fresh.information, problem.coordinates.units))
        dual = back.T @ (back @ step) / np.sum((back @ step) ** 2)
        update = np.outer(miss, dual)  # Broyden's
        if is_symmetric:
            update += np.outer(dual, miss) - (miss @ step) * np.outer(dual, dual)  # Powell's
        return replace(fresh, correction=self.correction + update)


def relative_change(problem: Problem, theta: np.ndarray, anchor: np.ndarray) -> float:
    sizes = problem.coordinates.units.copy()
    for part in problem.layout.groups:
        sizes[part] = np.max(np.abs(theta[part]), initial=1e-3)
    return float(np.max(np.abs(theta - anchor) / sizes))
