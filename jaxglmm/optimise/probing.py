"""How many probes the iterative solver needs: from the scatter of its results under other seeds.

Noise falls at least as the root of the count. A few more probes serve the rest of a fit. Many more are
used once, in replicates whose scatter is their error, and what they add becomes a `Tilt`.
"""

from collections.abc import Iterator
from itertools import count as counting
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from jaxglmm import tolerances
from jaxglmm.linalg import costs
from jaxglmm.linalg.iterative.probes import FEWEST_PROBES
from jaxglmm.linalg.iterative.solver import BATCH
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.marginal.solvers import Noise
from jaxglmm.marginal.tilt import Tilt

_TILT_ERROR = 0.025  # s.e.: replicates measure their noise well, so they aim just below RANDOM_ERROR
_MOST_PROBES = 16_384
_PILOTS, _REPLICATES = 8, 12  # the most that measure the noise, and the fewest that make a tilt
_BAD_LUCK = 0.01  # the chance that a few replicates hide as much noise as is allowed for
_WORTH_A_TILT = 4  # times the probes that would then serve the iterations


class _Result(NamedTuple):
    """Of one E step."""

    score: np.ndarray
    gradients: list[np.ndarray]
    loglik: float
    moments: tuple

    @staticmethod
    def at(problem: Problem, point: Point) -> "_Result":
        return _Result(point.score, point.gradients, point.loglik, problem.moments(point))


class _NoEStep(Exception):
    pass


def with_enough_probes(
    problem: Problem, method: Method, point: Point, axes: np.ndarray, may_tilt: bool
) -> Problem | None:
    """From a point of this method, where `axes` are each one standard error long. None if an E step fails."""
    try:
        return _Probing(problem, method, point, axes).finished(may_tilt)
    except _NoEStep:
        return None


def caution(noise: Noise | None) -> tuple[str, ...]:
    if noise is None or noise.solver_error <= tolerances.RANDOM_ERROR:
        return ()
    return (
        f"Even {noise.probes:,} probes leave the iterative solver an error of about {noise.solver_error:.2g} "
        "standard errors in the estimates. Use solver='direct' if the memory allows.",
    )


class _Probing:
    def __init__(self, problem: Problem, method: Method, point: Point, axes: np.ndarray) -> None:
        self.problem, self.method, self.point, self.axes = problem, method, point, axes
        self.solvers, scales = problem.solvers, problem.scales
        self.most = max(min(self.solvers.most_probes, _MOST_PROBES), FEWEST_PROBES)
        # Along each axis, the relative change in what is not a coefficient. Noise varies on that scale.
        relative = axes * (~scales.is_location / scales.units)[:, None]
        self.relative = relative / np.maximum(np.abs(relative).max(0, initial=0.0), 1.0)

    def finished(self, may_tilt: bool) -> Problem:
        problem, solvers, few = self.problem, self.solvers, self.solvers.lead_probes
        pilots = self._pilots()
        noise = self._noise(pilots, few)
        steps = problem.marginal.system.solver.count_steps(self.point.evaluation.posterior.laplace.factor)
        relative = np.std([result.score @ self.axes @ self.relative.T for result in pilots], 0, ddof=1).max()
        steady = self._whole_batches(few * max(relative / (tolerances.ERROR_OF_AN_ERROR / 2), 1) ** 2)
        needed = max(self._whole_batches(few * _shortfall(noise, tolerances.RANDOM_ERROR / 2) ** 2), steady)
        tilts = may_tilt and needed > _WORTH_A_TILT * max(steady, BATCH)
        if solvers.may_factorise and costs.is_cheaper_than_probes(problem.ordering, needed, steps, tilts):
            return problem.under(solvers.direct)
        if not tilts:
            return problem.under(solvers.probed(needed), self._scaled(noise, needed))
        base = self._result(self.method, steady, 0)
        mean, noise = self._many(few * _shortfall(noise, _TILT_ERROR) ** 2)
        return problem.under(solvers.probed(steady), noise, self._tilt(jax.tree.map(np.subtract, mean, base)))

    def _pilots(self) -> list[_Result]:
        """Replicates with the fewest probes, until even bad luck could not hide too much noise."""
        results, few = [], self.solvers.lead_probes
        for result in self._replicates(self.method.without_costly_terms or self.method, few, 0):
            results.append(result)
            if df := len(results) - 1:
                noise, hidden = self._noise(results, few), np.sqrt(df / chdtri(df, 1 - _BAD_LUCK))
                is_safe = hidden * noise.solver_error <= tolerances.RANDOM_ERROR
                is_small = _shortfall(noise, tolerances.RANDOM_ERROR / 2) <= 1
                if len(results) == _PILOTS or (is_safe and is_small):
                    break
        return results

    def _many(self, guess: float) -> tuple[_Result, Noise]:
        """The mean of as many replicates as make its error small."""
        if guess >= self.solvers.most_probes / 2 and self.most == self.solvers.most_probes:
            return self._result(self.method, self.most, 0), Noise(self.most, 0.0, 0.0, 0.0)
        results, each = [], self._whole_batches(min(guess, self.most) / (1.5 * _REPLICATES))
        for result in self._replicates(self.method, each, _PILOTS):
            results.append(result)
            if len(results) >= _REPLICATES:
                errors = np.array(self._noise(results, each)[1:]) / len(results) ** 0.5
                noise = Noise(each * len(results), *errors.tolist())
                if _shortfall(noise, _TILT_ERROR) <= 1 or noise.probes >= _MOST_PROBES:
                    break
        return jax.tree.map(lambda *parts: sum(parts) / len(parts), *results), noise

    def _tilt(self, change: _Result) -> Tilt:
        """A weakly known log or logit gets no tilt: it has little noise, and would follow one to infinity."""
        first, scales = self.problem.layout.n_coefficients, self.problem.scales
        is_steady = (np.abs(self.relative).max(1, initial=0.0) < tolerances.STALE_NOISE) & self.axes.any(1)
        score = np.where(scales.is_bounded & ~is_steady, 0.0, change.score)[:first]
        anchor = self.point.theta[:first], [matrix.scaled for matrix in self.point.matrices]
        return Tilt(*anchor, change.loglik, score, change.gradients, change.moments)

    def _replicates(self, method: Method, probes: int, first: int) -> Iterator[_Result]:
        return (self._result(method, probes, replicate) for replicate in counting(first))

    def _result(self, method: Method, probes: int, replicate: int) -> _Result:
        system, problem = self.solvers.probed(probes, replicate), self.problem
        if method is self.method and system is problem.marginal.system and problem.tilt is None:
            return _Result.at(problem, self.point)
        point = problem.under(system).evaluate(self.point.theta, method, self.point, tolerances.ROUGH)
        if point is None:
            raise _NoEStep
        return _Result.at(problem, point)

    def _noise(self, results: list[_Result], probes: int) -> Noise:
        """The noise of one replicate, from the scatter among them."""
        moves = np.array([result.score for result in results]) @ self.axes
        # The worst direction bounds the error of every function of the parameters.
        scatter = np.linalg.norm(moves - moves.mean(0), ord=2) / np.sqrt(len(results) - 1)
        by_group = zip(*(result.moments[1] for result in results), strict=True)
        n_levels = (len(self.problem.design.groups[index].levels) for index in self.problem.order)
        pairs = zip(by_group, n_levels, strict=True)
        effects = max(_relative_scatter(np.einsum("rjaa->rja", blocks)[:, :n]) for blocks, n in pairs)
        return Noise(probes, float(scatter), _error([result.loglik for result in results]), effects)

    def _scaled(self, noise: Noise, probes: int) -> Noise:
        share = 0.0 if probes >= self.solvers.most_probes else (noise.probes / probes) ** 0.5
        return Noise(probes, *(share * error for error in noise[1:]))

    def _whole_batches(self, probes: float) -> int:
        batches = np.ceil(max(probes - FEWEST_PROBES, 0) / BATCH)
        return int(min(FEWEST_PROBES + BATCH * batches, self.most))


def _error(values: list[float]) -> float:
    """Widened by Student's t, since a few values may agree by luck. Two such errors cover 95%."""
    return float(np.std(values, ddof=1) * stdtrit(len(values) - 1, 0.975) / ndtri(0.975))


def _relative_scatter(variances: np.ndarray) -> float:
    """Of a group's standard deviations, which is half that of their squares."""
    scatter = variances.var(0, ddof=1)
    return float(0.5 * np.sqrt(np.mean(scatter / (variances.mean(0) ** 2 + scatter / len(variances)))))


def _shortfall(noise: Noise, goal: float) -> float:
    return max(noise.solver_error / goal, noise.effect_se_error / tolerances.ERROR_OF_AN_ERROR)
