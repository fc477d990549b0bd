"""One model by each method."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import METHODS
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.quantities import quantities
from jaxglmm.optimise.driver import estimate
from jaxglmm.optimise.options import PAPERS, Options
from jaxglmm.progress import progress_bar
from jaxglmm.results.derivative_check import naming_wrong_derivatives
from jaxglmm.results.names import choose
from jaxglmm.tiers import jax_settings


def compare_methods(design: Design, base: Options, methods: str | Iterable[str] | None) -> pd.DataFrame:
    quick = [name for name, entry in METHODS.items() if not entry.kind.is_sampled]
    names = quick if methods is None else [methods] if isinstance(methods, str) else methods
    runs = {name: replace(base, method=name, standard_errors=False) for name in names}
    notes, records = [], []
    with jax_settings(), naming_wrong_derivatives(design):
        problem = replace(base, method=PAPERS, variance_correction="auto").problem(design)
        for name, entry in METHODS.items() if methods is None and not problem.is_exact else ():
            if name in runs and (reason := entry.why_not(problem)):
                del runs[name]
                notes.append(f"{name} does not apply: {reason}.")
        chosen = choose(design, quantities(design, problem.coordinates.origin))
        with progress_bar("Methods", total=len(runs)) as bar:
            for options in runs.values():
                records.append(_attempt(problem, options, chosen))
                bar.update()
    index = pd.Index(runs, name="method")
    estimates = pd.DataFrame([values for values, _ in records], index, list(chosen), dtype=float)
    columns = ["loglik", "loglik_method", "converged", "note"]
    endings = pd.DataFrame([ending for _, ending in records], index, columns)
    table = pd.concat([estimates, endings], axis=1)
    table.attrs["notes"] = notes
    return table


def _attempt(
    problem: Problem, options: Options, chosen: dict[str, int]
) -> tuple[dict[str, float], dict[str, Any]]:
    """One method's estimates and how it ended."""
    try:
        needs_factor = options.needs_factor and not problem.is_exact
        if needs_factor and (not problem.has_factor or any(problem.are_thin)):
            problem = options.problem(problem.design)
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
