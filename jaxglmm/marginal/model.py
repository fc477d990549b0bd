"""A model as a pytree of arrays, and the normal approximation to its effects' posterior."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.implicit import implicit_root
from jaxglmm.linalg.shapes import LevelBlocks, PerEffect
from jaxglmm.linalg.system import System, factorise
from jaxglmm.linalg.tools import pytree, static
from jaxglmm.linalg.tracing import constant, is_traced, namespace, read, while_loop
from jaxglmm.posterior.conditional import Conditional, Data, Expectation, Parameters
from jaxglmm.posterior.mode import Laplace, Mode, find_mode, first_weights, gradient, log_density

_MODE_SEARCHES = 3  # each with a new preconditioner, since the weights at no effects can be far off


@dataclass(frozen=True)
class Posterior:
    """The result of an E step."""

    expectation: Expectation
    mean: PerEffect  # E[u]
    blocks: LevelBlocks  # each level's block of var[u]
    loglik_terms: tuple[tuple[float, Any], ...]  # (multiplier, value), to be summed without a kernel
    converged: Any
    laplace: Laplace  # the next E step starts from here
    accuracy: float  # of the score, in standard errors
    laplace_is_current: bool = True  # false once the parameters have moved
    extra: Any = None  # any other state from which the method's next E step starts


class Evaluation(NamedTuple):
    """The model at some parameters, by one method."""

    parameters: Parameters
    conditional: Conditional
    posterior: Posterior
    loglik: Any
    score: Parameters
    converged: Any


@pytree
class Marginal:
    """Models of one shape share their kernels."""

    reml: bool = static()
    data: Data
    system: System
    loglik_constant: Any
    first_effects: Any = None  # where a search with no point nearby starts, if not at zero

    @property
    def is_normal(self) -> bool:
        return all(rows.family.gaussian for rows in self.data.responses)

    def at_accuracy(self, accuracy: float) -> "Marginal":
        return replace(self, system=self.system.at_accuracy(accuracy))

    def laplace(self, conditional: Conditional, near: Posterior | None, accuracy: float) -> Laplace:
        """The mode and the factor there, from those of a point nearby. In a trace they are differentiable."""
        if near is not None and near.laplace_is_current and accuracy >= near.accuracy:
            if self.system.solver.can_reuse(near.laplace.factor):
                return near.laplace
            mode = near.laplace.mode
            return Laplace(mode, *factorise(self.system, conditional.A, mode.weights))
        tolerance = tolerances.INNER_SHARE * accuracy
        found = self._search(constant(conditional), near.laplace if near else None, tolerance)
        return self._differentiable(conditional, found) if is_traced(conditional.offset) else found

    def _search(self, conditional: Conditional, near: Laplace | None, tolerance: float) -> Laplace:
        system, tolerance = self.system, float(tolerance)

        def search(start: Laplace) -> Laplace:
            mode = find_mode(conditional, system, start.factor, start.mode.effects, tolerance)
            if self.is_normal:  # W does not depend on the effects, so the factor stays
                return start._replace(mode=mode)
            return Laplace(mode, *factorise(system, conditional.A, mode.weights))

        def goes_on(state: tuple[Laplace, Any]) -> Any:
            laplace, count = state
            converged, logdet = read((laplace.mode.converged, laplace.factor.logdet))
            can_search = namespace(logdet).isfinite(logdet) & (count < _MODE_SEARCHES)
            return ~converged & can_search

        if near is not None and not self.is_normal and system.solver.can_precondition(near.factor):
            return search(near)
        effects: Any = self.first_effects if near is None else near.mode.effects
        weights = first_weights(conditional)
        effects = np.zeros(system.operator.n_effects) if effects is None else effects
        unknown: tuple[Any, Any] = np.float64(np.nan), np.False_
        invert = system.solver.invert if self.is_normal else system.solver.preconditioner
        start = Mode(effects, conditional.offset, weights, *unknown)
        first = Laplace(start, *invert(system.operator, conditional.A, weights))
        return while_loop(goes_on, lambda state: (search(state[0]), state[1] + 1), (first, 0))[0]

    def _differentiable(self, conditional: Conditional, found: Laplace) -> Laplace:
        system, inverse = self.system, partial(self.system.solver.solve, found.factor)

        def equations(effects: PerEffect) -> PerEffect:
            d1 = conditional.derivatives(1, conditional.eta(system.operator, effects))[1]
            return gradient(conditional, system, effects, d1)

        # Where a variance is zero the effects are smaller than any tolerance, so one more step follows.
        polished = found.mode.effects + inverse(constant(equations(found.mode.effects)))
        effects = implicit_root(equations, polished, inverse, inverse)
        eta = conditional.eta(system.operator, effects)
        d0, _, d2 = conditional.derivatives(2, eta)
        mode = Mode(effects, eta, -d2, log_density(conditional, system, effects, d0), found.mode.converged)
        return Laplace(mode, *factorise(system, conditional.A, mode.weights))
