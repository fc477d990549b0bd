"""Model and fit: from responses to a design, through estimation, to a Fit."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import pandas as pd

from jaxglmm.covariance.base import Structure
from jaxglmm.design import Encoder, Errors, Response, build_design, inputs_of
from jaxglmm.design.across_processes import build_across_processes
from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import ApproximationWarning, ConvergenceWarning, InputError, warn
from jaxglmm.families.base import Family
from jaxglmm.fitted import Fit, record_of
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.problem import Start
from jaxglmm.marginal.splitting import split_problem
from jaxglmm.marginal.warm_start import borrow
from jaxglmm.messages import suggestion
from jaxglmm.optimise.automatic import estimate_automatically
from jaxglmm.optimise.driver import estimate
from jaxglmm.optimise.options import AUTO, PAPERS, Options, require_method
from jaxglmm.optimise.solution import Iteration, Solution
from jaxglmm.progress import progress_bar
from jaxglmm.results import prediction
from jaxglmm.results.derivative_check import naming_wrong_derivatives, warn_of_wrong_derivatives
from jaxglmm.results.record import Record
from jaxglmm.results.starting import assumed, start_from
from jaxglmm.runtime.devices import find_mesh, spans_processes
from jaxglmm.runtime.processes import gather, naming_lost_processes, together
from jaxglmm.storage.checkpoint import Checkpoint

_FROM_R = {
    "nAGQ": "method='quadrature', which chooses its own nodes, or method='laplace' for nAGQ=1",
    "control": "max_iterations= and tolerance=",
    "ziformula": "a zero-inflated family with params={'zero': '~ x'}",
    "dispformula": "params=, such as params={'sigma': '~ x'}",
}


class Model:
    """One or more responses, by name, whose random effects may be linked.

    `covariance` gives a group a structure other than the unstructured one. `level_covariance` gives
    a known covariance among a group's levels, such as a pedigree's, as a labelled square table.
    """

    def __init__(
        self,
        responses: Mapping[str, Response],
        *,
        covariance: Mapping[str, str | Structure] | None = None,
        level_covariance: Mapping[str, Any] | None = None,
    ) -> None:
        self._given = (
            dict(responses) if isinstance(responses, Mapping) else responses,
            covariance,
            level_covariance,
        )
        # A process may hold only a part of the table, which `fit` will tell.
        self._built = None if jax.distributed.is_initialized() else build_design(*self._given)

    @property
    def _design(self) -> Design:
        return self._whole()[0]

    def _whole(self) -> tuple[Design, Encoder]:
        self._built = self._built or build_design(*self._given)
        return self._built

    def fit(
        self,
        method: str = AUTO,
        *,
        reml: bool = False,
        standard_errors: bool = True,
        start: Fit | Mapping[str, Any] | None = None,
        accelerate: bool = True,
        max_iterations: int | None = None,
        tolerance: float | None = None,
        variance_correction: str = "auto",
        solver: str = AUTO,
        seed: int = 0,
        device: Any = None,
        memory_limit: float | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Estimate the parameters.

        method: "auto" runs "fully_exponential", measures its error, and goes on to a closer method if that
            matters. The others are "first_order", "corrected_mean", "laplace", "ep", "quadrature" and
            "monte_carlo". With `accelerate` or `variance_correction` set, "auto" is "fully_exponential".
        reml: restricted maximum likelihood, if every response is normal.
        start: an earlier fit, whose estimates are the start wherever the two models agree; or a dict of
            values by the names that `confint` lists, such as {"x": 0.5, "g: sd(Intercept)": 2}.
        accelerate: false runs plain EM.
        max_iterations: 200 by default, and 10,000 for plain EM.
        tolerance: how near the root of the score is near enough, in standard errors. The default is
            1e-6 times the square root of the number of rows. For "monte_carlo" it is the Monte Carlo
            error, by default 0.03.
        variance_correction: of fully_exponential. "exact", "draws" (from `seed`), or "auto" for exact
            while that is cheap.
        solver: "direct" factorises, at a cost that is cubic in the levels of crossed groups but the largest.
            "iterative" takes linear time and memory, and adds noise (from `seed`) of under 0.03 standard
            errors. "auto" picks by predicted cost, and ends with "direct" wherever that is affordable.
        device: a JAX device, or a name such as "gpu" or "gpu:1". A list of them, or a Mesh, splits the rows
            among them. If they are of several processes, each gives only its own part of the table.
        memory_limit: in GB. A model that would need more is refused. The default is three quarters
            of the device's memory.
        progress: false hides the bar that a long fit shows in a terminal or a notebook.
        checkpoint: a file for the latest estimates. If it exists, the fit goes on from those.
        """
        place, mesh = find_mesh(device)
        is_shared = spans_processes(mesh)
        with jax.enable_x64(True), jax.default_device(place), naming_lost_processes(is_shared):
            with together(is_shared):
                require_method(method)
                options = Options(
                    PAPERS if method == AUTO else method, reml, standard_errors, accelerate, max_iterations,
                    tolerance, variance_correction, seed, memory_limit, solver,
                )  # fmt: skip
                if is_shared:
                    _require_same_everywhere(
                        method, replace(options, memory_limit=None), start is None, checkpoint is None
                    )
                    design, pilot, encoder = build_across_processes(*self._given)
                else:
                    design, encoder = self._whole()
                    pilot = design
                file = (
                    None
                    if checkpoint is None or (is_shared and jax.process_index())
                    else Checkpoint(checkpoint, pilot)
                )
                resumed = file and file.read()
                resumed = gather(resumed)[0] if is_shared else resumed
                origin, is_close = _origin(pilot, options, start, resumed)
                with naming_wrong_derivatives(pilot):
                    problem = (
                        options.problem(design, origin)
                        if mesh is None
                        else split_problem(
                            design, pilot, mesh, reml, memory_limit, origin, options.request(design)
                        )
                    )
                theta = (
                    problem.coordinates.start
                    if origin
                    else None
                    if start is None
                    else start_from(problem, start)
                )
            with progress_bar("Fitting", progress) as bar, naming_wrong_derivatives(pilot):

                def watch(iteration: Iteration, estimates: Callable[[], Estimates] | None) -> None:
                    bar.set_postfix_str(
                        f"{iteration.stage}, {iteration.distance:.1e} s.e. to go", refresh=False
                    )
                    bar.update()
                    if file and estimates:
                        file.write(estimates(), iteration.stage)

                # Those two options belong to the paper's method, so whoever sets one has asked for it.
                if method == AUTO and accelerate and variance_correction == "auto":
                    options, solution = estimate_automatically(problem, options, theta, is_close, watch)
                else:
                    solution = estimate(problem, options, theta, is_close=is_close, watcher=watch)
        fitted = Record(design, encoder, options, solution)
        warn_of_wrong_derivatives(fitted)
        _warn_of_faults(fitted)
        return Fit(fitted)

    def simulate(self, values: Mapping[str, Any], n: int = 1, *, seed: Any = None) -> Any:
        """Outcomes as from `Fit.simulate`, at assumed `values` of all parameters, named as for `start`.

        The responses' own outcomes only set which rows there are.
        """
        return prediction.simulate(assumed(*self._whole(), values), n, seed=seed)


def fit(
    formula: str,
    data: Any,
    *,
    family: str | Family = "normal",
    link: Any = None,
    trials: str | int | None = None,
    offset: str | None = None,
    weights: str | None = None,
    columns: Mapping[str, str | float] | None = None,
    params: Mapping[str, str | float] | None = None,
    errors: Errors | None = None,
    covariance: Mapping[str, str | Structure] | None = None,
    level_covariance: Mapping[str, Any] | None = None,
    method: str = AUTO,
    reml: bool = False,
    **options: Any,
) -> Fit:
    """Fit a model of one response. The arguments are those of `Response`, `Model` and `Model.fit`."""
    _require_known(options)
    is_shared = spans_processes(find_mesh(options.get("device"))[1])
    with naming_lost_processes(is_shared), together(is_shared):
        response = Response(
            formula, data, family=family, link=link, trials=trials, offset=offset, weights=weights,
            columns=columns, params=params, errors=errors,
        )  # fmt: skip
    responses = {inputs_of(response).specification.outcome.text.strip("`"): response}
    return Model(responses, covariance=covariance, level_covariance=level_covariance).fit(
        method, reml=reml, **options
    )


def _origin(
    design: Design, options: Options, start: Any, resumed: tuple[Estimates, str] | None
) -> tuple[Start, bool]:
    """The estimates of a checkpoint or of an earlier fit, and whether they are close."""
    if not isinstance(start, Fit | Mapping | pd.Series | None):
        raise InputError(f"start= takes an earlier fit or a dict of values, not a {type(start).__name__}.")
    if resumed:
        return resumed[0], resumed[1] == options.method
    if not isinstance(start, Fit):
        return None, False
    earlier = record_of(start)
    return partial(
        borrow, design, earlier.design, earlier.solution.estimates
    ), earlier.options.method == options.method


def _require_same_everywhere(*choices: Any) -> None:
    if any(others != choices for others in gather(choices)):
        raise InputError(
            "The processes were given different options. Each needs the same call, but for its data."
        )


def contents_of(model: Model | Fit, caller: str) -> tuple[Design, Options, Solution | None]:
    """What a function that takes either needs: a fit's options and solution, or else the defaults."""
    if isinstance(model, Fit):
        record = record_of(model)
        return record.design, record.options, record.solution
    if isinstance(model, Model):
        return model._design, Options(), None
    raise InputError(f"{caller} takes a Model or a Fit, not a {type(model).__name__}.")


def _require_known(options: Mapping[str, Any]) -> None:
    known = [name for function in (fit, Model.fit) for name in function.__kwdefaults__ or ()]
    for name in options:
        if name not in known:
            hint = f"Use {_FROM_R[name]}." if name in _FROM_R else suggestion(name, known)
            raise TypeError(f"fit() has no argument {name!r}. {hint}")


def _warn_of_faults(fitted: Record) -> None:
    solution = fitted.solution
    if solution.failure:
        warn(f"{solution.notes[0]} {solution.advice}".strip(), ConvergenceWarning)
    elif solution.advice:
        warn(solution.advice, ApproximationWarning)
    for caution in solution.cautions:
        warn(caution, ConvergenceWarning)
