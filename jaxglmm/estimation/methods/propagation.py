"""ep: sweeps of expectation propagation, from the Laplace approximation's sites."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm

from jaxglmm.estimation.problem import Method, Point, Posterior, Problem
from jaxglmm.linalg.factor import factorise
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.propagation import Rule, Sweep, damp, laplace_sites, sweep

_MAX_SWEEPS = 300
_LEAST_DAMPING = 0.01
# Nodes, and the largest posterior variance of eta (in the response's own scale) that they serve
_NODES = ((10, 0.5), (32, 3.0), (96, np.inf))


@cache
def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for a standard normal."""
    nodes, weights = roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum())


@dataclass(frozen=True)
class Propagation(Method):
    name: str = "ep"
    nodes: int = _NODES[0][0]

    def expect(
        self, problem: Problem, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        """Whole steps while they shrink the mismatch, and damped ones once they do not."""
        if near is not None and isinstance(near.extra, Sweep):
            laplace, is_current = near.laplace, near.laplace_is_current
            sites, mean = near.extra.proposed if near.laplace_is_current else near.extra.current, near.mean
        else:
            laplace, is_current = problem.laplace(conditional, near, accuracy), True
            sites, mean = laplace_sites(conditional, laplace.mode), laplace.mode.effects
        rule = Rule(*gauss_hermite(self.nodes))  # type: ignore[arg-type]
        share, best, least = 1.0, None, np.inf
        for count in range(_MAX_SWEEPS):
            if count == 0 and is_current and not (near and near.extra):
                factor, selected = laplace.factor, laplace.selected
            else:
                factor, selected = factorise(problem.pattern, conditional.loadings, sites.precision)
            last = sweep(conditional, problem.pattern, factor, selected, sites, mean, rule)
            mismatch = float(last.mismatch)
            if mismatch <= accuracy or (least < 1e-7 and mismatch > 0.95 * least):
                mismatch = 0.0
                break
            if not mismatch < least:
                share *= 0.7 if np.isfinite(mismatch) else 0.3
            if np.isfinite(mismatch):
                best, least = last, mismatch
            if best is None or share < _LEAST_DAMPING:
                break
            sites, mean = damp(best.current, best.proposed, share), best.mean
        terms = ((1.0, last.loglik),)
        return Posterior(
            last.expectation,
            last.mean,
            selected.blocks,
            terms,
            mismatch == 0,
            laplace,
            accuracy,
            is_current,
            last,
        )

    def refined(self, problem: Problem, point: Point, information: np.ndarray) -> Method | None:
        laplace = problem.laplace(point.conditional, point.posterior, 1.0)
        responses = point.conditional.by_response(np.asarray(laplace.selected.leverage))
        scales = problem.coordinates.origin.eta_scales
        widest = max(
            h.max() / scale**2
            for (own, h), scale in zip(responses, scales, strict=True)
            if not own.family.gaussian
        )
        nodes = next(count for count, largest in _NODES if widest <= largest)
        return replace(self, nodes=nodes) if nodes > self.nodes else None

    @property
    def details(self) -> dict[str, str | int]:
        return {"nodes": self.nodes}
