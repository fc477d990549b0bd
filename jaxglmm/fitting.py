"""One call of `Model.fit`: from its options and start, through estimation, to a record."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from jaxglmm.design.across_processes import Built
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.problem import Start
from jaxglmm.marginal.splitting import split_problem
from jaxglmm.marginal.warm_start import borrow
from jaxglmm.optimise.automatic import estimate_automatically
from jaxglmm.optimise.driver import estimate
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.solution import Iteration
from jaxglmm.progress import progress_bar
from jaxglmm.results.derivative_check import naming_wrong_derivatives
from jaxglmm.results.record import Record
from jaxglmm.results.starting import hint_from, start_from
from jaxglmm.runtime.place import Place
from jaxglmm.storage.checkpoint import Checkpoint, data_sums


class Run:
    """The constructor holds every step that could fail in one process alone, so that all can stop."""

    def __init__(self, built: Built, options: Options, place: Place, start: Any, checkpoint: Any) -> None:
        if not isinstance(start, Record | Mapping | pd.Series | None):
            raise InputError(
                f"start= takes an earlier fit or a dict of values, not a {type(start).__name__}."
            )
        self.built, self.options = built, options
        design, pilot, _ = built
        self.checkpoint = None
        if checkpoint is not None:
            sums = place.total(data_sums(design))
            self.checkpoint = Checkpoint(checkpoint, pilot, sums) if place.is_first else None
        origin: Start = None
        method = None  # the one that gave the starting estimates
        if resumed := place.from_first(self.checkpoint and self.checkpoint.read()):
            origin, method = resumed
        elif isinstance(start, Record):
            origin = partial(borrow, pilot, start.design, start.solution.estimates)
            method = start.options.method
        elif start is not None:
            origin = hint_from(pilot, start)
        with naming_wrong_derivatives(pilot):
            if place.mesh is None:
                self.problem = options.problem(design, origin)
            else:
                request = options.request(design)
                self.problem = split_problem(
                    design, pilot, place.mesh, options.reml, options.memory_limit, origin, request
                )
        if isinstance(start, Record) and start.design is design and not resumed:
            self.problem = self.problem.searching_from(start.solution.effects)
        self.is_close = method == options.method
        self.theta = self.problem.coordinates.start if origin else None
        if not resumed and isinstance(start, Mapping | pd.Series):
            self.theta = start_from(self.problem, start)

    def finish(self, chooses_method: bool, progress: bool) -> Record:
        problem, options, (design, pilot, encoder) = self.problem, self.options, self.built
        with progress_bar("Fitting", progress) as bar, naming_wrong_derivatives(pilot):

            def watch(iteration: Iteration, estimates: Callable[[], Estimates] | None) -> None:
                bar.set_postfix_str(f"{iteration.stage}, {iteration.distance:.1e} s.e. to go", refresh=False)
                bar.update()
                if self.checkpoint and estimates:
                    self.checkpoint.write(estimates(), iteration.stage)

            if chooses_method:
                options, solution = estimate_automatically(problem, options, self.theta, self.is_close, watch)
            else:
                solution = estimate(problem, options, self.theta, is_close=self.is_close, watcher=watch)
        if self.checkpoint:  # the last iteration may belong to a run that found a lower maximum
            self.checkpoint.write(solution.estimates, options.method)
        return Record(design, encoder, options, solution)
