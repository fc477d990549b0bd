"""Points of a profile likelihood, as maxima of the likelihood with one quantity on a spring.

Whatever maximises loglik(theta) - penalty(h(theta)) also maximises loglik among all theta with the same h.
So the constraint need not be met exactly, the usual Newton iteration serves, and a pull past the end of
a range comes to rest on that end.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxglmm.estimation.newton import scaled_spectrum
from jaxglmm.marginal.problem import Method, Point, Problem
from jaxglmm.results.inference.scales import SCALES
from jaxglmm.results.quantities import Quantity, quantities

_DIFFERENCE = 1e-3  # long enough to leave a boundary, where quantities have no gradient


class Gauge:
    """One quantity as a function h of a problem's theta. A family's parameter is read on its free scale."""

    def __init__(self, problem: Problem, index: int, quantity: Quantity) -> None:
        self.problem, self.index, self.quantity = problem, index, quantity
        self.scale = SCALES[quantity.range if quantity.kind == "family" else "free"]
        self._to_natural = problem.coordinates.to_natural[quantity.part]
        self._inputs = np.flatnonzero(self._to_natural.any(axis=0))
        self._is_linear = quantity.kind != "variance" and len(quantity.gradient) == 1

    def read(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """h and its gradient. Structures are stationary on a boundary, so the gradient is zero there."""
        if self._is_linear:
            return float(self._to_natural[0] @ theta), self._to_natural[0]
        own = quantities(self.problem.design, self.problem.coordinates.estimates_of(theta))[self.index]
        gradient = self.scale.slope(own.value) * np.nan_to_num(own.gradient) @ self._to_natural
        return float(self.scale.forward(own.value)), gradient

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        hessian, gradient = np.zeros((len(theta), len(theta))), self.read(theta)[1]
        for index in () if self._is_linear else self._inputs:
            moved = theta.copy()
            moved[index] += _DIFFERENCE
            hessian[index] = (self.read(moved)[1] - gradient) / _DIFFERENCE
        return 0.5 * (hessian + hessian.T)

    def spread(self, theta: np.ndarray, information: np.ndarray) -> float:
        """Roughly h's standard error. It is positive on a boundary too, and zero if h is held fixed."""
        units, inputs = self.problem.coordinates.units, self._inputs
        values, directions = scaled_spectrum(information, units)
        root = (directions / np.sqrt(np.maximum(np.abs(values), 1e-10)))[inputs]
        variances, axes = np.linalg.eigh(root @ root.T)
        moves = np.zeros((len(inputs), len(theta)))
        moves[:, inputs] = (axes * np.sqrt(np.abs(variances))).T
        moves /= np.max(np.abs(moves) / units, axis=1, initial=1.0, keepdims=True)
        here = self.read(theta)[0]
        # A covariance between two variances of zero moves along no single axis, but along their sum.
        for trial in (moves, [moves.sum(0)]):
            spread = 2 * np.linalg.norm([self.read(theta + 0.5 * move)[0] - here for move in trial])
            if spread > 1e-12 * abs(here):
                return float(spread)
        return 0.0


@dataclass(frozen=True)
class Spring:
    """The maximum lies exactly at `target` if `slope` is the profile's own slope there."""

    target: float
    slope: float
    stiffness: float

    def penalty(self, h: float) -> float:
        return (h - self.target) * (self.slope + 0.5 * self.stiffness * (h - self.target))

    def force(self, h: float) -> float:
        return self.slope + self.stiffness * (h - self.target)


class Tethered(Problem):
    """The gauge's problem, less the spring's penalty. It shares the problem's arrays and kernels."""

    may_turn = False  # the gauge reads theta in the model's own bases

    def __init__(self, gauge: Gauge, spring: Spring) -> None:
        vars(self).update(vars(gauge.problem))
        self._gauge, self._spring = gauge, spring

    def evaluate(
        self, theta: np.ndarray, method: Method, near: Point | None, accuracy: float
    ) -> Point | None:
        point = super().evaluate(theta, method, near, accuracy)
        h, gradient = self._gauge.read(theta)
        if point is None or not np.isfinite(h):
            return None
        loglik, score = point.loglik - self._spring.penalty(h), point.score - self._spring.force(h) * gradient
        return replace(point, loglik=loglik, score=score)

    def information(self, point: Point) -> np.ndarray:
        h, gradient = self._gauge.read(point.theta)
        bend = self._spring.force(h) * self._gauge.hessian(point.theta)
        return super().information(point) + self._spring.stiffness * np.outer(gradient, gradient) + bend
