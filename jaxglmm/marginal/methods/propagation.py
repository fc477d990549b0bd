"""ep: sweeps of expectation propagation, from the Laplace approximation's sites."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from jaxglmm.marginal.problem import Method, Point, Posterior, Problem
from jaxglmm.linalg.factor import Factor, SelectedInverse, factorise
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.propagation import Rule, Sites, Sweep, damp, laplace_sites, sweep

_MAX_SWEEPS = 300
_LEAST_DAMPING = 0.01
_ROUNDING = 1e-7  # a mismatch this small that no longer shrinks
_FEWEST_NODES, _MOST_NODES = 8, 256
_FIRST_NODES = ((1.0, _FEWEST_NODES), (2.5, 32), (np.inf, 128))  # by the widest variance of eta
_SETTLED_MOMENTS = 2e-3  # what twice the nodes may change, in standard errors
_SETTLED_LOGLIK = 2e-4


@cache
def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for a standard normal."""
    nodes, weights = roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum())


class _State(NamedTuple):
    factor: Factor  # of the current sites
    selected: SelectedInverse
    sweep: Sweep


@dataclass(frozen=True)
class Propagation(Method):
    name: str = "ep"
    nodes: int = _FEWEST_NODES
    is_settled: bool = True

    def expect(
        self, problem: Problem, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        if near is not None and isinstance(near.extra, _State):
            laplace, is_current = near.laplace, near.laplace_is_current
            first = self._sweep(problem, conditional, near.extra.sweep.proposed, near.mean)
        else:
            laplace, is_current = problem.laplace(conditional, near, accuracy), True
            sites, factored = laplace_sites(conditional, laplace.mode), (laplace.factor, laplace.selected)
            first = self._sweep(problem, conditional, sites, laplace.mode.effects, factored)
        state, settled = self._settle(problem, conditional, first, accuracy)
        last, terms = state.sweep, ((1.0, state.sweep.loglik),)
        return Posterior(
            last.expectation,
            last.mean,
            state.selected.blocks,
            terms,
            settled,
            laplace,
            accuracy,
            is_current,
            state,
        )

    def refined(self, problem: Problem, point: Point, information: np.ndarray) -> Method | None:
        """Double the nodes until that changes nothing."""
        state, nodes = point.posterior.extra, self.nodes
        if not isinstance(state, _State):
            return replace(self, nodes=_first_nodes(problem, point))
        while nodes < _MOST_NODES:
            coarse = state.sweep
            state = replace(self, nodes=2 * nodes)._sweep(
                problem, point.conditional, coarse.current, coarse.mean, state[:2]
            )
            moments = abs(float(state.sweep.mismatch) - float(coarse.mismatch))
            if (
                moments < _SETTLED_MOMENTS
                and abs(float(state.sweep.loglik) - float(coarse.loglik)) < _SETTLED_LOGLIK
            ):
                return None if nodes == self.nodes else replace(self, nodes=nodes)
            nodes *= 2
        return replace(self, nodes=nodes, is_settled=False) if self.is_settled else None

    @property
    def details(self) -> dict[str, str | int]:
        return {"nodes": self.nodes}

    def _settle(
        self, problem: Problem, conditional: Conditional, state: _State, accuracy: float
    ) -> tuple[_State, bool]:
        """Whole steps while they shrink the mismatch, and damped ones once they do not."""
        share, valid, before = 1.0, None, np.inf
        for _ in range(_MAX_SWEEPS):
            mismatch = float(state.sweep.mismatch)
            if mismatch <= accuracy or 0.95 * before < mismatch < _ROUNDING:
                return state, True
            if np.isfinite(mismatch):
                share *= 1.0 if mismatch < before else 0.7
                valid, before = state.sweep, mismatch
            else:
                share *= 0.3  # negative sites have broken the factor: go back
            if valid is None or share < _LEAST_DAMPING:
                break
            sites = valid.proposed if share == 1 else damp(valid.current, valid.proposed, share)
            state = self._sweep(problem, conditional, sites, valid.mean)
        return state, False

    def _sweep(
        self, problem: Problem, conditional: Conditional, sites: Sites, mean: Any, factored: Any = None
    ) -> _State:
        factor, selected = factored or factorise(problem.pattern, conditional.loadings, sites.precision)
        return _State(
            factor,
            selected,
            sweep(conditional, problem.pattern, factor, selected, sites, mean, _rule(self.nodes)),
        )


def _first_nodes(problem: Problem, point: Point) -> int:
    """With too few nodes for a wide marginal, the sweeps have no fixed point to refine from."""
    responses = point.conditional.by_response(np.asarray(point.posterior.laplace.selected.leverage))
    pairs = zip(responses, problem.coordinates.origin.eta_scales, strict=True)
    widest = max(h.max() / scale**2 for (own, h), scale in pairs if not own.family.gaussian)
    return next(nodes for largest, nodes in _FIRST_NODES if widest <= largest)


@cache
def _rule(count: int) -> Rule:
    padded: Any = [np.pad(values, (0, _MOST_NODES - count)) for values in gauss_hermite(count)]
    return Rule(padded[0], padded[1], count)
