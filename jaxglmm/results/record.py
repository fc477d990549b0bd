"""The record of a fit. Every result is a function of it."""

from dataclasses import dataclass
from functools import cached_property

from jaxglmm.design import Encoder
from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.quantities import Covariance, Quantity, covariances, error_names, quantities
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.solution import Solution
from jaxglmm.tiers import jax_settings


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The four fields are all that is saved or pickled. The properties only remember what they derive."""

    design: Design
    encoder: Encoder
    options: Options
    solution: Solution

    @cached_property
    def quantities(self) -> list[Quantity]:
        return quantities(self.design, self.solution.estimates)

    @cached_property
    def covariances(self) -> list[Covariance]:
        return covariances(self.design, self.solution.estimates)

    @property
    def group_covariances(self) -> list[Covariance]:
        return self.covariances[: len(self.design.groups)]

    def error_covariances(self, response: ResponseArrays) -> list[Covariance]:
        """The R of each stratum, for a response that has `errors`."""
        by_owner = {found.owner: found for found in self.covariances[len(self.design.groups) :]}
        return [by_owner[name] for name in error_names(self.design, response)]

    @cached_property
    def problem(self) -> Problem:
        """The model on the device again, with these estimates as its start."""
        with jax_settings():
            problem = self.options.problem(self.design, self.solution.estimates, self.solution.details)
            return problem.searching_from(self.solution.effects)

    def __reduce__(self) -> tuple:
        return Record, (self.design, self.encoder, self.options, self.solution)
