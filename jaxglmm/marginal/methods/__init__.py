"""The methods by name, and the cheaper ones that lead up to each."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxglmm.marginal.method import Method
from jaxglmm.marginal.methods.ep import Propagation, why_not_ep
from jaxglmm.marginal.methods.expansions import CorrectedMean, FirstOrder, LaplaceLikelihood
from jaxglmm.marginal.methods.fully_exponential import FullyExponential, Tiled
from jaxglmm.marginal.methods.monte_carlo import MonteCarlo
from jaxglmm.marginal.methods.quadrature import Quadrature, why_not_quadrature
from jaxglmm.marginal.problem import Problem, why_no_factor


class Choices(Protocol):
    """The options of a fit that its methods read."""

    @property
    def method(self) -> str: ...
    @property
    def accelerate(self) -> bool: ...
    @property
    def variance_correction(self) -> str: ...
    @property
    def seed(self) -> int: ...
    @property
    def tolerance(self) -> float | None: ...
    @property
    def standard_errors(self) -> bool: ...


class Entry(NamedTuple):
    kind: type[Method]
    stages: Callable[[Problem, Choices], list[Method]]
    why_not: Callable[[Problem], str | None] = lambda problem: None


def stages(problem: Problem, choices: Choices) -> list[Method]:
    """The methods to run in turn, from cheap to full corrections (Section 4).

    Plain EM follows the paper. Accelerated fits come through laplace, which costs what first_order
    does, lies nearer the goal, and has a log-likelihood to guard its long first steps.
    """
    if problem.is_exact:
        return [LaplaceLikelihood()]
    found = METHODS[choices.method].stages(problem, choices)
    # Laplace's likelihood would lead a distribution of effects to the normal, which is hard to leave.
    return found[-1:] if problem.design.distributed_groups and found[-1].has_likelihood() else found


def _corrected_mean(problem: Problem, choices: Choices) -> list[Method]:
    return [LaplaceLikelihood() if choices.accelerate else FirstOrder(), CorrectedMean()]


def _fully_exponential(problem: Problem, choices: Choices) -> list[Method]:
    full = FullyExponential.of(problem, choices.variance_correction, choices.seed)
    if choices.accelerate and not isinstance(full, Tiled):
        return [LaplaceLikelihood(), full]  # draws cost too little to be worth a stage before them
    return [*_corrected_mean(problem, choices), full]


def _quadrature(problem: Problem, choices: Choices) -> list[Method]:
    return [LaplaceLikelihood(), Quadrature.of(problem)]


def _monte_carlo(problem: Problem, choices: Choices) -> list[Method]:
    exact = MonteCarlo.of(problem, choices.seed, choices.tolerance, choices.standard_errors)
    return [LaplaceLikelihood(), exact]


METHODS = {
    entry.kind.name: entry
    for entry in (
        Entry(FirstOrder, lambda *_: [FirstOrder()]),
        Entry(CorrectedMean, _corrected_mean),
        Entry(FullyExponential, _fully_exponential),
        Entry(LaplaceLikelihood, lambda *_: [LaplaceLikelihood()]),
        Entry(Propagation, lambda problem, _: [LaplaceLikelihood(), Propagation.of(problem)], why_not_ep),
        Entry(Quadrature, _quadrature, why_not_quadrature),
        Entry(MonteCarlo, _monte_carlo, why_no_factor),
    )
}
