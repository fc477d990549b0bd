"""What a method is: one approximation of the E step. The score follows from it in the same way for all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.tracing import read
from jaxglmm.marginal.model import Evaluation, Marginal, Posterior
from jaxglmm.marginal.parts import Parts
from jaxglmm.posterior.conditional import Conditional, Parameters, condition, score
from jaxglmm.posterior.restricted import restriction

# A method's error was at most this many times the second-order terms, in simulations of one grouping factor.
_ERROR_PER_OMITTED_TERM = 2.5
ERROR_PER_KEPT_TERM = 1.2  # the same for a method that keeps those terms


class Trial(NamedTuple):
    """A point at which a method is asked whether it has enough draws or nodes."""

    marginal: Marginal
    evaluation: Evaluation
    in_standard_errors: Callable[[Parameters], np.ndarray]  # the move of the estimates for a change of score
    theta: np.ndarray
    sizes: np.ndarray  # the denominators of relative changes in theta
    eta_scales: tuple[float, ...]
    is_root: bool  # the first trial of a run may be far from one
    observed: Callable[[], "Trial"]  # the same, with standard errors from the score's measured Jacobian
    report: Callable[[str], None]  # shows the progress of a long refinement
    parts: Parts


class Method(ABC):
    """Subclasses are pytrees. One whose `expect` also runs in a trace serves `functional` and `influence`."""

    name: ClassVar[str]
    loglik_method: ClassVar[str]  # the method whose log-likelihood it reports
    score_is_gradient: ClassVar[bool]  # of that log-likelihood, to rounding
    is_exact: ClassVar[bool] = False
    has_spurious_peaks: ClassVar[bool] = False  # where a row's log-likelihood is convex
    largest_variance: ClassVar[float] = tolerances.RUNAWAY_VARIANCE
    error_per_term: ClassVar[float] = _ERROR_PER_OMITTED_TERM
    is_refinable: ClassVar[bool] = False  # whether a fit chooses its draws or nodes
    is_sampled: ClassVar[bool] = False  # whether its answer has a Monte Carlo error, which `tolerance` sets
    smooths_kinks: ClassVar[bool] = False  # whether it integrates the sharp spline of a family with kinks
    shifts_mean: ClassVar[bool] = True  # whether its E[u] is more than the mode
    needs_factor: ClassVar[bool] = False  # whether it needs the direct solver
    solve_share: ClassVar[float] = 1.0  # scales a solve's tolerance, if the method magnifies its error
    failure: str = ""  # if not empty, why the root of its score cannot be trusted
    is_settled: bool = True  # false if the most draws or nodes allowed are too few

    @abstractmethod
    def expect(
        self, marginal: Marginal, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        """The E step, started from that of a point nearby, and good to about `accuracy` standard errors."""

    def evaluate(
        self, marginal: Marginal, parameters: Parameters, near: Evaluation | None, accuracy: float
    ) -> Evaluation:
        """The E step, and from it the log-likelihood and the score of equation (6)."""
        marginal = marginal.at_accuracy(self.solve_share * accuracy)
        start: Posterior | None
        if near is not None and parameters is near.parameters:
            conditional, start = near.conditional, near.posterior
        else:
            conditional = condition(marginal.data, parameters)
            start = near and replace(near.posterior, laplace_is_current=False)
        posterior = self.expect(marginal, conditional, start, accuracy)
        scores, terms = [score(marginal.data, parameters, posterior.expectation)], [*posterior.loglik_terms]
        if marginal.reml:
            value, more = restriction(marginal.data, parameters, marginal.system, posterior.laplace.factor)
            scores, terms = [*scores, more], [*terms, (1.0, value)]
        scores, terms, converged = read((scores, terms, posterior.converged))
        loglik = marginal.loglik_constant + sum(multiplier * value for multiplier, value in terms)
        total = jax.tree.map(lambda *parts: sum(parts), *scores) if marginal.reml else scores[0]
        return Evaluation(parameters, conditional, posterior, loglik, total, converged)

    @classmethod
    def has_likelihood(cls) -> bool:
        """Whether its estimates maximise the log-likelihood that it reports."""
        return cls.name == cls.loglik_method

    def omitted_moment(self, mode: np.ndarray, delta: np.ndarray) -> np.ndarray | None:
        """The second-order terms of E[u]^2 that it omits. None unless it is an expansion about the mode."""
        return None

    @property
    def details(self) -> Mapping[str, str | float]:
        """The draws or nodes in use, for a fit to report and keep."""
        return {}

    @property
    def cautions(self) -> tuple[str, ...]:
        """Warnings for a fit that has converged."""
        return ()

    @property
    def fallback(self) -> "Method | None":
        """An equivalent method, to use if this one's E step does not converge."""
        return None

    @property
    def without_costly_terms(self) -> "Method | None":
        """A much cheaper method that differs by a small, smooth term."""
        return None

    def refined(self, trial: Trial) -> "Method | None":
        """This method with more draws or nodes, if it needs them at this point."""
        return None

    def with_details(self, details: Mapping[str, Any]) -> "Method":
        """This method with the draws or nodes that a fit recorded in `details`."""
        return self

    def for_influence(self, marginal: Marginal) -> "Method":
        """This method in a form that can be differentiated in each row's weight."""
        return self
