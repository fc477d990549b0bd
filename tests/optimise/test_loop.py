"""The loop and the examination of a root, on toy scores whose answers are known."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxglmm.marginal.scales import Scales
from jaxglmm.optimise.em import Outcome, iterate
from jaxglmm.optimise.examination import Findings, examine
from jaxglmm.optimise.jacobian import by_differences
from jaxglmm.optimise.objective import Objective
from jaxglmm.optimise.state import State
from jaxglmm.optimise.steps import accelerated_step, em_step

TOLERANCE = 1e-7


class ToyPoint(NamedTuple):
    theta: np.ndarray
    loglik: float
    score: np.ndarray
    accuracy: float = 0.0


def slope(function, theta):
    """By complex steps, which are exact."""
    return np.array([np.imag(function(theta + 1e-30j * unit)) * 1e30 for unit in np.eye(len(theta))])


@dataclass
class Toy(Objective):
    """A log-likelihood, or a score that has none. Its M step is a short step along the score."""

    loglik: object = None
    field_of_scores: object = None
    bounded: tuple = ()
    fixed_information: object = None
    size: int = 2
    evaluated: list = field(default_factory=list)

    @property
    def scales(self):
        return Scales.plain(self.size)._replace(is_bounded=np.isin(np.arange(self.size), self.bounded))

    @property
    def score_is_gradient(self):
        return self.loglik is not None

    def score(self, theta):
        return slope(self.loglik, theta) if self.loglik else self.field_of_scores(theta)

    def evaluate(self, theta, near, accuracy):
        self.evaluated.append(theta)
        with np.errstate(all="ignore"):
            point = ToyPoint(theta, self.loglik(theta) if self.loglik else 0.0, self.score(theta))
        return point if np.isfinite(point.loglik) else None

    def information(self, point):
        if self.fixed_information is not None:
            return self.fixed_information
        steps = 1e-5 * np.eye(self.size)
        falls = np.array([self.score(point.theta - h) - self.score(point.theta + h) for h in steps]) / 2e-5
        return 0.5 * (falls + falls.T)

    def m_step(self, point, information):
        return point.score / np.trace(np.abs(information))

    def usual_start(self):
        return np.zeros(self.size)

    def has_run_away(self, point):
        return bool(np.abs(point.theta).max() > 1e3)


def state_of(toy, *theta):
    return State.at(toy, toy.evaluate(np.array(theta, dtype=float), None, 0.0), TOLERANCE)


def solved(toy, *theta):
    """As a fit does it: iterate, examine, and go on from any higher point."""
    found = state_of(toy, *theta)
    while isinstance(found, State):
        state, outcome = iterate(found, True, 200)
        assert outcome is Outcome.CONVERGED
        found = examine(state.refreshed(), None)
    assert isinstance(found, Findings)
    return state.point.theta, found


def bowl(theta):
    return -((theta[0] - 1) ** 2) - 3 * (theta[1] + 2) ** 2 - (theta[0] - 1) * (theta[1] + 2)


def test_a_quadratic_takes_one_step():
    seen = []
    state, outcome = iterate(state_of(Toy(bowl), 10, 10), True, 50, seen.append)
    assert outcome is Outcome.CONVERGED and len(seen) == 1
    assert_allclose(state.point.theta, [1, -2], atol=1e-7)


def test_plain_steps_reach_the_same_root_and_never_fall():
    seen = []
    state, outcome = iterate(state_of(Toy(bowl), 10, 10), False, 500, seen.append)
    assert outcome is Outcome.CONVERGED and len(seen) > 10
    assert np.all(np.diff([each.point.loglik for each in seen]) >= 0)
    assert_allclose(state.point.theta, [1, -2], atol=1e-6)


@pytest.mark.parametrize("step", [accelerated_step, em_step])
def test_a_step_leaves_its_state_as_it_was(step):
    state = state_of(Toy(bowl), 10, 10)
    before = state.point.theta.copy(), state.jacobian.matrix.copy(), state.distance
    assert step(state).point.loglik > state.point.loglik
    for old, new in zip(before, (state.point.theta, state.jacobian.matrix, state.distance), strict=True):
        assert_allclose(old, new, rtol=0)


def test_secants_make_up_for_a_poor_information_in_a_curved_valley():
    toy = Toy(lambda t: -((1 - t[0]) ** 2) - 100 * (t[1] - t[0] ** 2) ** 2, fixed_information=np.eye(2))
    state, outcome = iterate(state_of(toy, -1.2, 1), True, 200)
    assert outcome is Outcome.CONVERGED
    assert_allclose(state.point.theta, [1, 1], atol=1e-5)


def test_a_saddle_is_left():
    theta, _ = solved(Toy(lambda t: t[0] ** 2 - t[0] ** 4 / 2 - t[1] ** 2), 0, 1)
    assert_allclose(np.abs(theta), [1, 0], atol=1e-6)


def test_a_score_that_spirals_has_its_root_found():
    matrix = np.array([[1.0, 6.0], [-6.0, 1.0]])
    toy = Toy(field_of_scores=lambda theta: matrix @ ([2, 3] - theta))
    state, outcome = iterate(state_of(toy, 1.95, 3.02), True, 100)
    assert outcome is Outcome.CONVERGED
    assert_allclose(state.point.theta, [2, 3], atol=1e-6)
    assert_allclose(by_differences(toy, state.point, np.eye(2), np.ones(2, bool)), matrix, rtol=1e-6)


def test_a_step_into_the_undefined_is_shortened():
    toy = Toy(lambda t: np.log(t[0]) - t[0] - t[1] ** 2)
    assert_allclose(solved(toy, 9, 0)[0], [1, 0], atol=1e-6)
    assert min(theta[0] for theta in toy.evaluated) < 0


def test_each_failure_has_its_outcome():
    assert iterate(state_of(Toy(bowl), 10, 10), False, 3)[1] is Outcome.ITERATION_LIMIT
    assert iterate(state_of(Toy(lambda t: np.log(t[0]) - t[1] ** 2), 1, 0), True, 99)[1] is Outcome.RUNAWAY
    cliff = Toy(lambda t: t[0] - t[1] ** 2 + (0 if t[0].real <= 0 else np.nan), fixed_information=np.eye(2))
    assert iterate(state_of(cliff, 0, 0), True, 99)[1] is Outcome.STUCK


def test_an_inflection_on_a_bent_ridge_is_left():
    theta, _ = solved(Toy(lambda t: t[0] ** 3 - t[0] ** 4 / 4 - 1000 * (t[1] - t[0] ** 2) ** 2), 0, 0)
    assert_allclose(theta, [3, 9], atol=1e-5)


def test_a_flat_ridge_is_undetermined_and_no_limit():
    _, found = solved(Toy(lambda t: -50 * (np.exp(t[0]) + np.exp(t[1]) - 2) ** 2, bounded=(0, 1)), 0.1, 0.1)
    assert found.limits.size == 0
    assert_allclose(np.abs(found.undetermined.T), [[1, 1]], atol=1e-5)


def test_a_limit_is_found_along_an_axis_and_along_a_ridge():
    _, found = solved(Toy(lambda t: -np.exp(-t[0]) - t[1] ** 2, bounded=(0,)), 0, 1)
    assert_allclose(found.limits.T, [[1, 0]])
    _, found = solved(Toy(lambda t: -np.exp(t[0]) - 50 * (t[1] - t[0]) ** 2, bounded=(0,)), 0, 1)
    assert_allclose(found.limits.T, [[-1, -1]], atol=1e-4)


def test_a_start_at_a_limit_is_left_if_the_likelihood_rises_inwards():
    theta, found = solved(Toy(lambda t: np.exp(-t[0]) - np.exp(-2 * t[0]) - t[1] ** 2, bounded=(0,)), 40, 0)
    assert_allclose(theta, [np.log(2), 0], atol=1e-5)
    assert found.limits.size == 0
