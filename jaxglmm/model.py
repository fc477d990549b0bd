"""Model and fit: from responses to a design, through estimation, to a Fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax

from jaxglmm.covariance.base import Structure
from jaxglmm.design import Encoder, Errors, Response, build_design, inputs_of
from jaxglmm.design.across_processes import Built, build_across_processes
from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import ApproximationWarning, ConvergenceWarning, InputError, warn
from jaxglmm.families.base import Family
from jaxglmm.families.tracing import has_changed
from jaxglmm.fitted import Fit, record_of
from jaxglmm.fitting import Run
from jaxglmm.messages import require_keywords
from jaxglmm.optimise.options import AUTO, PAPERS, Options, require_method
from jaxglmm.optimise.solution import Solution
from jaxglmm.results import prediction
from jaxglmm.results.derivative_check import noting_wrong_derivatives
from jaxglmm.results.record import Record
from jaxglmm.results.starting import assumed
from jaxglmm.runtime.place import Place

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
    `effect_distribution` gives a group with one effect a level another distribution than the normal:
    "student_t", "skew_normal", "log_gamma", or a family of your own, whose density at eta = 0 it is.
    """

    def __init__(
        self,
        responses: Mapping[str, Response],
        *,
        covariance: Mapping[str, str | Structure] | None = None,
        level_covariance: Mapping[str, Any] | None = None,
        effect_distribution: Mapping[str, str | Family] | None = None,
    ) -> None:
        responses = dict(responses) if isinstance(responses, Mapping) else responses
        self._given = responses, covariance, level_covariance, effect_distribution
        # With several processes, only the devices given to `fit` tell whether this is the whole table.
        self._built = None if jax.distributed.is_initialized() else build_design(*self._given)

    @property
    def _design(self) -> Design:
        return self._whole()[0]

    def _whole(self) -> tuple[Design, Encoder]:
        if not self._built or any(map(has_changed, self._built[0].families)):
            self._built = build_design(*self._given)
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
        with Place(device) as place:
            with place.together():
                require_method(method)
                options = Options(
                    PAPERS if method == AUTO else method, reml, standard_errors, accelerate, max_iterations,
                    tolerance, variance_correction, seed, memory_limit, solver,
                )  # fmt: skip
                place.require_same(
                    method, replace(options, memory_limit=None), start is None, checkpoint is None
                )
                built = (
                    build_across_processes(*self._given) if place.is_shared else Built.whole(*self._whole())
                )
                origin = record_of(start) if isinstance(start, Fit) else start
                run = Run(built, options, place, origin, checkpoint)
            # Those two options belong to the paper's method, so whoever sets one has asked for it.
            fitted = run.finish(method == AUTO and accelerate and variance_correction == "auto", progress)
        fitted = noting_wrong_derivatives(fitted)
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
    effect_distribution: Mapping[str, str | Family] | None = None,
    method: str = AUTO,
    reml: bool = False,
    **options: Any,
) -> Fit:
    """Fit a model of one response. The arguments are those of `Response`, `Model` and `Model.fit`."""
    known = [name for function in (fit, Model.fit) for name in function.__kwdefaults__ or ()]
    require_keywords("fit", options, known, _FROM_R)
    with Place(options.get("device")) as place, place.together():
        response = Response(
            formula, data, family=family, link=link, trials=trials, offset=offset, weights=weights,
            columns=columns, params=params, errors=errors,
        )  # fmt: skip
    responses = {inputs_of(response).specification.outcome.text.strip("`"): response}
    model = Model(
        responses,
        covariance=covariance,
        level_covariance=level_covariance,
        effect_distribution=effect_distribution,
    )
    return model.fit(method, reml=reml, **options)


def contents_of(model: Model | Fit, caller: str) -> tuple[Design, Options, Solution | None]:
    """What a function that takes either needs: a fit's options and solution, or else the defaults."""
    if isinstance(model, Fit):
        record = record_of(model)
        return record.design, record.options, record.solution
    if isinstance(model, Model):
        return model._design, Options(), None
    raise InputError(f"{caller} takes a Model or a Fit, not a {type(model).__name__}.")


def _warn_of_faults(fitted: Record) -> None:
    solution = fitted.solution
    if solution.failure:
        warn(f"{solution.notes[0]} {solution.advice}".strip(), ConvergenceWarning)
    elif solution.advice:
        warn(solution.advice, ApproximationWarning)
    for caution in solution.cautions:
        warn(caution, ConvergenceWarning)
