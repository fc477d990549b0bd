"""What the loop knows of the score's Jacobian: a cheap information, and secants or differences on top."""

from dataclasses import dataclass, replace

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.optimise.objective import Objective, Point


@dataclass(frozen=True)
class Jacobian:
    """Its sign is that of an information."""

    information: np.ndarray
    correction: np.ndarray
    anchor: np.ndarray  # the theta of `information`

    @staticmethod
    def at(objective: Objective, point: Point) -> "Jacobian":
        information = objective.information(point)
        if not np.isfinite(information).all():  # second derivatives overflow before first ones do
            information = np.diag(objective.scales.units**-2.0)
        return Jacobian(information, np.zeros_like(information), point.theta)

    @property
    def matrix(self) -> np.ndarray:
        return self.information + self.correction

    def moved(self, objective: Objective, old: Point, new: Point) -> "Jacobian":
        """The least change, in the metric of the information, that explains the change in the score."""
        change = np.max(np.abs(new.theta - self.anchor) / objective.scales.sizes(new.theta))
        fresh = Jacobian.at(objective, new) if change > tolerances.STALE_INFORMATION else self
        if change > tolerances.STALE_SECANTS:
            return fresh
        step, midway = new.theta - old.theta, 0.5 * (self.information + fresh.information)
        miss = old.score - new.score - (midway + self.correction) @ step
        back = Curvature.of(fresh.information, objective.scales.units).inverse_axes
        dual = back.T @ (back @ step) / np.sum((back @ step) ** 2)
        update = np.outer(miss, dual)  # Broyden's
        if objective.score_is_gradient:
            update += np.outer(dual, miss) - (miss @ step) * np.outer(dual, dual)  # Powell's
        return replace(fresh, correction=self.correction + update)


def by_differences(
    objective: Objective, point: Point, information: np.ndarray, free: np.ndarray
) -> np.ndarray | None:
    """The observed information of Section 3.4: minus the score's derivative. None if the score fails nearby.

    Differences run along the approximate information's axes, so that each is equally exact.
    """
    base, scales = objective.evaluate(point.theta, point, tolerances.EXACT_SCORE), objective.scales
    if base is None:
        return None
    measured, steps, falls = free & ~objective.exact_information, [], []
    for part in (measured & scales.is_location, measured & ~scales.is_location):
        for axis in Curvature.of(information, scales.units, part).axes.T:
            step = tolerances.DIFFERENCE_STEP * axis / max(scales.length(axis), 1.0)
            moved = objective.evaluate(point.theta + step, base, tolerances.EXACT_SCORE)
            if moved is None:
                return None
            steps.append(step[measured])
            falls.append(base.score - moved.score)
    jacobian = information.copy()
    if steps:
        jacobian[:, measured] = np.linalg.solve(np.array(steps), np.array(falls)).T
        jacobian[np.ix_(measured, ~measured)] = jacobian[np.ix_(~measured, measured)].T
    return jacobian
