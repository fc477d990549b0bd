"""Walking along a profile likelihood, from the estimate to a given drop or the end of the range."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import stages
from jaxglmm.marginal.quantities import Quantity, base_of, ends, raised
from jaxglmm.marginal.warm_start import off_boundary
from jaxglmm.optimise.observed import natural_directions
from jaxglmm.optimise.run import Start
from jaxglmm.optimise.search import Search, affordable_runs
from jaxglmm.optimise.starts import all_thetas
from jaxglmm.results.determined import limit_side
from jaxglmm.results.inference.penalty import Gauge, QuadraticPenalty
from jaxglmm.results.inference.ranges import scale_of
from jaxglmm.results.record import Record

LOCAL_MAXIMUM = "the profile rises above the fit, which is only a local maximum"

_STIFFNESS = 4.0  # in log-likelihood per squared step: well above the profile's own curvature
_MAX_STEPS = 60
_MAX_FAILURES = 6
_LONGEST_LOG_STEP = 2.0
_HIGHER = 1e-2  # a rise above the fit that no rounding or quadrature error explains
_ON_TARGET = 5e-4  # in zeta; interpolation does the rest
_CHANCE = 4.0  # Monte Carlo errors of one log-likelihood, by which two may differ


class ProfilePoint(NamedTuple):
    h: float  # see Gauge
    loglik: float
    slope: float
    theta: np.ndarray


@dataclass(frozen=True)
class Side:
    """One side of a profile, from the estimate outwards."""

    values: np.ndarray
    logliks: np.ndarray
    limit: float  # where zeta reaches its goal, or the end of the range; NaN after a failure
    at_end: bool = False
    failure: str = ""


class Profiler:
    """The profiles of a fit that maximises its likelihood, out to |zeta| = `goal` in steps of `stride`.

    Use it under `jax_settings`.
    """

    def __init__(self, fit: Record, goal: float, stride: float) -> None:
        self.problem, self.quantities, self.peak = fit.problem, fit.quantities, fit.solution.loglik
        self.goal, self.stride = goal, stride
        options = replace(
            fit.options, standard_errors=False, accelerate=True, tolerance=1e-3, max_iterations=50
        )
        methods = stages(self.problem, replace(options, tolerance=fit.options.tolerance))
        ending = Search(methods, options).climb(Start(self.problem, self.problem.coordinates.start, True))
        if ending is None:
            raise InputError("The likelihood cannot be evaluated at the estimates. Fit the model again.")
        self.theta, self.information = self.problem.coordinates.start, ending.state.information
        self.search = Search([*methods[:-1], ending.method], options)  # with its nodes chosen
        # Sampled log-likelihoods differ by chance. Those near the peak share this run's error, not the fit's.
        # The iterative solver's probes are the fit's own, so only the slope of their error counts.
        probes = self.problem.noise
        self.noise = probes.solver_error * goal if probes else fit.solution.loglik_error
        self.peak = ending.point.loglik if self.noise else self.peak
        self.limits = natural_directions(self.problem.coordinates, ending.findings.limits)
        self.n_runs = 0 if self.noise else affordable_runs(ending)
        self.other_starts = all_thetas(ending) if self.n_runs else []
        self._sides: dict[tuple[int, int], Side | None] = {}

    def side(self, index: int, direction: int) -> Side | None:
        """Below (-1) or above (1) the estimate of a quantity. None if that is held fixed."""
        if (index, direction) not in self._sides:
            self._sides[index, direction] = self._find_side(index, direction)
        return self._sides[index, direction]

    def zeta(self, loglik: float) -> float:
        return float(np.sqrt(2 * max(self.peak - loglik, 0.0)))

    def _find_side(self, index: int, direction: int) -> Side | None:
        quantity = self.quantities[index]
        if quantity.power_of:
            side = self.side(base_of(quantity, self.quantities), direction)
            return side and replace(
                side, values=raised(side.values, quantity), limit=float(raised(side.limit, quantity))
            )
        floor, end = self._floor(quantity), ends(quantity.range)[direction > 0]
        if floor > self.peak - tolerances.LEVEL - self.noise:
            return Side(np.array([end]), np.array([floor]), end, at_end=True)
        if limit_side(quantity, self.limits) == direction:
            return Side(np.array([quantity.value]), np.array([self.peak]), end, at_end=True)
        gauge = Gauge(self.problem, index, quantity)
        spread = gauge.spread(self.theta, self.information)
        if spread == 0:
            return None
        side = self._walk(gauge, direction, self.stride * spread, floor)
        if self.zeta(floor) >= self.goal or side.at_end:
            return side
        above = side.logliks > floor
        return Side(np.append(side.values[above], end), np.append(side.logliks[above], floor), end, True)

    def _variances(self, quantity: Quantity) -> list[int]:
        """The places of the variances of a correlation."""
        return [
            place
            for place, other in enumerate(self.quantities)
            if (other.kind, other.owner, other.entry) == ("variance", quantity.owner, "var")
            and set(other.dimensions) <= set(quantity.dimensions)
        ]

    def _floor(self, quantity: Quantity) -> float:
        """A lower bound on a correlation's profile: at a variance of zero, all correlations fit alike."""
        is_correlation = quantity.entry == "cor" or (quantity.kind == "variance" and not quantity.entry)
        if not (is_correlation and np.isfinite(ends(quantity.range)).all() and quantity.gradient.any()):
            return -np.inf
        sides = [self.side(place, -1) for place in self._variances(quantity)]
        return max((side.logliks[-1] for side in sides if side and side.limit == 0), default=-np.inf)

    def _walk(self, gauge: Gauge, direction: int, step: float, floor: float) -> Side:
        nodes = [ProfilePoint(gauge.read(self.theta)[0], self.peak, 0.0, self.theta)]
        end, failures = ends(gauge.quantity.range)[direction > 0], 0
        is_log = gauge.scale is not scale_of("free")
        # If the estimate is at an end of its range, the profile is flat at first but may still fall.
        may_level = limit_side(gauge.quantity, self.limits) == 0

        def side(limit: float, at_end: bool = False, failure: str = "") -> Side:
            values = gauge.scale.back(np.array([node.h for node in nodes]))
            return Side(values, np.array([node.loglik for node in nodes]), limit, at_end, failure)

        for _ in range(_MAX_STEPS):
            last, step = nodes[-1], min(step, _LONGEST_LOG_STEP) if is_log else step
            penalty = QuadraticPenalty(gauge, last.h + direction * step, last.slope, _STIFFNESS / step**2)
            node = self._settle(last.theta, penalty)
            rise = np.inf if node is None else self.zeta(node.loglik) - self.zeta(last.loglik)
            if node is None or rise > 3 * self.stride:
                failures, step = failures + (node is None), step / 3
                if failures > (1 if np.isfinite(floor) else _MAX_FAILURES):
                    break
                continue
            if self.other_starts and self.zeta(node.loglik) >= self.goal:
                # The walk may have followed a lower ridge, so a limit is tried from a fit's starts too.
                others = np.where(self.problem.scales.is_location, node.theta, self.other_starts)
                node = self._settle(node.theta, penalty, list(others)) or node
            if node.loglik > self.peak + _HIGHER + _CHANCE * self.noise:
                return side(np.nan, failure=LOCAL_MAXIMUM)
            advance = direction * (node.h - last.h)
            if not is_log and abs(node.h - end) < 1e-4 * step:
                node = node._replace(h=end)
            if advance < 1e-3 * step and abs(node.loglik - last.loglik) < tolerances.LEVEL:
                nodes[-1] = last._replace(h=node.h)  # h no longer moves: the structure bounds it here
                return side(float(gauge.scale.back(node.h)), at_end=True)
            nodes.append(node)
            if self.zeta(node.loglik) >= self.goal:
                limit = float(gauge.scale.back(self._crossing(gauge, last, node)))
                return side(limit, failure="the profile is not smooth near its limit" * bool(np.isnan(limit)))
            may_level = may_level or self.peak - node.loglik > _HIGHER + _CHANCE * self.noise
            change = abs(nodes[-4].loglik - node.loglik) if len(nodes) > 3 else np.inf
            has_levelled = may_level and change < 10 * tolerances.LEVEL + self.noise
            if (not is_log and node.h == end) or (has_levelled and (is_log or np.isinf(end))):
                return side(end, at_end=True)
            step = max(advance, 0.25 * step) * np.clip(self.stride / max(rise, 1e-9), 0.3, 3.0)
        reached = gauge.scale.back(nodes[-1].h)
        return side(np.nan, failure=f"the profile could not be followed beyond {reached:.4g}")

    def _crossing(self, gauge: Gauge, inner: ProfilePoint, outer: ProfilePoint) -> float:
        """The h between two nodes at which zeta meets its goal, by false position. NaN if there is none."""
        stiffness = 4 * _STIFFNESS / (outer.h - inner.h) ** 2
        for _ in range(12):
            short, beyond = self.goal - self.zeta(inner.loglik), self.zeta(outer.loglik) - self.goal
            share = short / (short + beyond)
            h = inner.h + share * (outer.h - inner.h)
            if min(short, beyond) < _ON_TARGET + self.noise / self.goal:
                return h
            penalty = QuadraticPenalty(gauge, h, inner.slope + share * (outer.slope - inner.slope), stiffness)
            # The two may lie on different ridges, and either may be the higher between them.
            nearer, further = (inner, outer) if share < 0.5 else (outer, inner)
            if not (node := self._settle(nearer.theta, penalty, [further.theta])):
                break
            inner, outer = (node, outer) if self.zeta(node.loglik) < self.goal else (inner, node)
        return np.nan

    def _settle(
        self, near: np.ndarray, penalty: QuadraticPenalty, others: Sequence[np.ndarray] = ()
    ) -> ProfilePoint | None:
        """The highest penalised maximum, from near one theta and from as many others as the budget allows."""
        problem = replace(self.problem, log_prior=penalty)
        starts = [Start(problem, off_boundary(problem, theta), True) for theta in (near, *others)]
        ending = self.search.best_of(starts[: 1 + self.n_runs])
        if ending is None or not ending.converged or ending.method.failure:
            return None
        point = ending.point
        h = penalty.gauge.read(point.theta)[0]
        return ProfilePoint(h, point.loglik - point.log_prior, penalty.derivative(h), point.theta)
