"""A problem's score equations under one method, as the loop's objective."""

from dataclasses import dataclass, replace

import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import Group, ResponseArrays
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.marginal.scales import Scales
from jaxglmm.optimise.m_step import m_step
from jaxglmm.optimise.objective import Objective
from jaxglmm.optimise.state import State

_TOO_WIDE = 8.0
_GROWN = 10.0  # times its rough guess: a smaller variance is not tested for running away
# Below either size, an E step for each coefficient costs little more than checking a closed form.
_MANY_COEFFICIENTS, _FEW_ROWS = 40, 5000


@dataclass(frozen=True)
class Equations(Objective):
    problem: Problem
    method: Method

    @property
    def scales(self) -> Scales:
        return self.problem.scales

    @property
    def score_is_gradient(self) -> bool:
        return self.method.score_is_gradient

    @property
    def exact_information(self) -> np.ndarray:
        return self.problem.layout.is_beta & self.problem.marginal.is_normal

    @property
    def loglik_noise(self) -> float:
        return tolerances.LOGLIK_NOISE if self.problem.has_factor else tolerances.PROBED_GAIN

    @property
    def loglik_doubt(self) -> float:
        """The least difference that shows, without the scores, which of two points is higher."""
        if not self.problem.has_factor:
            return self.loglik_noise
        return 0.0 if self.method.has_likelihood() else tolerances.METHOD_GAP

    @property
    def loglik_error(self) -> float:
        """By how much the iterative solver's probes may lower a log-likelihood: two standard deviations."""
        return 2 * self.problem.noise.loglik_error if self.problem.noise else 0.0

    def evaluate(self, theta: np.ndarray, near: Point | None, accuracy: float) -> Point | None:
        return self.problem.evaluate(theta, self.method, near, accuracy)

    def information(self, point: Point) -> np.ndarray:
        return self.problem.information(point)

    def closer_information(self, point: Point) -> tuple[np.ndarray, np.ndarray] | None:
        problem, is_beta = self.problem, self.problem.layout.is_beta
        are_many = is_beta.sum() >= _MANY_COEFFICIENTS + 2 * np.sum(~is_beta)
        if not are_many or problem.n_rows <= _FEW_ROWS or problem.marginal.is_normal:
            return None
        closer = self.information(point)
        if self.method.shifts_mean:
            closer[np.ix_(is_beta, is_beta)] -= problem.skew_information(point)
        return (is_beta, closer) if np.isfinite(closer).all() else None

    def m_step(self, point: Point, information: np.ndarray) -> np.ndarray:
        return m_step(self.problem, point, information)

    def usual_start(self) -> np.ndarray:
        return self.problem.usual_start

    def has_run_away(self, point: Point) -> bool:
        # A sharp spline that has become far too wide overshoots, and that would be climbed without end.
        if self.problem.is_smoothed and self.problem.smoothings_at(point)[1][:, 1].min() < 1 / _TOO_WIDE:
            return True
        return bool(self.runaway_parameters(point).any()) or self.runaway_group(point) is not None

    def runaway_parameters(self, point: Point) -> np.ndarray:
        """Logs, logits and the like that have moved so far that they have no finite estimate."""
        layout, moves = self.problem.layout, np.abs(point.theta - self.problem.coordinates.start)
        of_effects = layout.mask(*(parts.whole for parts in layout.distributions.values()))  # such as a skew
        return (self.scales.is_bounded | of_effects) & (moves > tolerances.RUNAWAY * self.scales.units)

    def runaway_group(self, point: Point) -> int | None:
        """If the effects give some eta more variance than the method can serve, the group that adds most.

        Only growth beyond the rough guess counts, and a variance that is held is its own guess.
        """
        problem = self.problem
        if problem.is_exact or max(matrix.eigenvalues[-1] for matrix in point.matrices) < _GROWN:
            return None
        coordinates = problem.coordinates
        for response, eta_scale, lines in zip(
            problem.design.responses, coordinates.origin.eta_scales, coordinates.lines, strict=True
        ):
            scales = [eta_scale, *(lines.scales[1:] if lines else ())]
            for predictor, scale in zip(np.eye(len(scales)), scales, strict=True):
                groups = zip(problem.design.groups, point.matrices, strict=True)
                added = np.array([_added_variance(response, predictor, *group) for group in groups])
                if added.sum() > self.method.largest_variance * max(scale, 1.0) ** 2:
                    return int(added.argmax())
        return None

    def reparametrised(self, point: Point) -> tuple["Equations", Point] | None:
        if self.problem.log_prior:  # it reads theta in the model's bases
            return None
        better = [matrix.better_rotation() for matrix in point.matrices]
        if all(rotation is None for rotation in better):
            return None
        pairs = zip(better, self.problem.rotations, strict=True)
        problem, point = self.problem.rotated(point, tuple(old if new is None else new for new, old in pairs))
        return replace(self, problem=problem), point

    def unrotated(self, point: Point) -> tuple["Equations", Point] | None:
        """Back in the model's bases, in which its estimates are read and saved."""
        if all(rotation is None for rotation in self.problem.rotations):
            return None
        problem, point = self.problem.rotated(point, (None,) * len(point.matrices))
        return replace(self, problem=problem), point


def equations_of(state: State) -> Equations:
    assert isinstance(state.objective, Equations)
    return state.objective


def point_of(state: State) -> Point:
    assert isinstance(state.point, Point)
    return state.point


def _added_variance(response: ResponseArrays, predictor: np.ndarray, group: Group, matrix: Matrix) -> float:
    membership = response.predictors.memberships.get(group.name)
    if response.family.gaussian or membership is None:
        return 0.0
    squares = np.square(membership.along(predictor).values @ (matrix.axes.basis @ matrix.eigenvectors)).sum(1)
    return group.prior.variance * np.average(squares, 0, response.weights) @ (matrix.eigenvalues - 1)
