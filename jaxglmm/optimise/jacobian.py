"""What the loop knows of the score's Jacobian: a cheap information, and secants or differences on top."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.optimise.objective import LoopPoint, Objective

_STALE_INFORMATION = 0.02  # the relative change in theta after which it is computed again
_STALE_SECANTS = 0.5  # and after which earlier secants are dropped
_CHECKED_DIRECTIONS = 8  # random ones, which understate an error threefold in about one case in 1,000


@dataclass(frozen=True)
class Jacobian:
    """Its sign is that of an information."""

    information: np.ndarray
    correction: np.ndarray
    anchor: np.ndarray  # the theta of `information`

    @staticmethod
    def at(objective: Objective, point: LoopPoint) -> "Jacobian":
        information = objective.information(point)
        if not np.isfinite(information).all():  # second derivatives overflow before first ones do
            information = np.diag(objective.scales.units**-2.0)
        return Jacobian(information, np.zeros_like(information), point.theta)

    @property
    def matrix(self) -> np.ndarray:
        return self.information + self.correction

    def moved(self, objective: Objective, old: LoopPoint, new: LoopPoint) -> "Jacobian":
        """The least change, in the metric of the information, that explains the change in the score."""
        change = np.max(np.abs(new.theta - self.anchor) / objective.scales.sizes(new.theta))
        fresh = Jacobian.at(objective, new) if change > _STALE_INFORMATION else self
        if change > _STALE_SECANTS:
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
    objective: Objective, point: LoopPoint, information: np.ndarray, free: np.ndarray
) -> np.ndarray | None:
    """The observed information of Section 3.4: minus the score's derivative. None if the score fails nearby.

    Differences run along the approximate information's axes, so that each is equally exact.
    """
    base, scales = objective.evaluate(point.theta, point, tolerances.EXACT), objective.scales
    if base is None:
        return None

    def falls_along(axes: np.ndarray) -> np.ndarray | None:
        """The Jacobian times these columns."""
        falls = np.zeros_like(axes)
        for axis, fall in zip(axes.T, falls.T, strict=True):
            length = tolerances.EXACT**0.5 / max(scales.length(axis), 1.0)
            moved = objective.evaluate(point.theta + length * axis, base, tolerances.EXACT)
            if moved is None:
                return None
            fall[:] = (base.score - moved.score) / length
            del moved  # its rows' arrays need not stand beside the next one's
        return falls

    def with_columns(known: np.ndarray, measured: np.ndarray) -> np.ndarray | None:
        parts = measured & scales.is_location, measured & ~scales.is_location
        axes = np.hstack([Curvature.of(information, scales.units, part).axes for part in parts])
        if (falls := falls_along(axes)) is None:
            return None
        jacobian = known.copy()
        jacobian[:, measured] = np.linalg.solve(axes[measured].T, falls.T).T
        return jacobian

    unknown = free & ~objective.exact_information
    guessed, guess = objective.closer_information(base) or (np.zeros_like(free), information)
    measured = unknown & ~guessed
    if (jacobian := with_columns(guess, measured)) is None:
        return None
    jacobian[np.ix_(measured, ~measured)] = jacobian[np.ix_(~measured, measured)].T
    if not guessed.any():
        return jacobian
    checked = _checked(jacobian, guessed, measured, scales.units, falls_along)
    return with_columns(jacobian, guessed) if checked is None else checked


def _checked(
    jacobian: np.ndarray,
    guessed: np.ndarray,
    measured: np.ndarray,
    units: np.ndarray,
    falls_along: Callable[[np.ndarray], np.ndarray | None],
) -> np.ndarray | None:
    """The Jacobian, unless some random directions show that its guessed columns are off.

    The directions that are tied to the other parameters are measured too, as the score may be no gradient.
    """
    axes = Curvature.of(jacobian, units, guessed).axes
    random = np.random.default_rng(0).normal(size=(axes.shape[1], _CHECKED_DIRECTIONS))
    mixtures = np.linalg.qr(np.hstack([axes.T @ jacobian[:, measured], random]))[0]
    if (falls := falls_along(axes @ mixtures)) is None:
        return None
    misses = falls - jacobian @ axes @ mixtures
    # A few of many directions catch that share of an error which lies in just one.
    worst = np.linalg.norm(axes.T @ misses[:, -random.shape[1] :], 2) * np.sqrt(len(random) / random.shape[1])
    if not worst <= tolerances.ERROR_OF_AN_ERROR * 2:
        return None
    corrected = jacobian.copy()
    corrected[:, guessed] += misses @ np.linalg.solve(axes[guessed].T, mixtures).T
    return corrected
