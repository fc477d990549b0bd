"""H = prior + A' W A, the curvature of the effects' posterior, and what a solver must give of V = H^-1."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.prior import Prior
from jaxglmm.linalg.shapes import EffectColumns, LevelBlocks, PerEffect, PerRow, PerSlot, Scalar
from jaxglmm.linalg.tools import in_pieces_on_cpu, pytree, short_sum

_MOST_AT_ONCE = 1 << 19  # numbers; beyond, a column at a time is quicker and takes less memory


class Factor(NamedTuple):
    logdet: Scalar  # log|H| - log|prior|; NaN unless H is positive definite
    parts: Any  # which only the solver reads


class SelectedInverse(NamedTuple):
    """The parts of V that a fit needs."""

    rows: PerSlot  # A V
    leverage: PerRow  # h = diag(A V A')
    blocks: LevelBlocks  # each level's block of V


class Solver(ABC):
    """Subclasses are pytrees. `invert` and `preconditioner` run between kernels, and other algebra inside."""

    is_exact: ClassVar[bool] = True  # else its results carry a tolerance and seeded noise

    @abstractmethod
    def invert(self, operator: Operator, A: PerSlot, weights: PerRow) -> tuple[Factor, SelectedInverse]: ...

    def factorise(self, operator: Operator, A: PerSlot, weights: PerRow) -> Factor:
        return self.invert(operator, A, weights)[0]

    def preconditioner(self, operator: Operator, A: PerSlot, weights: PerRow) -> tuple[Factor, Any]:
        """Like `invert`, for a factor that will only serve `precondition`."""
        return self.invert(operator, A, weights)

    @abstractmethod
    def solve(self, factor: Factor, right: EffectColumns) -> EffectColumns:
        """V times a vector or a matrix; NaN if that is not found."""

    @abstractmethod
    def draw(self, factor: Factor, noise: EffectColumns) -> EffectColumns:
        """Columns with covariance V, from columns of white noise."""

    def precondition(self, factor: Factor, right: EffectColumns) -> EffectColumns:
        """Like `solve`, but cheap and only roughly right."""
        return self.solve(factor, right)

    def at_accuracy(self, accuracy: float) -> "Solver":
        """For a score that is good to this many standard errors."""
        return self

    def loosened(self, times: float) -> "Solver":
        """For solves that may be this much less exact."""
        return self

    @abstractmethod
    def can_precondition(self, factor: Factor) -> bool:
        """Whether a solver of its kind made the factor."""

    def can_reuse(self, factor: Factor) -> bool:
        """Whether the factor is as good as one of its own."""
        return self.can_precondition(factor)

    def with_probes(self, probes: Any) -> "Solver":
        return self

    def count_steps(self, factor: Factor) -> int:
        """How many iterations a solve takes, to predict its cost."""
        return 1

    @property
    def packer(self) -> "PackingSolver | None":
        """Itself, if it serves the exact variance correction."""
        return None


class PackingSolver(Solver):
    """One that can sum products V C V over many columns, in the pattern of its selected inverse."""

    @property
    def packer(self) -> "PackingSolver":
        return self

    @property
    @abstractmethod
    def solve_operations(self) -> float:
        """Roughly, for each of many right sides."""

    @abstractmethod
    def after_groups(self, factor: Factor, count: int) -> tuple["PackingSolver", Factor]:
        """What gives V among the effects that follow the first `count` eliminated groups."""

    @abstractmethod
    def outer(self, left: EffectColumns, right: EffectColumns) -> jax.Array:
        """left @ right', packed so that such products can be summed, and the sum given to `select_change`."""

    @abstractmethod
    def select_change(
        self, operator: Operator, A: PerSlot, factor: Factor, count: int, change: jax.Array
    ) -> SelectedInverse:
        """A change V C V, for a C that touches none of the first `count` groups, from its part after them."""


@pytree
class System:
    """All of H that stays the same through a fit."""

    operator: Operator
    prior: Prior
    solver: Solver

    def at_accuracy(self, accuracy: float) -> "System":
        return self if self.solver.is_exact else replace(self, solver=self.solver.at_accuracy(accuracy))

    def loosened(self, times: float) -> "System":
        return self if self.solver.is_exact else replace(self, solver=self.solver.loosened(times))

    def with_probes(self, probes: Any) -> "System":
        return replace(self, solver=self.solver.with_probes(probes))

    def prior_times(self, effects: EffectColumns) -> EffectColumns:
        return self.prior.times(self.operator, effects)

    def times(self, A: PerSlot, weights: PerRow, effects: EffectColumns) -> EffectColumns:
        """H times a vector or a matrix."""
        weighted = (weights if effects.ndim == 1 else weights[:, None]) * self.operator.times(A, effects)
        return self.prior_times(effects) + self.operator.transposed_times(A, weighted)


def factorise(system: System, A: PerSlot, weights: PerRow) -> tuple[Factor, SelectedInverse]:
    """The paper's Sigma and its inverse (Section 3.3)."""
    return system.solver.invert(system.operator, A, weights)


def select_product(
    operator: Operator, A: PerSlot, left: EffectColumns, right: EffectColumns
) -> SelectedInverse:
    """The same parts of left @ right'."""

    def add_column(rows: PerSlot, pair: tuple[PerEffect, PerEffect]) -> tuple[PerSlot, None]:
        return rows + operator.times(A, pair[0]) * operator.at_slots(pair[1]), None

    def at_once() -> PerSlot:
        return short_sum(operator.times(A, left) * operator.at_slots(right), -1)

    def by_column() -> PerSlot:
        return lax.scan(add_column, jnp.zeros_like(A), (left.T, right.T))[0]

    rows = in_pieces_on_cpu(by_column, at_once) if A.size * left.shape[1] > _MOST_AT_ONCE else at_once()
    pairs = zip(operator.split(left), operator.split(right), strict=True)
    blocks = tuple(short_sum(first[:, :, None] * second[:, None], -1) for first, second in pairs)
    return SelectedInverse(rows, short_sum(rows * A), blocks)
