"""How the EM loop moves: quasi-Newton steps on the score, with the M step as the fallback."""

import numpy as np

from jaxglmm.estimation.m_step import m_step
from jaxglmm.estimation.newton import newton_step, scaled_spectrum
from jaxglmm.estimation.observed import score_jacobian
from jaxglmm.estimation.problem import Method, Point, Problem

_BACKTRACKS = 8
_PATIENCE = 6  # steps in which the distance should fall tenfold, or the Jacobian is measured
_SADDLE = -1e-4  # scaled curvature
_AT_LIMIT = 2e-5  # log-likelihood left to gain, for a parameter on its way to infinity


class Stepper:
    """Keeps a model of the score's Jacobian: the average information plus a secant correction."""

    def __init__(self, problem: Problem, method: Method, point: Point, tolerance: float) -> None:
        self.problem, self.method, self.tolerance = problem, method, tolerance
        self.point, self._anchor = point, point.theta
        self.information = problem.information(point)
        self._correction = np.zeros_like(self.information)
        self._distances: list[float] = []

    def switch(self, method: Method, point: Point, tolerance: float) -> None:
        """Go on from the same theta with another method, keeping what is known of the Jacobian."""
        self.method, self.point, self.tolerance, self._distances = method, point, tolerance, []

    @property
    def at_limit(self) -> np.ndarray:
        """Logs and logits that have gone so far out that going on gains nothing. They are held there."""
        coordinates, point = self.problem.coordinates, self.point
        flat = (np.abs(point.score) < _AT_LIMIT) & (np.abs(np.diag(self.information)) < 10 * _AT_LIMIT)
        return coordinates.is_bounded & flat & (np.diag(self.information) > -0.1 * np.abs(point.score))

    @property
    def distance(self) -> float:
        """To the root of the score, in standard errors. A wrong secant cannot make it look small."""
        return max(self._newton(self.information)[1], self._newton(self.information + self._correction)[1])

    def accelerated_step(self) -> bool:
        self._distances.append(self.distance)
        patience = max(_PATIENCE, len(self.point.theta) // 3)
        if len(self._distances) > patience and self._distances[-1] > 0.1 * self._distances[-1 - patience]:
            self._measure_jacobian()
        if self._search(self._newton(self.information + self._correction)[0]):
            return True
        return self._measure_jacobian() and self._search(self._newton(self.information + self._correction)[0])

    def em_step(self) -> bool:
        step = self._limit(np.where(self.at_limit, 0.0, m_step(self.problem, self.point, self.information)))
        moved = self._search(step)
        self._correction[:] = 0.0
        return moved

    def leave_saddle(self, information: np.ndarray | None = None) -> bool:
        """A variance of zero is always a root. Move off it if the score turns outwards."""
        free = ~self.at_limit
        information = (self.information if information is None else information)[np.ix_(free, free)]
        values, directions = scaled_spectrum(information, self.problem.coordinates.units[free])
        if len(values) == 0 or values[0] > _SADDLE:
            return False
        step = np.zeros(len(free))
        step[free] = directions[:, 0] / np.sqrt(-values[0])
        step = self._limit(step if step @ self.point.score >= 0 else -step)
        for _ in range(_BACKTRACKS):
            trial = self._evaluate(self.point.theta + step, self.tolerance)
            if trial is not None and trial.score @ step > 0 and self._gain(trial) > 1e-8:
                self._move(trial)
                self._correction[:] = 0.0
                return True
            step /= 3
        return False

    def snap_to_boundary(self) -> None:
        """Make exactly zero what has converged to zero, if that lowers a rank and is still a root."""
        theta, before = self.point.theta, (self.point, self.information, self._correction, self._anchor)
        tiny = (np.abs(theta) < 0.01) & (
            theta**2 * np.abs(np.diag(self.information)) < max(1e-8, 4 * self.tolerance**2)
        )
        snapped = theta.copy()
        for part, matrix in zip(
            self.problem.layout.groups, self.problem.matrices(np.where(tiny, 0.0, theta)), strict=True
        ):
            if matrix.at_boundary:
                snapped[part] = matrix.theta
        trial = None if np.array_equal(snapped, theta) else self._evaluate(snapped, self.tolerance)
        if trial is not None:
            self.point, self.information, self._anchor = trial, self.problem.information(trial), trial.theta
            if self.distance > 3 * self.tolerance:
                self.point, self.information, self._correction, self._anchor = before

    def _newton(self, jacobian: np.ndarray) -> tuple[np.ndarray, float]:
        free, step = ~self.at_limit, np.zeros(len(jacobian))
        units = self.problem.coordinates.units[free]
        step[free], distance = newton_step(jacobian[np.ix_(free, free)], self.point.score[free], units)
        return self._limit(step), distance

    def _limit(self, step: np.ndarray) -> np.ndarray:
        """Shorten a step that would change a variance or a dispersion out of all recognition."""
        structural, bounded = self.problem.layout.is_structural, self.problem.coordinates.is_bounded
        limits = np.where(
            structural, np.maximum(0.7 * np.abs(self.point.theta), 0.7), np.where(bounded, 2.0, np.inf)
        )
        return step / np.max(np.abs(step) / limits, initial=1.0)

    def _evaluate(self, theta: np.ndarray, accuracy: float) -> Point | None:
        return self.problem.evaluate(theta, self.method, self.point, accuracy)

    def _search(self, step: np.ndarray) -> bool:
        accuracy = max(min(0.01 * self.distance, 0.1), 0.1 * self.tolerance)
        for _ in range(_BACKTRACKS):
            slope = self.point.score @ step
            trial = self._evaluate(self.point.theta + step, accuracy)
            if trial is not None and self._gain(trial) > 1e-4 * slope:
                self._move(trial)
                return True
            fall = 0.0 if trial is None else slope - trial.score @ step
            step = step * (np.clip(slope / fall, 0.1, 0.5) if fall > 0 else 0.25)
        return False

    def _gain(self, trial: Point) -> float:
        """The rise in log-likelihood; from the score where that is no gradient, or rounding hides it."""
        rise = trial.loglik - self.point.loglik
        if self.method.maximises and abs(rise) > 1e-6 + 1e-10 * abs(trial.loglik):
            return rise
        return 0.5 * (self.point.score + trial.score) @ (trial.theta - self.point.theta)

    def _move(self, trial: Point) -> None:
        """Take the step, and make the Jacobian agree with the change in the score along it."""
        step, fall, before = trial.theta - self.point.theta, self.point.score - trial.score, self.information
        self.point = trial
        change = self._relative_change(trial.theta - self._anchor)
        if change > 0.02:
            self.information, self._anchor = self.problem.information(trial), trial.theta
        if change > 0.5:
            self._correction = np.zeros_like(before)  # a secant this long says little about here
            return
        miss = fall - (0.5 * (before + self.information) + self._correction) @ step
        values, directions = scaled_spectrum(self.information, self.problem.coordinates.units)
        back = np.linalg.inv(directions)
        metric = back.T @ (np.maximum(np.abs(values), 1e-8) * (back @ step))
        metric /= metric @ step
        # Powell's symmetric update, in the metric of the information
        update = np.outer(miss, metric) + np.outer(metric, miss) - (miss @ step) * np.outer(metric, metric)
        self._correction = self._correction + update

    def _relative_change(self, step: np.ndarray) -> float:
        sizes = self.problem.coordinates.units.copy()
        for part in self.problem.layout.groups:
            sizes[part] = np.max(np.abs(self.point.theta[part]), initial=1e-3)
        return float(np.max(np.abs(step) / sizes))

    def _measure_jacobian(self) -> bool:
        self._distances = []
        self.information, self._anchor = self.problem.information(self.point), self.point.theta
        measured = score_jacobian(self.problem, self.method, self.point, self.information, ~self.at_limit)
        if measured is not None:
            self._correction = measured - self.information
        return measured is not None
