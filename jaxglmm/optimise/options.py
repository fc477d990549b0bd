"""The options of a fit, checked."""

from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import METHODS

AUTO, PAPERS = "auto", "fully_exponential"


@dataclass(frozen=True)
class Options:
    """See `Model.fit`. The method is always a named one: a fit by "auto" keeps that of its estimates."""

    method: str = PAPERS
    reml: bool = False
    standard_errors: bool = True
    accelerate: bool = True
    max_iterations: int | None = None
    tolerance: float | None = None
    variance_correction: str = "auto"
    seed: int = 0
    memory_limit: float | None = None

    def __post_init__(self) -> None:
        require_method(self.method, ())
        _require_choice("variance_correction", self.variance_correction, ("auto", "exact", "draws"))
        for name in ("reml", "standard_errors", "accelerate"):
            _require_choice(name, getattr(self, name), (True, False))
        for name, kind in (("max_iterations", Integral), ("tolerance", Real), ("memory_limit", Real)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, kind) and float(value) > 0):
                raise InputError(
                    f"{name} must be a positive {'whole ' * (kind is Integral)}number, not {value!r}."
                )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0 up, not {self.seed!r}.")

    @property
    def iteration_limit(self) -> int:
        return self.max_iterations or (
            tolerances.ITERATIONS if self.accelerate else tolerances.PLAIN_EM_ITERATIONS
        )

    def tolerance_for(self, n_rows: int, per_root_row: float = tolerances.ROOT) -> float:
        """Of the root. A sampled method reads `tolerance` as its Monte Carlo error instead."""
        given = None if METHODS[self.method].kind.is_sampled else self.tolerance
        return float(given or per_root_row * n_rows**0.5)


def require_method(name: Any, others: tuple[str, ...] = (AUTO,)) -> None:
    _require_choice("method", name, (*others, *METHODS))


def _require_choice(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        close = get_close_matches(str(value).lower(), list(map(str, choices)), n=1)
        hint = f" Did you mean {close[0]!r}?" if close and isinstance(choices[0], str) else ""
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")
