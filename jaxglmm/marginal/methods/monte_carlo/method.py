"""The method: when to anchor the correction again, when to draw more, and when to stop."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError, warn
from jaxglmm.marginal.method import Method, Trial
from jaxglmm.marginal.methods.ep import Propagation, why_not_ep
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.marginal.methods.monte_carlo import effort
from jaxglmm.marginal.methods.monte_carlo.chart import Span, find_spans
from jaxglmm.marginal.methods.monte_carlo.correction import ChainErrors, Correction
from jaxglmm.marginal.methods.monte_carlo.partition import find_partition
from jaxglmm.marginal.methods.monte_carlo.sampler import Sampler
from jaxglmm.marginal.methods.monte_carlo.stencil import Stencil
from jaxglmm.marginal.methods.monte_carlo.tally import Tally
from jaxglmm.marginal.model import Evaluation, Marginal, Posterior
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.conditional import Conditional, Parameters
from jaxglmm.posterior.hamiltonian import Partition

_CHANCE_MOVE = 2.0  # Monte Carlo errors: how much further than the tolerance a root may move by chance
_CHANCE_SCORE = 3.0  # Monte Carlo errors beyond which the sign of a score is certain
_R_HAT = 1.05  # of the worst effect: each chain is then worth ten independent draws


class Plan(NamedTuple):
    """What stays the same through a fit."""

    partition: Partition
    spans: tuple[Span, ...]
    n_chains: int
    seed: int
    tolerance: float  # the Monte Carlo error of the estimates, in standard errors
    wants_standard_errors: bool


class Measurement(NamedTuple):
    root: Parameters  # the estimates when the chains began; the anchor may lie further from a boundary
    tally: Tally
    correction: Correction
    errors: ChainErrors | None = None  # these two are set once it is finished
    level_error: float = np.nan


@dataclass(frozen=True, eq=False)
class MonteCarlo(Method):
    plan: Plan
    base: Method
    measurement: Measurement | None = None
    n_anchors: int = 0
    failure: str = ""

    name = loglik_method = "monte_carlo"
    score_is_gradient = is_exact = is_sampled = needs_factor = True

    @staticmethod
    def of(problem: Problem, seed: int, tolerance: float | None, standard_errors: bool) -> "MonteCarlo":
        layout = find_partition(problem), find_spans(problem), effort.count_chains(problem)
        plan = Plan(*layout, seed, tolerance or tolerances.RANDOM_ERROR, standard_errors)
        return MonteCarlo(plan, LaplaceLikelihood() if why_not_ep(problem) else Propagation.of(problem))

    def expect(
        self, marginal: Marginal, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        return self.base.expect(marginal, conditional, near, accuracy)

    def evaluate(
        self, marginal: Marginal, parameters: Parameters, near: Evaluation | None, accuracy: float
    ) -> Evaluation:
        evaluation = super().evaluate(marginal, parameters, near, accuracy)
        return self.measurement.correction.applied(evaluation) if self.measurement else evaluation

    def refined(self, trial: Trial) -> Method | None:
        """Refine the base first. Then at each root: move the anchor, else lengthen the run, else finish."""
        measurement = self.measurement
        if self.failure:
            return None
        if measurement is None and (base := self.base.refined(trial)):
            return replace(self, base=base)
        if not trial.is_root:
            return None
        if measurement is None:
            return self._anchored(trial)
        errors = measurement.correction.errors(trial.observed())
        moved = measurement.correction.distance(trial.evaluation.parameters, measurement.root)
        if moved > self.plan.tolerance + _CHANCE_MOVE * errors.estimates:
            return self._anchored(trial)
        if measurement.errors is not None:
            return None
        tally = measurement.tally
        shortfall = max(self._shortfall(errors), np.sqrt((tally.r_hat**2 - 1) / (_R_HAT**2 - 1)))
        if shortfall > 1 and tally.length < effort.LONGEST_RUN:
            longer = tally.extended(effort.longer_run(tally.length, shortfall), trial.report)
            return replace(self, measurement=Measurement(measurement.root, longer, Correction.of(longer)))
        return self._finished(measurement._replace(errors=errors), trial)

    @property
    def fallback(self) -> Method | None:
        if isinstance(self.base, LaplaceLikelihood):
            return None
        return MonteCarlo(self.plan, LaplaceLikelihood())

    @property
    def details(self) -> dict[str, str | float]:
        if self.measurement is None or self.measurement.errors is None:
            return {}
        _, tally, _, errors, level_error = self.measurement
        assert errors is not None
        return {
            "draws": tally.draws,
            "monte_carlo_error": errors.estimates,
            "loglik_error": float(np.hypot(level_error, errors.rise)),
            "standard_error_error": errors.standard_errors,
            "r_hat": tally.r_hat,
            **{f"base_{name}": value for name, value in self.base.details.items()},
        }

    @property
    def cautions(self) -> tuple[str, ...]:
        errors = self.measurement.errors if self.measurement else None
        if errors is None or self._shortfall(errors) <= 1:
            return ()
        subject = "estimates" if errors.estimates > self.plan.tolerance else "standard errors"
        return (
            f"Even the most draws of monte_carlo leave more Monte Carlo error in the {subject} than the "
            "tolerance allows. fit.details says how much.",
        )

    def with_details(self, details: Mapping[str, Any]) -> Method:
        """Chains have no derivatives in the data, so a fit is differentiated through its base."""
        if "draws" not in details:
            raise InputError(
                "method='monte_carlo' has no derivatives in the data, since its chains run until their error "
                "is small. Use method='quadrature' or method='ep'."
            )
        nodes = details.get("base_nodes")
        base = LaplaceLikelihood() if nodes is None else Propagation().with_details({"nodes": nodes})
        warn(
            f"monte_carlo has no derivatives in the data, so the equations of {base.name} stand in.",
            UserWarning,
        )
        return base

    def _shortfall(self, errors: ChainErrors) -> float:
        """The largest ratio of an error to its goal. A loose tolerance loosens both goals."""
        looseness = max(self.plan.tolerance / tolerances.RANDOM_ERROR, 1.0)
        of_errors = errors.standard_errors / (looseness * tolerances.ERROR_OF_AN_ERROR)
        return max(errors.estimates / self.plan.tolerance, self.plan.wants_standard_errors * of_errors)

    def _anchored(self, trial: Trial) -> Method:
        """This method with a new anchor at the trial's root, and a first short run of chains there."""
        if self.n_anchors == effort.MOST_ANCHORS:
            return self._failed(
                "the estimates of monte_carlo keep moving by more than their Monte Carlo error"
            )
        plan, stencil = self.plan, Stencil.at(trial, self.base, self.plan.spans)
        if stencil is None:
            return self._failed("monte_carlo finds no normal approximation to start its chains from")
        sampler = Sampler(
            stencil.centre.posterior, trial.marginal.system, plan.partition, plan.n_chains, plan.seed
        )
        tally = Tally(stencil, *sampler.warmed_up()).extended(effort.SHORTEST_RUN, trial.report)
        if not (np.isfinite(tally.score_covariances()).all() and np.isfinite(tally.mean_hessians).all()):
            return self._failed("the log-likelihood has no finite derivatives at some draws of monte_carlo")
        measurement = Measurement(trial.evaluation.parameters, tally, Correction.of(tally))
        return replace(self, measurement=measurement, n_anchors=self.n_anchors + 1)

    def _failed(self, reason: str) -> Method:
        return self.fallback or replace(self, failure=reason)

    def _finished(self, measurement: Measurement, trial: Trial) -> Method:
        """This method with the log-likelihood's constant, which moves no estimate and so is measured last."""
        tally, stencil = measurement.tally, measurement.tally.stencil
        length = effort.annealing_length(tally.excess_variance, self.plan.n_chains, self.plan.tolerance)
        weight = tally.sampler.log_mean_weight(length, trial.report)
        level = float(stencil.centre.posterior.log_mass) + weight.value - float(stencil.base.loglik)
        correction = replace(measurement.correction, level=level)
        measurement = measurement._replace(correction=correction, level_error=weight.error)
        return replace(self, measurement=measurement, failure=_why_untrustworthy(tally))


def _why_untrustworthy(tally: Tally) -> str:
    if tally.r_hat > _R_HAT:
        return (
            f"the chains of monte_carlo do not mix (R-hat is {tally.r_hat:.2f} after {tally.draws:,} draws), "
            "so its errors cannot be trusted. The effects' posterior may have several modes"
        )
    # At the end of a parameter's range both scores vanish, so the correction cannot move it. Opposite signs
    # still show that the exact likelihood has its maximum elsewhere.
    stencil, scores = tally.stencil, tally.scores()
    outward = scores * np.sign(stencil.centre.base_score)
    error = outward.std(0, ddof=1) / np.sqrt(len(outward))
    if np.any(stencil.is_held & (outward.mean(0) < -_CHANCE_SCORE * error)):
        return (
            "the exact likelihood rises away from the end of the range at which a parameter of the family "
            "has stopped, and monte_carlo cannot follow it. Hold that parameter at a few values, with params="
        )
    return ""
