"""One model by each method."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

from jaxglmm.estimation.driver import estimate
from jaxglmm.estimation.methods import METHODS
from jaxglmm.estimation.methods.quadrature import why_not_quadrature
from jaxglmm.estimation.options import Options
from jaxglmm.estimation.problem import Problem
from jaxglmm.exceptions import InputError
from jaxglmm.progress import progress_bar
from jaxglmm.results.inference.parameters import choose
from jaxglmm.results.quantities import quantities

if TYPE_CHECKING:
    from jaxglmm.model import Model
    from jaxglmm.results.fit import Fit


def compare_methods(model: Model | Fit, methods: str | Iterable[str] | None = None) -> pd.DataFrame:
    """Fit a model, or a fit's model, by each of `methods`; by default, by all that apply.

    The table has a row for each method: its estimates, then `loglik`, which `likelihood` that is,
    `converged` and a `note`. A method that fails has no estimates, and the reason in its note.
    """
    from jaxglmm.model import Model
    from jaxglmm.results.fit import Fit

    if not isinstance(model, Model | Fit):
        raise InputError(f"compare_methods takes a Model or a fit, not a {type(model).__name__}.")
    design, base = model._design, model._options if isinstance(model, Fit) else Options()
    names = METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    runs = {name: replace(base, method=name, standard_errors=False) for name in names}
    notes, records = [], []
    with jax.enable_x64(True):
        problem = Problem(design, base.reml, base.memory_limit)
        if methods is None and not problem.is_exact and (reason := why_not_quadrature(problem)):
            del runs["quadrature"]
            notes.append(f"quadrature does not apply: {reason}.")
        chosen = choose(design, quantities(design, problem.coordinates.origin))
        with progress_bar("Methods", total=len(runs)) as bar:
            for options in runs.values():
                records.append(_attempt(problem, options, chosen))
                bar.update()
    index = pd.Index(runs, name="method")
    estimates = pd.DataFrame([own for own, _ in records], index, list(chosen), dtype=float)
    verdicts = pd.DataFrame(
        [own for _, own in records], index, ["loglik", "loglik_method", "converged", "note"]
    )
    table = pd.concat([estimates, verdicts], axis=1)
    table.attrs["notes"] = notes
    return table


def _attempt(
    problem: Problem, options: Options, chosen: dict[str, int]
) -> tuple[dict[str, float], dict[str, Any]]:
    """One method's estimates and its verdict."""
    try:
        solution = estimate(problem, options)
    except InputError as error:
        return {}, {"converged": False, "note": f"Failed: {error}"}
    if not solution.converged:
        return {}, {"converged": False, "note": f"Failed: {solution.failure}."}
    found = quantities(problem.design, solution.estimates)
    return {name: found[index].value for name, index in chosen.items()}, {
        "loglik": solution.loglik,
        "loglik_method": solution.loglik_method,
        "converged": True,
        "note": " ".join([*solution.boundaries, solution.advice]).strip(),
    }
