"""Points of a profile likelihood, as maxima of the likelihood with a penalty on one quantity.

Whatever maximises loglik(theta) - penalty(h(theta)) also maximises loglik among all theta with the same h.
So the constraint need not be met exactly, the usual Newton iteration serves, and a pull past the end of
a range comes to rest on that end.
"""

from dataclasses import dataclass

import numpy as np

from jaxglmm.linalg.curvature import Curvature
from jaxglmm.marginal.log_prior import LogPrior
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.quantities import Quantity, quantities
from jaxglmm.results.inference.ranges import scale_of

# In a problem's theta, which is of order one. Long enough to leave a boundary, where gradients vanish.
_DIFFERENCE = 1e-3


class Gauge:
    """One quantity as a function h of a problem's theta. A family's parameter is read on its free scale."""

    def __init__(self, problem: Problem, index: int, quantity: Quantity) -> None:
        self.problem, self.index, self.quantity = problem, index, quantity
        self.scale = scale_of(quantity.range if quantity.kind == "family" else "free")
        self._to_natural = problem.coordinates.to_natural[quantity.part]
        self._inputs = np.flatnonzero(self._to_natural.any(axis=0))
        self.is_linear = quantity.kind != "variance" and len(quantity.gradient) == 1

    def read(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """h and its gradient. Structures are stationary on a boundary, so the gradient is zero there."""
        if self.is_linear:
            return float(self._to_natural[0] @ theta), self._to_natural[0]
        quantity = quantities(self.problem.design, self.problem.coordinates.estimates_of(theta))[self.index]
        gradient = self.scale.slope(quantity.value) * np.nan_to_num(quantity.gradient) @ self._to_natural
        return float(self.scale.forward(quantity.value)), gradient

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        hessian, gradient = np.zeros((len(theta), len(theta))), self.read(theta)[1]
        for index in () if self.is_linear else self._inputs:
            moved = theta.copy()
            moved[index] += _DIFFERENCE
            hessian[index] = (self.read(moved)[1] - gradient) / _DIFFERENCE
        return 0.5 * (hessian + hessian.T)

    def spread(self, theta: np.ndarray, information: np.ndarray) -> float:
        """Roughly h's standard error. It is positive on a boundary too, and zero if h is held fixed."""
        units, inputs = self.problem.scales.units, self._inputs
        root = Curvature.of(information, units).axes[inputs]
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
class QuadraticPenalty(LogPrior):
    """The penalised maximum lies exactly at `target` if `slope` is the profile's slope there."""

    gauge: Gauge
    target: float
    slope: float
    stiffness: float

    def derivative(self, h: float) -> float:
        return self.slope + self.stiffness * (h - self.target)

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        h, gradient = self.gauge.read(theta)
        if not np.isfinite(h):  # such as the variance of effects with long tails
            return -np.inf, gradient
        return 0.5 * (self.target - h) * (self.slope + self.derivative(h)), -self.derivative(h) * gradient

    def information(self, theta: np.ndarray) -> np.ndarray:
        h, gradient = self.gauge.read(theta)
        return self.stiffness * np.outer(gradient, gradient) + self.derivative(h) * self.gauge.hessian(theta)
