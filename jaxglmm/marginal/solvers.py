"""A model's solvers: one for the final results, and perhaps a cheap one for the early steps."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.linalg import costs
from jaxglmm.linalg.direct.analysis import direct_system
from jaxglmm.linalg.direct.ordering import Ordering
from jaxglmm.linalg.iterative.analysis import is_worth_iterating, iterative_system
from jaxglmm.linalg.iterative.probes import FEWEST_PROBES, Neighbourhood
from jaxglmm.linalg.system import System
from jaxglmm.marginal.memory import needed_gb, require_memory
from jaxglmm.tiers import to_device

AUTO, DIRECT, ITERATIVE = SOLVERS = "auto", "direct", "iterative"


class Noise(NamedTuple):
    """The iterative solver's probes, and the standard deviation of what they add to each result."""

    probes: int
    solver_error: float  # in standard errors, of the worst function of the estimates
    loglik_error: float
    effect_se_error: float  # relative, of a typical effect's standard error

    @staticmethod
    def among(details: Mapping[str, Any]) -> "Noise | None":
        return Noise(*(details[name] for name in Noise._fields)) if "probes" in details else None


class Request(NamedTuple):
    solver: str = DIRECT
    seed: int = 0
    needs_factor: str = ""  # what can only use the direct solver, if anything
    noise: Noise | None = None  # an earlier fit's, whose probes are to be used again
    may_be_thin: bool = True  # false for a method that needs square roots of G


class Solvers:
    """Chooses between the direct and the iterative solver, and builds each when it is first used."""

    def __init__(self, design: Design, ordering: Ordering, request: Request, limit_gb: float) -> None:
        self.ordering, self.request = ordering, request
        can_iterate = request.solver != DIRECT and is_worth_iterating(ordering)
        if can_iterate and request.solver == ITERATIVE:
            require_iterative(design, request)
        can_iterate = can_iterate and (request.solver == ITERATIVE or not _singular_groups(design))
        self.may_factorise = not can_iterate or request.solver == AUTO
        if can_iterate and not request.needs_factor:
            self.may_factorise = self.may_factorise and needed_gb(design, ordering) <= limit_gb
            self.is_direct = self.may_factorise and costs.can_afford_factor(ordering)
        else:
            self.is_direct = True
        self.has_lead = can_iterate and (not self.is_direct or costs.is_worth_leading(ordering))
        used = ordering if self.is_direct else ordering.incomplete
        require_memory(design, used, limit_gb, request.needs_factor)

    @cached_property
    def direct(self) -> System:
        return to_device(direct_system(self.ordering))

    @cached_property
    def lead(self) -> System:
        """The iterative solver with few probes, for the early steps."""
        return self._with_probes(self.lead_probes, 0)

    @cached_property
    def lead_probes(self) -> int:
        if self.is_direct:
            return FEWEST_PROBES
        return min(costs.free_probes(self.ordering), max(self.most_probes, 1))

    @property
    def most_probes(self) -> int:
        """One probe for each effect that needs any, which leaves no random error."""
        return len(self._iterative[1].effects)

    @property
    def final(self) -> System:
        """The solver for the final results. It may get more probes once their error is measured."""
        if self.is_direct:
            return self.direct
        return self.probed(self.request.noise.probes) if self.request.noise else self.lead

    def probed(self, count: int, replicate: int = 0) -> System:
        is_lead = (count, replicate) == (self.lead_probes, 0)
        return self.lead if is_lead else self._with_probes(count, replicate)

    def _with_probes(self, count: int, replicate: int) -> System:
        system, neighbourhood = self._iterative
        return system.with_probes(to_device(neighbourhood.probes(count, self.request.seed, replicate)))

    @cached_property
    def _iterative(self) -> tuple[System, Neighbourhood]:
        system, neighbourhood = iterative_system(self.ordering, self.request.seed)
        return to_device(system), neighbourhood


def require_iterative(design: Design, request: Request) -> None:
    if request.needs_factor:
        raise InputError(
            f"{request.needs_factor} needs the direct solver, so it cannot be used with solver='iterative'. "
            "Use solver='auto'."
        )
    if names := _singular_groups(design):
        raise InputError(
            f"solver='iterative' needs the inverse of level_covariance[{names[0]!r}], which is singular or "
            "nearly so. Use solver='auto', or add a little to its diagonal."
        )


def _singular_groups(design: Design) -> list[str]:
    return [group.name for group in design.groups if group.prior.is_singular]
