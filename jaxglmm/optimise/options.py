"""The options of a fit, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from jaxglmm import tolerances
from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import METHODS
from jaxglmm.marginal.problem import Problem, Start
from jaxglmm.marginal.smoothing import from_details
from jaxglmm.marginal.solvers import ITERATIVE, SOLVERS, Noise, Request
from jaxglmm.messages import nearest

_ITERATIONS = 200
_PLAIN_EM_ITERATIONS = 10_000  # its convergence is linear, and often slow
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
    solver: str = AUTO

    def __post_init__(self) -> None:
        require_method(self.method, ())
        _require_choice("variance_correction", self.variance_correction, ("auto", "exact", "draws"))
        _require_choice("solver", self.solver, SOLVERS)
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
        return self.max_iterations or (_ITERATIONS if self.accelerate else _PLAIN_EM_ITERATIONS)

    @property
    def needs_factor(self) -> str:
        """The option that only the direct solver serves, if there is one."""
        if METHODS[self.method].kind.needs_factor:
            return f"method={self.method!r}"
        return "variance_correction='exact'" * (self.method == PAPERS and self.variance_correction == "exact")

    def request(self, design: Design) -> Request:
        is_normal = design.is_normal
        may_be_thin = is_normal or not METHODS[self.method].kind.is_sampled
        return Request(self.solver, self.seed, "" if is_normal else self.needs_factor, None, may_be_thin)

    def problem(
        self, design: Design, start: Start = None, details: Mapping[str, Any] | None = None
    ) -> Problem:
        """With an earlier fit's `details`, it ends with that fit's solver, probes and smoothing."""
        request = self.request(design)
        if details is not None and details.get("solver") == ITERATIVE:
            request = request._replace(solver=ITERATIVE, noise=Noise.among(details))
        elif details is not None and self.solver == AUTO:
            request = request._replace(needs_factor="This fit, which ended with a factorisation,")
        problem = Problem.of(design, self.reml, self.memory_limit, start, request)
        smoothings = from_details(design, details or {})
        return problem.smoothed(smoothings) if any(smoothings) else problem

    def tolerance_for(self, n_rows: int, per_root_row: float = tolerances.ROOT) -> float:
        """Of the root. A sampled method reads `tolerance` as its Monte Carlo error instead."""
        given = None if METHODS[self.method].kind.is_sampled else self.tolerance
        return min(float(given or per_root_row * n_rows**0.5), 1e100)  # its square must be finite


def require_method(name: Any, others: tuple[str, ...] = (AUTO,)) -> None:
    _require_choice("method", name, (*others, *METHODS))


def _require_choice(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        close = nearest(value, choices)
        hint = f" Did you mean {close!r}?" if close and isinstance(choices[0], str) else ""
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")
