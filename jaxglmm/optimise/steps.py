"""How the EM loop moves: quasi-Newton steps on the score, with the M step as the fallback."""

from dataclasses import replace

import numpy as np

from jaxglmm.optimise.jacobian import Jacobian
from jaxglmm.marginal.m_step import m_step
from jaxglmm.estimation.newton import is_stable, newton_step, scaled_spectrum
from jaxglmm.optimise.observed import score_jacobian
from jaxglmm.marginal.problem import Method, Point, Problem

_BACKTRACKS = 8
_PATIENCE = 6  # steps in which the distance should fall tenfold, or the Jacobian is measured
_SADDLE = -1e-4  # scaled curvature
_AT_LIMIT = 2e-5  # log-likelihood left to gain, for a parameter on its way to infinity


class Stepper:
    def __init__(self, problem: Problem, method: Method, point: Point) -> None:
        self.problem, self.method, self.tolerance = problem, method, 0.0
        self._units = problem.coordinates.units
        self._distances: list[float] = []
        self._stand(point, Jacobian.at(problem, point))

    @property
    def information(self) -> np.ndarray:
        return self._jacobian.information

    def refresh_information(self) -> np.ndarray:
        if not np.array_equal(self._jacobian.anchor, self.point.theta):
            self._stand(self.point, Jacobian.at(self.problem, self.point))
        return self.information

    def switch(self, method: Method, tolerance: float, accuracy: float) -> bool:
        """Go on from the same theta with another method, keeping what is known of the Jacobian."""
        point = (
            self.point
            if method is self.method
            else self.problem.evaluate(self.point.theta, method, self.point, accuracy)
        )
        if point is not None:
            self.method, self.tolerance, self._distances = method, tolerance, []
            self._stand(point, self._jacobian)
        return point is not None

    def is_at_root(self) -> bool:
        if self.distance < self.tolerance < self.point.posterior.accuracy:
            sharper = self._evaluate(self.point.theta, 0.1 * self.tolerance)
            if sharper is None:
                return False
            self._stand(sharper, self._jacobian)
        return self.distance < self.tolerance

    def accelerated_step(self) -> bool:
        self._avoid_small_pivots()
        self._distances.append(self.distance)
        patience = max(_PATIENCE, len(self.point.theta) // 3)
        if len(self._distances) > patience and self._distances[-1] > 0.1 * self._distances[-1 - patience]:
            self._measure_jacobian()
        return self._newton_search() or (self._measure_jacobian() and self._newton_search())

    def em_step(self) -> bool:
        moved = self._search(np.where(self.at_limit, 0.0, m_step(self.problem, self.point, self.information)))
        self._forget_secants()
        return moved

    def leave_saddle(self, information: np.ndarray | None = None) -> bool:
        """A variance of zero is always a root. Move off it if the score turns outwards."""
        free = ~self.at_limit
        information = self.information if information is None else information
        values, directions = scaled_spectrum(information[np.ix_(free, free)], self._units[free])
        for value, direction in zip(values[values < _SADDLE], directions.T, strict=False):
            step = np.zeros(len(free))
            step[free] = direction / np.sqrt(-value)
            if trial := self._climb_from_saddle(self._limit(step if step @ self.point.score >= 0 else -step)):
                self._stand(trial, Jacobian.at(self.problem, trial))
                return True
        return False

    def snap_to_boundary(self) -> None:
        """Make exactly zero what has converged to zero, if that lowers a rank and is still a root."""
        theta, before = self.point.theta, (self.point, self._jacobian)
        squared_errors = theta**2 * np.abs(np.diag(self.information))
        zeroed = np.where(
            (np.abs(theta) < 0.01) & (squared_errors < max(1e-6, 4 * self.tolerance**2)), 0.0, theta
        )
        if np.array_equal(zeroed, theta):
            return
        snapped = theta.copy()
        for part, matrix in zip(self.problem.layout.groups, self.problem.matrices(zeroed), strict=True):
            snapped[part] = matrix.theta if matrix.at_boundary else theta[part]
        if not np.array_equal(snapped, theta) and (trial := self._evaluate(snapped, 0.1 * self.tolerance)):
            self._stand(trial, Jacobian.at(self.problem, trial))
            if self.distance > 3 * self.tolerance:
                self._stand(*before)

    def turn_back(self) -> None:
        """Return to the model's own bases, in which its estimates are read and saved."""
        if any(turn is not None for turn in self.problem.turns):
            self._turn([None] * len(self.problem.turns))

    def _avoid_small_pivots(self) -> None:
        better = [matrix.better_turn() for matrix in self.point.matrices]
        if self.problem.may_turn and any(turn is not None for turn in better):
            pairs = zip(better, self.problem.turns, strict=True)
            self._turn([old if new is None else new for new, old in pairs])

    def _turn(self, turns: list[np.ndarray | None]) -> None:
        self.problem, point = self.problem.turned(self.point, turns)
        self._distances = []
        self._stand(point, Jacobian.at(self.problem, point))

    def _stand(self, point: Point, jacobian: Jacobian) -> None:
        self.point, self._jacobian = point, jacobian
        curvature, slope = np.diag(jacobian.information), np.abs(point.score)
        # Logs and logits that have gone so far out that going on gains nothing are held there.
        levelled = (slope < _AT_LIMIT) & (curvature < 10 * _AT_LIMIT) & (curvature > -0.1 * slope)
        coordinates = self.problem.coordinates
        self.at_limit = coordinates.is_bounded & levelled & ~(coordinates.is_log_sd & (point.score > 0))
        # To the root, in standard errors: the larger estimate, so that a wrong secant cannot end a fit.
        self._uphill, self.distance = self._newton(jacobian.matrix, point.score)
        if jacobian.correction.any():
            self.distance = max(self.distance, self._newton(jacobian.information, point.score)[1])

    def _newton(self, jacobian: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, float]:
        free, step = ~self.at_limit, np.zeros(len(jacobian))
        step[free], distance = newton_step(jacobian[np.ix_(free, free)], score[free], self._units[free])
        return step, distance

    def _newton_search(self) -> bool:
        free, score, matrix = np.ix_(~self.at_limit, ~self.at_limit), self.point.score, self._jacobian.matrix
        uphill = self._uphill
        if self.method.maximises or not is_stable(
            matrix[free], self.information[free], self._units[~self.at_limit]
        ):
            return self._search(uphill)
        # A score that is no gradient can spiral into its root, and then the way there is not uphill.
        direct = np.zeros_like(uphill)
        direct[~self.at_limit] = np.linalg.solve(matrix[free], score[~self.at_limit])
        if not np.allclose(direct, uphill, rtol=1e-3, atol=0):
            trial = self._evaluate(self.point.theta + self._limit(direct), self._accuracy)
            before = self._newton(self.information, score)[1]
            if trial is not None and self._newton(self.information, trial.score)[1] < 0.9 * before:
                self._move(trial)
                return True
        return self._search(uphill)

    def _search(self, step: np.ndarray) -> bool:
        step = self._limit(step)
        for _ in range(_BACKTRACKS):
            slope = self.point.score @ step
            trial = self._evaluate(self.point.theta + step, self._accuracy)
            if trial is not None and self._gain(trial) > 1e-4 * abs(slope):
                self._move(trial)
                return True
            fall = 0.0 if trial is None else slope - trial.score @ step
            step = step * (np.clip(slope / fall, 0.1, 0.5) if fall > 0 else 0.25)
        return False

    def _climb_from_saddle(self, step: np.ndarray) -> Point | None:
        for shrink in range(_BACKTRACKS):
            trial = self._evaluate(self.point.theta + step / 3**shrink, self.tolerance)
            if trial is not None and trial.score @ step > 0 and self._gain(trial) > 1e-8:
                return trial
        return None

    def _limit(self, step: np.ndarray) -> np.ndarray:
        """Shorten a step that would change a variance or a dispersion out of all recognition."""
        limits = np.where(self.problem.coordinates.is_bounded, 2.0, np.inf)
        limits = np.where(
            self.problem.layout.is_structural, 0.7 * np.maximum(np.abs(self.point.theta), 1), limits
        )
        return step / np.max(np.abs(step) / limits, initial=1.0)

    @property
    def _accuracy(self) -> float:
        return max(min(0.01 * self.distance, 0.1), 0.1 * self.tolerance)

    def _evaluate(self, theta: np.ndarray, accuracy: float) -> Point | None:
        return self.problem.evaluate(theta, self.method, self.point, accuracy)

    def _gain(self, trial: Point) -> float:
        """The rise in log-likelihood; from the score where that is no gradient, or the rise is slight."""
        rise = trial.loglik - self.point.loglik
        noise = 1e-3 + 1e-10 * abs(trial.loglik) + self.point.posterior.accuracy + trial.posterior.accuracy
        if self.method.maximises and abs(rise) > noise:
            return rise
        return 0.5 * (self.point.score + trial.score) @ (trial.theta - self.point.theta)

    def _move(self, trial: Point) -> None:
        self._stand(trial, self._jacobian.moved(self.problem, self.point, trial, self.method.maximises))

    def _forget_secants(self) -> None:
        self._stand(self.point, replace(self._jacobian, correction=np.zeros_like(self.information)))

    def _measure_jacobian(self) -> bool:
        self._distances = []
        information = self.refresh_information()
        measured = score_jacobian(self.problem, self.method, self.point, information, ~self.at_limit)
        if measured is not None:
            self._stand(self.point, replace(self._jacobian, correction=measured - information))
        return measured is not None
