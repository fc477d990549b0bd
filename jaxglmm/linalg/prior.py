"""The prior of the standardised effects u. For each group, var(u) = K x I, for a K among its levels."""

from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxglmm.exceptions import InputError
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import EffectColumns
from jaxglmm.linalg.tools import pytree


class Precision(NamedTuple):
    """K, as u = root v for a v of this precision. The defaults are those of the identity.

    A singular K has no inverse, so its v is independent. Any other has v = u, which saves two products.
    """

    matrix: Any = None  # dense or sparse
    logdet: float = 0.0
    # Arrays, or pytrees with `@`, whose product is K's pseudo-inverse.
    factors: tuple[Any, ...] = ()
    root: np.ndarray | None = None


class LevelPrior:
    """How the levels of a group covary. This one has K = I, and each other kind overrides what differs."""

    links_levels: ClassVar[bool] = False  # whether its precision does. Such a group is never eliminated
    can_be_split: ClassVar[bool] = True  # whether several devices can each hold a copy
    takes_new_levels: ClassVar[bool] = True  # as average ones, related to no other

    # --- For the solvers

    def precision(self, size: int) -> Precision:
        """With independent levels added up to `size`."""
        return Precision()

    @property
    def is_singular(self) -> bool:
        return False

    @property
    def entries_a_level(self) -> float:
        """What a product with its precision costs, in slots of A."""
        return 0.0

    def neighbours_together(self) -> np.ndarray | None:
        """An order of its levels in which those that are closely linked lie near each other."""
        return None

    # --- For what follows a fit

    @property
    def variance(self) -> float:
        """Of a typical level."""
        return 1.0

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Entries of K."""
        return 1.0 * (first == second)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """K times columns."""
        return columns

    def draw(self, noise: np.ndarray) -> np.ndarray:
        """Columns with covariance K, from columns of white noise."""
        return noise

    # --- For a kind whose levels are not those of the kernels

    def labels(self, levels: Any) -> Any:
        """The levels as the user knows them."""
        return levels

    def encode(self, membership: Any) -> Any:
        """From a `Membership` in the user's levels to one in the kernels'."""
        return membership

    def decode(self, effects: np.ndarray, dimensions: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...]]:
        """The other way, for effects and the names of their dimensions."""
        return effects, dimensions

    def saved(self) -> dict[str, Any]:
        """Its arrays and labels, under their keys in a file."""
        return {}


INDEPENDENT = LevelPrior()


class Flat(LevelPrior):
    """A density of one everywhere, which integrates coefficients out as REML does. Every level needs rows."""

    def __init__(self, n_levels: int) -> None:
        self.n_levels = n_levels

    def precision(self, size: int) -> Precision:
        """The constant is that of a normal density whose height is one."""
        is_padding: Any = 1.0 * (np.arange(size) >= self.n_levels)
        logdet = self.n_levels * np.log(2 * np.pi)
        return Precision(sparse.diags_array(is_padding), logdet, (_Diagonal(is_padding),))

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError("Effects with a flat prior have no distribution to draw from or average over.")

    covariances = times = draw = saved = _refuse  # type: ignore[assignment]


@pytree
class _Diagonal:
    values: jax.Array

    def __matmul__(self, columns: jax.Array) -> jax.Array:
        return self.values[:, None] * columns


@pytree
class Prior:
    """Of all groups, inside a kernel."""

    precision_factors: tuple[tuple[Any, ...], ...]

    def times(self, operator: Operator, effects: EffectColumns) -> EffectColumns:
        """The prior precision times a vector or a matrix."""
        if not any(self.precision_factors):
            return effects
        parts: list[Any] = []
        for factors, part in zip(self.precision_factors, operator.split(effects), strict=True):
            for factor in reversed(factors):
                part = factor @ part.reshape(len(part), -1)
            parts.append(part.reshape(-1, *effects.shape[1:]))
        return jnp.concatenate(parts)
