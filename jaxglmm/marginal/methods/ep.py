"""ep: sweeps of expectation propagation, from the Laplace approximation's sites."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.implicit import SWEEPS, implicit_fixed_point
from jaxglmm.linalg.system import Factor, SelectedInverse, System, factorise
from jaxglmm.linalg.tools import pytree, static
from jaxglmm.linalg.tracing import cond, constant, is_traced, namespace, read, while_loop
from jaxglmm.marginal.method import ERROR_PER_KEPT_TERM, Method, Trial
from jaxglmm.marginal.model import Marginal, Posterior
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.conditional import Conditional, Likelihood
from jaxglmm.posterior.hermite import Spread, gauss_hermite
from jaxglmm.posterior.joint_sites import HermiteRule
from jaxglmm.posterior.propagation import Sites, Sweep, damp, laplace_sites, sweep

_LEAST_DAMPING = 0.01  # give up below this share of a step: the sweeps oscillate
_MAY_BE_ROUNDING = 1e-7  # posterior s.d.: a smaller mismatch that no longer shrinks counts as zero
_FEWEST_NODES, _MOST_NODES = 8, 256
_NODES_BY_SPREAD = {"plain": _FEWEST_NODES, "wide": 32, "narrow": 64}  # the fewest
_FIRST_NODES = ((1.0, _FEWEST_NODES), (2.5, 32), (np.inf, 128))  # by the widest variance of eta
# By a row's number of predictors: the nodes per predictor that replace 8, 16, ..., 256 nodes for one.
_JOINT_NODES = {
    2: (6, 9, 14, 21, 32, 48),
    3: (5, 7, 9, 12, 16, 21),
    4: (4, 5, 6, 7, 9, 11),
    5: (3, 4, 5, 6, 7, 8),
    6: (2, 3, 4, 5, 6, 7),
}
_AFTER_GROWTH, _AFTER_FAILURE = 0.7, 0.3  # damping factors, after the mismatch grows or a factorisation fails


class _Approximation(NamedTuple):
    factor: Factor  # of the current sites
    selected: SelectedInverse
    sweep: Sweep


class _Settling(NamedTuple):
    latest: _Approximation
    valid: Sweep  # the last sweep whose factorisation succeeded
    before: Any  # the mismatch of `valid`
    share: Any  # the damping: the share of each proposed change that is taken
    sweeps: Any

    def is_settled(self, accuracy: float) -> Any:
        mismatch = read(self.latest.sweep.mismatch)
        has_stalled = (mismatch > tolerances.STALLED_RATIO * self.before) & (mismatch < _MAY_BE_ROUNDING)
        return (mismatch <= accuracy) | has_stalled


@pytree
class Propagation(Method):
    nodes: int = static(default=_FEWEST_NODES)
    spread: Spread = static(default="plain")
    is_settled: bool = static(default=True)

    name = loglik_method = "ep"
    score_is_gradient = is_refinable = smooths_kinks = True
    error_per_term = ERROR_PER_KEPT_TERM

    @staticmethod
    def of(problem: Problem) -> "Propagation":
        if reason := why_not_ep(problem):
            raise InputError(
                f"method='ep' does not apply: {reason}. Use 'fully_exponential' or 'monte_carlo'."
            )
        return Propagation(_NODES_BY_SPREAD[problem.spread], problem.spread)

    def expect(
        self, marginal: Marginal, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        system, fixed = marginal.system, constant(conditional)
        if near is not None and isinstance(near.extra, _Approximation):
            laplace, is_current = near.laplace, near.laplace_is_current
            first = self._sweep(system, fixed, near.extra.sweep.proposed, near.mean)
        else:
            laplace, is_current = constant(marginal.laplace(fixed, near, accuracy)), True
            sites = laplace_sites(fixed, laplace.mode)
            first = self._sweep(system, fixed, sites, laplace.mode.effects, laplace[1:])
        settling = self._settle(system, fixed, first, accuracy)
        last = self._differentiable(system, conditional, settling) if is_traced(first) else settling.latest
        return Posterior(
            last.sweep.expectation,
            last.sweep.mean,
            last.selected.blocks,
            ((1.0, last.sweep.loglik),),
            settling.is_settled(accuracy),
            laplace,
            accuracy,
            is_current,
            last,
        )

    def refined(self, trial: Trial) -> Method | None:
        """Double the nodes until that changes nothing."""
        latest, nodes = trial.evaluation.posterior.extra, self.nodes
        if not isinstance(latest, _Approximation):
            return replace(self, nodes=max(_first_nodes(trial), nodes))
        while nodes < _MOST_NODES:
            coarse = latest.sweep
            latest = replace(self, nodes=2 * nodes)._sweep(
                trial.marginal.system, trial.evaluation.conditional, coarse.current, coarse.mean, latest[:2]
            )
            moments = abs(float(latest.sweep.mismatch) - float(coarse.mismatch))
            loglik = abs(float(latest.sweep.loglik) - float(coarse.loglik))
            if moments < tolerances.NEGLIGIBLE * 2 and loglik < tolerances.SETTLED_LOGLIK:
                return None if nodes == self.nodes else replace(self, nodes=nodes)
            nodes *= 2
        return replace(self, nodes=nodes, is_settled=False) if self.is_settled else None

    @property
    def details(self) -> dict[str, str | int]:
        return {"nodes": self.nodes}

    def with_details(self, details: Mapping[str, Any]) -> Method:
        return replace(self, nodes=details["nodes"])

    def _nodes_for(self, likelihood: Likelihood) -> int:
        """The number of nodes for each of its linear predictors."""
        if likelihood.lines is None:
            return self.nodes
        return _JOINT_NODES[likelihood.lines.size][(self.nodes // _FEWEST_NODES).bit_length() - 1]

    def _settle(
        self, system: System, conditional: Conditional, first: _Approximation, accuracy: float
    ) -> _Settling:
        """Whole steps while they shrink the mismatch, and damped ones once they do not."""
        xp = namespace(first.sweep.mismatch)

        def goes_on(state: _Settling) -> Any:
            has_valid = xp.isfinite(read(state.latest.sweep.mismatch)) | xp.isfinite(state.before)
            has_hope = has_valid & (state.share >= _LEAST_DAMPING) & (state.sweeps < SWEEPS)
            return ~state.is_settled(accuracy) & has_hope

        def advance(state: _Settling) -> _Settling:
            mismatch = read(state.latest.sweep.mismatch)
            holds = xp.isfinite(mismatch)  # if not, negative sites have made H indefinite: step back
            damping = xp.where(holds, xp.where(mismatch < state.before, 1.0, _AFTER_GROWTH), _AFTER_FAILURE)
            share = state.share * damping
            valid = cond(holds, lambda: state.latest.sweep, lambda: state.valid)
            sites = cond(
                share == 1, lambda: valid.proposed, lambda: damp(valid.current, valid.proposed, share)
            )
            latest = self._sweep(system, conditional, sites, valid.mean)
            return _Settling(latest, valid, xp.where(holds, mismatch, state.before), share, state.sweeps + 1)

        start = _Settling(first, first.sweep, np.float64(np.inf), np.float64(1.0), 0)
        return while_loop(goes_on, advance, start)

    def _differentiable(
        self, system: System, conditional: Conditional, settling: _Settling
    ) -> _Approximation:
        found = settling.latest.sweep
        centre = found.current.centre

        def sweep_from(sites: jax.Array) -> _Approximation:
            return self._sweep(system, conditional, Sites(centre, *sites), found.mean)

        def update(sites: jax.Array) -> jax.Array:
            return jnp.stack(sweep_from(sites).sweep.proposed.centred_at(centre)[1:])

        # Sweeps that start at the fixed point say nothing of the damping that it needs, so some is assumed.
        damping = jnp.minimum(settling.share, _AFTER_GROWTH)
        return sweep_from(implicit_fixed_point(update, jnp.stack(found.current[1:]), damping))

    def _sweep(
        self, system: System, conditional: Conditional, sites: Sites, mean: Any, factored: Any = None
    ) -> _Approximation:
        factor, selected = factored or factorise(system, conditional.A, sites.precision)
        make = exact_rule if is_traced(conditional.offset) else padded_rule
        rules = [make(self._nodes_for(rows), self.spread) for rows in conditional.likelihoods]
        swept = sweep(conditional.sharpened(), system, factor, selected, sites, mean, rules)
        return _Approximation(factor, selected, swept)


def why_not_ep(problem: Problem) -> str | None:
    widest = max(problem.design.responses, key=lambda response: response.n_predictors)
    if widest.n_predictors <= max(_JOINT_NODES):
        return None
    return f"{widest.name!r} has {widest.n_predictors} predictors, and ep takes at most {max(_JOINT_NODES)}"


def exact_rule(count: int, spread: Spread) -> HermiteRule:
    return HermiteRule(*gauss_hermite(count, spread), None)  # type: ignore[arg-type]


def _first_nodes(trial: Trial) -> int:
    """By the largest variance of eta: with too few nodes for that, the sweeps have no fixed point."""

    def widest_of(leverage: np.ndarray) -> float:
        pairs = zip(trial.evaluation.conditional.by_response(leverage), trial.eta_scales, strict=False)
        widths = (h[: len(rows.y)].max() / s**2 for (rows, h), s in pairs if not rows.family.gaussian)
        return max(widths, default=0.0)

    leverages = trial.parts.apart(trial.evaluation.posterior.laplace.selected.leverage)
    widest = max(trial.parts.everywhere(list(map(widest_of, leverages))))
    return next(nodes for largest, nodes in _FIRST_NODES if widest <= largest)


@cache
def padded_rule(count: int, spread: Spread = "plain") -> HermiteRule:
    nodes, log_weights = (np.pad(part, (0, _MOST_NODES - count)) for part in gauss_hermite(count, spread))
    return HermiteRule(nodes, log_weights, count)  # type: ignore[arg-type]
