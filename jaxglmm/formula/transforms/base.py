"""What a term must do if it learns from the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxglmm import limits

State = dict[str, Any]  # numbers and lists of them, so that it is saved as it stands
Basis = dict[str, np.ndarray]  # several columns, by the label that goes in brackets


@dataclass(frozen=True)
class Transform(ABC):
    """One call in a formula. Its methods refuse with a ValueError, which the user sees beside the call."""

    name: ClassVar[str]
    option_names: ClassVar[tuple[str, ...]] = ()  # in the order in which they may follow the operand
    options: dict[str, Any]

    @abstractmethod
    def learn(self, x: np.ndarray) -> State: ...

    @abstractmethod
    def apply(self, x: np.ndarray, state: State) -> np.ndarray | Basis:
        """On the fitted rows, and on new ones."""

    @abstractmethod
    def slopes(self, x: np.ndarray, beside: np.ndarray, state: State) -> np.ndarray:
        """(rows, columns), on the side of x where `beside` lies. NaN at a jump."""

    @property
    def sums_to_one(self) -> bool:
        """Whether the columns sum to one, so that one of them is aliased with an intercept."""
        return False

    def _require_size(self, n_rows: int, beyond_knots: int) -> None:
        """Refuses a basis that is too large, before any of it is built."""
        df, knots = self.options.get("df") or 0, self.options.get("knots")
        n_knots = 0 if knots is None else np.size(knots)
        if max(beyond_knots, df, n_knots) > limits.MAX_BASIS_SIZE:
            raise ValueError(f"the limit on degree, df and knots is {limits.MAX_BASIS_SIZE}")
        if n_rows * (width := max(df, n_knots + beyond_knots)) > limits.MAX_MATRIX_CELLS:
            raise ValueError(
                f"it would have {n_rows:,} rows and {width:g} columns, and the limit is "
                f"{limits.MAX_MATRIX_CELLS:,} cells"
            )

    def _by_formulaic(self, x: np.ndarray, state: State, **options: Any) -> Any:
        """formulaic's transform of this name, which reads `state`, or fills it if it is empty."""
        from formulaic.transforms import TRANSFORMS  # slow to import

        return TRANSFORMS[self.name](x, **self.options | options, _state=state)
