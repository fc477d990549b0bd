"""What inference needs of a fit, and the refit that gives it a maximised likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxglmm.estimation.driver import estimate
from jaxglmm.estimation.problem import Problem
from jaxglmm.exceptions import InputError

if TYPE_CHECKING:
    from jaxglmm.results.fit import Fit

MAXIMISING = ("laplace", "ep", "quadrature")
_NUDGE = 0.1  # structures' parameters are of order one


def require_converged(fit: Fit, purpose: str, subject: str = "The fit") -> None:
    if not fit.converged:
        raise InputError(f"{subject} did not converge, so it cannot give {purpose}: {fit._solution.failure}.")


def require_standard_errors(fit: Fit, purpose: str) -> None:
    require_converged(fit, purpose)
    if np.isnan(fit._solution.covariance).any():
        remedy = "Simplify the model" if fit._options.standard_errors else "Fit it with standard_errors=True"
        raise InputError(f"The fit has no standard errors, so it cannot give {purpose}. {remedy}.")


def off_boundary(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """A warm start near theta. A singular matrix is a root of any score, so a refit might never leave one."""
    matrices = problem.layout.mask(*(part for part in problem.layout.groups if part.stop - part.start > 1))
    nudged = np.where(matrices & (np.abs(theta) < 0.1 * _NUDGE), np.copysign(_NUDGE, theta), theta)
    return nudged if all(matrix.is_valid for matrix in problem.matrices(nudged)) else theta


def maximised(fit: Fit, method: str, subject: str = "The fit") -> tuple[Fit, list[str]]:
    """The fit at the maximum of this method's likelihood, and a note if that took a refit."""
    if not fit.reml and (fit.loglik_method == "exact" or fit.method == method):
        return fit, []
    options = replace(fit._options, method=method, reml=False, standard_errors=False)
    with jax.enable_x64(True):
        problem = Problem(fit._design, False, options.memory_limit, fit._solution.estimates)
        solution = estimate(problem, options, start=off_boundary(problem, problem.coordinates.start))
    refit = type(fit)(fit._design, fit._encoder, options, solution)
    refit._problem = problem
    before, after = ("REML", "maximum likelihood") if fit.reml else (fit.method, method)
    require_converged(refit, "a maximised likelihood", f"{subject}, refitted by {after},")
    return refit, [f"{subject} was refitted by {after} in place of {before}."]
