"""first_order, corrected_mean and laplace: expansions about the mode that differ in the terms they keep."""

from dataclasses import dataclass

from jaxglmm.marginal.problem import MODE_ACCURACY, Method, Posterior, Problem
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.expansion import LAPLACE, Expansion, Laplace, Moments, Terms, expand, expectation


@dataclass(frozen=True)
class Expanded(Method):
    name: str
    terms: Terms

    @property
    def maximises(self) -> bool:
        return self.terms == LAPLACE

    @property
    def loglik_method(self) -> str:
        return "laplace"

    @property
    def largest_variance(self) -> float:
        # Past a standard deviation of ten the corrections dwarf what they correct: a root means nothing.
        return super().largest_variance if self.maximises else 100.0

    def expect(
        self, problem: Problem, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        laplace = problem.laplace(conditional, near, accuracy)
        expansion = expand(conditional, problem.pattern, laplace, self.terms)
        expansion = expansion._replace(
            moments=self.correct_variance(problem, conditional, laplace, expansion)
        )
        return Posterior(
            expectation(conditional, laplace, expansion, self.terms),
            expansion.mean,
            expansion.moments.blocks,
            ((1.0, laplace.mode.log_density), (-0.5, laplace.factor.logdet)),
            laplace.mode.converged,
            laplace,
            MODE_ACCURACY * accuracy,
        )

    def correct_variance(
        self, problem: Problem, conditional: Conditional, laplace: Laplace, expansion: Expansion
    ) -> Moments:
        return expansion.moments
