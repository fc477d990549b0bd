"""H = prior + A' W A, the curvature of the effects' posterior, and what a solver must give of V = H^-1."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.prior import Prior
from jaxglmm.linalg.shapes import EffectColumns, LevelBlocks, PerRow, PerSlot, Scalar
from jaxglmm.linalg.tools import pytree
from jaxglmm.tiers import kernel


class Factor(NamedTuple):
    logdet: Scalar  # log|H| - log|prior|; NaN unless H is positive definite
    parts: Any  # which only the solver reads


class SelectedInverse(NamedTuple):
    """The parts of V that a fit needs."""

    rows: PerSlot  # A V
    leverage: PerRow  # h = diag(A V A')
    blocks: LevelBlocks  # each level's block of V


class Solver(ABC):
    """Subclasses are pytrees, and their methods run inside kernels."""

    @abstractmethod
    def factorise(self, operator: Operator, A: PerSlot, weights: PerRow) -> Factor: ...

    @abstractmethod
    def solve(self, factor: Factor, right: EffectColumns) -> EffectColumns:
        """V times a vector or a matrix."""

    @abstractmethod
    def draw(self, factor: Factor, noise: EffectColumns) -> EffectColumns:
        """Columns with covariance V, from columns of white noise."""

    @abstractmethod
    def selected_inverse(self, operator: Operator, A: PerSlot, factor: Factor) -> SelectedInverse: ...


@pytree
class System:
    """All of H that stays the same through a fit."""

    operator: Operator
    prior: Prior
    solver: Solver

    def prior_times(self, effects: EffectColumns) -> EffectColumns:
        return self.prior.times(self.operator, effects)

    def times(self, A: PerSlot, weights: PerRow, effects: EffectColumns) -> EffectColumns:
        """H times a vector or a matrix."""
        weighted = (weights if effects.ndim == 1 else weights[:, None]) * self.operator.times(A, effects)
        return self.prior_times(effects) + self.operator.transposed_times(A, weighted)


@kernel
def factorise(system: System, A: PerSlot, weights: PerRow) -> tuple[Factor, SelectedInverse]:
    """The paper's Sigma and its inverse (Section 3.3)."""
    factor = system.solver.factorise(system.operator, A, weights)
    return factor, system.solver.selected_inverse(system.operator, A, factor)
