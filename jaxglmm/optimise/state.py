"""Where the loop stands. A state never changes: each step makes a new one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.linalg.tracing import namespace
from jaxglmm.marginal.scales import Scales
from jaxglmm.optimise.jacobian import Jacobian, by_differences
from jaxglmm.optimise.objective import LoopPoint, Objective


@dataclass(frozen=True)
class State:
    objective: Objective
    point: LoopPoint
    jacobian: Jacobian
    tolerance: float  # in standard errors
    recent_distances: tuple[float, ...] = ()  # since the Jacobian was last measured

    @staticmethod
    def at(objective: Objective, point: LoopPoint, tolerance: float) -> "State":
        return State(objective, point, Jacobian.at(objective, point), tolerance)

    @property
    def information(self) -> np.ndarray:
        return self.jacobian.information

    @cached_property
    def at_limit(self) -> np.ndarray:
        return at_limit(self.objective.scales, self.point.score, self.information)

    @cached_property
    def curvature(self) -> Curvature:
        """Of the information alone."""
        return self.curvature_of(self.information)

    @cached_property
    def corrected_curvature(self) -> Curvature:
        return self.curvature_of(self.jacobian.matrix) if self.jacobian.correction.any() else self.curvature

    @cached_property
    def distance(self) -> float:
        """To the root, in standard errors: the larger estimate, so that a wrong secant cannot end a fit."""
        both = self.curvature, self.corrected_curvature
        return max(float(each.distance(self.point.score, self._ridges_at_limit(each))) for each in both)

    @property
    def newton_step(self) -> np.ndarray:
        curvature, score = self.corrected_curvature, self.point.score
        is_held = self._ridges_at_limit(curvature)
        # Hold those axes only while others can move: else the step would be zero, and the loop stuck.
        is_held &= bool(curvature.distance(score, is_held) >= self.tolerance)
        return damped(curvature, self.objective.scales, score).uphill(score, is_held)

    @property
    def is_root(self) -> bool:
        """The test for convergence, equation (9) for all parameters, on a score exact enough for it."""
        return self.distance < self.tolerance and self.point.accuracy <= self.tolerance

    def curvature_of(self, matrix: np.ndarray) -> Curvature:
        return Curvature.of(matrix, self.objective.scales.units, ~self.at_limit)

    def measured_jacobian(self, objective: Objective | None = None) -> np.ndarray | None:
        return by_differences(objective or self.objective, self.point, self.information, ~self.at_limit)

    def try_step(self, step: np.ndarray, accuracy: float | None = None) -> LoopPoint | None:
        """The E step after this change in theta; by default, as exactly as the distance needs."""
        if accuracy is None:
            accuracy = min(tolerances.INNER_SHARE * self.distance, tolerances.ROUGH)
        accuracy = max(accuracy, tolerances.SAFE_SHARE * self.tolerance)
        theta = self.objective.scales.move(self.point.theta, step)
        return self.objective.evaluate(theta, self.point, accuracy)

    def moved_to(self, point: LoopPoint) -> "State":
        return replace(self, point=point, jacobian=self.jacobian.moved(self.objective, self.point, point))

    def restarted_at(self, point: LoopPoint) -> "State":
        return State.at(self.objective, point, self.tolerance)

    def refreshed(self) -> "State":
        """With the information of this very point."""
        is_fresh = np.array_equal(self.jacobian.anchor, self.point.theta)
        return self if is_fresh else self.restarted_at(self.point)

    def _ridges_at_limit(self, curvature: Curvature) -> np.ndarray | bool:
        """Axes along which a log or logit goes to its limit with other parameters. They are held too."""
        scales = self.objective.scales
        if not (scales.is_bounded.any() and np.any(np.abs(curvature.values) < tolerances.FLAT)):
            return False
        is_bounded = [(scales.involves(axis) & scales.is_bounded).any() for axis in curvature.directions.T]
        return has_levelled(curvature, scales, self.point.score) & is_bounded


def damped(curvature: Curvature, scales: Scales, score: Any) -> Curvature:
    """With the weakly determined axes stiffened until the others are near their root.

    Before that, the slope along a flat ridge is mostly the others' error, and would send it far astray.
    """
    xp, lengths = namespace(score), scales.length(curvature.directions)
    is_weak = (curvature.sizes < lengths**2) & curvature.moves_more_than(scales.is_location, scales.units)
    stiffness = xp.minimum(curvature.distance(score, is_weak), 1.0) * lengths**2
    return curvature._replace(values=xp.where(is_weak, curvature.sizes + stiffness, curvature.values))


def has_levelled(curvature: Curvature, scales: Scales, score: Any) -> Any:
    """The flat axes along which a step of one unit gains nothing."""
    is_flat = curvature.is_flat(scales.units, scales.is_location, score)
    slopes, lengths = abs(score @ curvature.directions), scales.length(curvature.directions)
    return is_flat & (slopes < tolerances.AT_LIMIT * lengths)


def at_limit(scales: Scales, score: Any, information: Any) -> Any:
    """The logs and logits that have gone so far out that going on gains nothing. They are held there.

    Out there the log-likelihood is a constant less an exponential, so its slope and curvature are alike.
    """
    xp = namespace(score, information)
    curvature, slope = xp.diag(information), xp.abs(score)
    is_level = (slope < tolerances.AT_LIMIT) & (curvature < 10 * tolerances.AT_LIMIT)
    is_level &= curvature > -0.1 * slope
    return scales.is_bounded & is_level & ~(scales.is_log_sd & (score > 0))


def gain(objective: Objective, old: LoopPoint, new: LoopPoint) -> float:
    """The rise in log-likelihood; from the scores where they are no gradient, or the rise is slight."""
    rise = new.loglik - old.loglik
    noise = objective.loglik_noise + tolerances.ROUNDING * abs(new.loglik) + old.accuracy + new.accuracy
    if objective.score_is_gradient and abs(rise) > noise:
        return rise
    return float(0.5 * (old.score + new.score) @ (new.theta - old.theta))
