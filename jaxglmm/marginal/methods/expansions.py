"""first_order, corrected_mean and laplace: expansions about the mode that differ in the terms they keep."""

from typing import ClassVar

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.system import System
from jaxglmm.linalg.tools import pytree
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.model import Marginal, Posterior
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.expansion import (
    CORRECTED_MEAN,
    FIRST_ORDER,
    LAPLACE,
    Expansion,
    KeptTerms,
    Moments,
    expand,
    expectation,
)
from jaxglmm.posterior.mode import Laplace

_LARGEST_VARIANCE = 100.0  # like RUNAWAY_VARIANCE: beyond it the corrections dwarf what they correct


class Expanded(Method):
    terms: ClassVar[KeptTerms]
    loglik_method = "laplace"
    score_is_gradient = False
    largest_variance = _LARGEST_VARIANCE

    def expect(
        self, marginal: Marginal, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        """The paper's E step (Section 3.3): the mode, then the corrections to the mean and the variance."""
        laplace = marginal.laplace(conditional, near, accuracy)
        expansion = expand(conditional, marginal.system, laplace, self.terms)
        moments = self.correct_variance(marginal.system, conditional, laplace, expansion)
        return Posterior(
            expectation(conditional, laplace, expansion._replace(moments=moments), self.terms),
            expansion.mean,
            moments.blocks,
            ((1.0, laplace.mode.log_density), (-0.5, laplace.factor.logdet)),
            laplace.mode.converged,
            laplace,
            tolerances.INNER_SHARE * accuracy,
        )

    def correct_variance(
        self, system: System, conditional: Conditional, laplace: Laplace, expansion: Expansion
    ) -> Moments:
        return expansion.moments

    def omitted_moment(self, mode: np.ndarray, delta: np.ndarray) -> np.ndarray:
        return delta**2


@pytree
class FirstOrder(Expanded):
    name = "first_order"
    terms = FIRST_ORDER
    shifts_mean = False

    def omitted_moment(self, mode: np.ndarray, delta: np.ndarray) -> np.ndarray:
        return delta * (delta + 2 * mode)


@pytree
class CorrectedMean(Expanded):
    name = "corrected_mean"
    terms = CORRECTED_MEAN

    def omitted_moment(self, mode: np.ndarray, delta: np.ndarray) -> np.ndarray:
        return np.zeros_like(delta)


@pytree
class LaplaceLikelihood(Expanded):
    name = "laplace"
    terms = LAPLACE
    score_is_gradient = True
    has_spurious_peaks = True
    largest_variance = tolerances.RUNAWAY_VARIANCE
