"""One replicate, wherever it runs: new data, a warm-started refit, and its statistics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.marginal.quantities import Quantity, quantities
from jaxglmm.marginal.warm_start import off_boundary
from jaxglmm.optimise.driver import estimate
from jaxglmm.results.determined import at_its_limit
from jaxglmm.results.names import choose, label_of
from jaxglmm.results.record import Record
from jaxglmm.results.resampling.schemes import Deletion, Scheme
from jaxglmm.runtime.devices import chosen_device_name, find_device
from jaxglmm.tiers import force_tier, jax_settings

Statistic = Callable[[Record], Any]


class Replicate(NamedTuple):
    number: int
    values: list[float]  # empty if it failed
    failure: str = ""


@dataclass(frozen=True)
class Job:
    """All that a worker needs to run any replicate."""

    fit: Record
    scheme: Scheme
    statistic: Statistic | None
    names: tuple[str, ...]  # of the statistic's values
    device: str | None = field(default_factory=chosen_device_name)  # JAX keeps that choice by thread


class _Refit(Record):
    """An estimate on its way to infinity reads as infinite here, not as wherever the iterations stopped."""

    @cached_property
    def quantities(self) -> list[Quantity]:
        found = quantities(self.design, self.solution.estimates)
        return [at_its_limit(quantity, self.solution.limits) for quantity in found]


class Worker:
    """Holds the job's one Problem. Nothing in it changes, so threads can share it."""

    def __init__(self, job: Job) -> None:
        self.job, self.options = job, replace(job.fit.options, standard_errors=False)
        try:
            self.device = find_device(job.device)
        except InputError:  # a cluster's workers need not have the devices of its client
            self.device = find_device(None)
        with jax_settings(), jax.default_device(self.device):
            design, solution = job.scheme.template(job.fit), job.fit.solution
            self.problem = self.options.problem(design, solution.estimates, solution.details)
            self.start = off_boundary(self.problem, self.problem.coordinates.start)

    def run(self, number: int) -> Replicate:
        # One tier for all, so that no digit depends on which replicates a process has run before.
        with jax.default_device(self.device), force_tier("xla"):
            return self.refit_and_measure(number)

    def refit_and_measure(self, number: int) -> Replicate:
        job = self.job
        try:
            with jax_settings():
                problem = self.problem.with_outcomes(job.scheme.design(job.fit, number))
                solution = estimate(problem, self.options, start=self.start)
        except (InputError, np.linalg.LinAlgError) as error:
            return Replicate(number, [], str(error))
        if not solution.converged:
            return Replicate(number, [], solution.failure)
        if isinstance(job.scheme, Deletion) and set(solution.cautions) - set(job.fit.solution.cautions):
            # A parameter whose rows were deleted stays at its start, and would look precisely estimated.
            return Replicate(number, [], solution.cautions[0])
        try:
            values = measure(_Refit(problem.design, job.fit.encoder, self.options, solution), job.statistic)
        except Exception as error:  # a user's statistic may raise anything
            return Replicate(number, [], f"the statistic raised {error!r}")
        if values.keys() != set(job.names):
            return Replicate(number, [], "the statistic has other labels than it has for the fit itself")
        return Replicate(number, [values[name] for name in job.names])


def measure(fit: Record, statistic: Statistic | None) -> dict[str, float]:
    """The statistic's values by name; by default, the parameters that `confint` lists."""
    if statistic is None:
        places = choose(fit.design, fit.quantities)
        return {name: fit.quantities[index].value for name, index in places.items()}
    result = statistic(fit)
    try:
        if isinstance(result, Mapping | pd.Series):
            pairs = list(result.items())
        else:
            pairs = [("statistic", result)] if np.ndim(result) == 0 else list(enumerate(np.asarray(result)))
        values = {label_of(key): float(value) for key, value in pairs}
    except (TypeError, ValueError):
        values = {}
    if not values or len(values) != len(pairs):
        raise InputError(
            "A statistic must return a number, a vector, or a dict or Series of numbers with unique labels, "
            f"but it returned a {type(result).__name__} that is none of these."
        )
    return values
