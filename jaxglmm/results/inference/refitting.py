"""What inference needs of a fit, and the refit that gives it a maximised likelihood."""

from dataclasses import replace

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import METHODS
from jaxglmm.marginal.warm_start import off_boundary
from jaxglmm.optimise.driver import estimate
from jaxglmm.results.record import Record
from jaxglmm.tiers import jax_settings

MAXIMISING = [name for name, entry in METHODS.items() if entry.kind.has_likelihood()]


def require_converged(fit: Record, purpose: str, subject: str = "The fit") -> None:
    if not fit.solution.converged:
        raise InputError(f"{subject} did not converge, so it cannot give {purpose}: {fit.solution.failure}.")


def require_standard_errors(fit: Record, purpose: str) -> None:
    require_converged(fit, purpose)
    if np.isnan(fit.solution.root).any():
        remedy = "Simplify the model" if fit.options.standard_errors else "Fit it with standard_errors=True"
        raise InputError(f"The fit has no standard errors, so it cannot give {purpose}. {remedy}.")


def maximised(fit: Record, method: str, subject: str = "The fit") -> tuple[Record, list[str]]:
    """The fit at the maximum of this method's likelihood, and a note if that took a refit."""
    if not fit.options.reml and (fit.solution.loglik_method == "exact" or fit.options.method == method):
        return fit, []
    options = replace(fit.options, method=method, reml=False, standard_errors=False)
    with jax_settings():
        problem = options.problem(fit.design, fit.solution.estimates).searching_from(fit.solution.effects)
        solution = estimate(problem, options, start=off_boundary(problem, problem.coordinates.start))
    refit = Record(fit.design, fit.encoder, options, solution)
    before, after = ("REML", "maximum likelihood") if fit.options.reml else (fit.options.method, method)
    require_converged(refit, "a maximised likelihood", f"{subject}, refitted by {after},")
    return refit, [f"{subject} was refitted by {after} in place of {before}."]
