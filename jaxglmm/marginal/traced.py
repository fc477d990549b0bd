"""A model as a function of theta and its arrays inside a trace, differentiable in both.

`Problem` is its twin on the host. Both only turn theta into `Parameters`, and leave the rest to the method.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax

from jaxglmm import tolerances
from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.linalg.implicit import nan_unless
from jaxglmm.linalg.tools import pytree, static
from jaxglmm.marginal.log_prior import LogPrior
from jaxglmm.marginal.matrices import differentiable_root
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.model import Evaluation, Marginal
from jaxglmm.marginal.packing import Arrays, Packing
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.conditional import Parameters


@pytree
class TracedProblem:
    coefficient_parts: tuple[tuple[int, int], ...] = static()  # where each response's lie in theta
    groups: tuple[tuple[Structure, int, int], ...] = static()  # likewise, in the kernels' order
    axes: tuple[Axes, ...]
    packings: tuple[Packing, ...]
    marginal: Marginal  # its responses come from `with_arrays`
    log_prior: LogPrior | None

    @staticmethod
    def of(problem: Problem) -> "TracedProblem":
        design, layout, marginal = problem.design, problem.layout, problem.marginal
        design.require_normal_effects("Differentiating a fit, as influence and Functional do,")
        return TracedProblem(
            tuple((parts.whole.start, parts.whole.stop) for parts in layout.responses),
            tuple(
                (design.groups[g].structure, layout.groups[g].start, layout.groups[g].stop)
                for g in problem.order
            ),
            tuple(problem.coordinates.group_axes[g] for g in problem.order),
            problem.coordinates.packings(design, problem.smoothings),
            replace(marginal, data=marginal.data._replace(responses=())),
            problem.log_prior,
        )

    def with_arrays(self, arrays: Sequence[Arrays]) -> "TracedProblem":
        data = self.marginal.data._replace(responses=tuple(map(Packing.pack, self.packings, arrays)))
        return replace(self, marginal=replace(self.marginal, data=data))

    def parameters(self, theta: jax.Array) -> Parameters:
        groups = zip(self.groups, self.axes, self.marginal.system.operator.shapes, strict=False)
        return Parameters(
            tuple(theta[start:stop] for start, stop in self.coefficient_parts),
            tuple(
                differentiable_root(structure, theta[start:stop], axes, width)
                for (structure, start, stop), axes, (_, width) in groups
            ),
        )

    def evaluate(self, theta: jax.Array, method: Method) -> tuple[jax.Array, Evaluation]:
        """The score of theta, and the evaluation. Score and log-likelihood are NaN if the E step fails."""
        parameters, chain = jax.vjp(self.parameters, theta)
        evaluation = method.evaluate(self.marginal, parameters, None, tolerances.EXACT)
        prior, slope = self.log_prior.value_and_gradient(theta) if self.log_prior else (0.0, 0.0)
        score = nan_unless(evaluation.converged, chain(evaluation.score)[0] + slope)
        return score, evaluation._replace(loglik=nan_unless(evaluation.converged, evaluation.loglik + prior))
