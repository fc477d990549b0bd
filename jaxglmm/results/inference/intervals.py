"""Wald and profile intervals, and the profiles themselves."""

import numpy as np
import pandas as pd

from jaxglmm.exceptions import ConvergenceWarning, InputError, warn
from jaxglmm.marginal.quantities import Quantity, base_of, raised
from jaxglmm.progress import progress_bar
from jaxglmm.results.confidence import normal_critical_value
from jaxglmm.results.determined import is_held, is_open, limit_side, standard_error
from jaxglmm.results.inference.profiling import LOCAL_MAXIMUM, Profiler, Side
from jaxglmm.results.inference.ranges import symmetric_limits
from jaxglmm.results.inference.refitting import (
    MAXIMISING,
    maximised,
    require_converged,
    require_standard_errors,
)
from jaxglmm.results.names import Names, choose
from jaxglmm.results.record import Record
from jaxglmm.runtime.threads import blas_threads_for
from jaxglmm.tiers import jax_settings

_CURVE_GOAL, _CURVE_STRIDE = 3.0, 0.4  # in zeta
_INTERVAL_STRIDE = 0.7
_HELD = "held fixed"


def confint(
    fit: Record, level: float = 0.95, *, method: str = "wald", parameters: Names = None
) -> pd.DataFrame:
    """Confidence intervals: a row for each parameter, with `estimate`, `lower`, `upper` and a `note`.

    method: "wald" is symmetric on the log, logit or Fisher scale that the parameter's range asks for.
        An estimate on a boundary has no such interval, and gets NaN. "profile" inverts the
        likelihood-ratio test, and may end on a boundary; it refits as `profile` does.
    parameters: names from the table's index. By default all, but for variances and covariances.
    """
    critical = normal_critical_value(level)
    chosen, notes = choose(fit.design, fit.quantities, parameters), list[str]()
    if method == "wald":
        require_standard_errors(fit, "Wald intervals")
        rows = [_wald_row(fit, fit.quantities[index], critical) for index in chosen.values()]
    elif method == "profile":
        fit, sides, notes = _trace(fit, chosen, critical, _INTERVAL_STRIDE)
        rows = [_profile_row(fit.quantities[chosen[name]], both) for name, both in sides.items()]
    else:
        raise InputError(f"method must be 'wald' or 'profile', not {method!r}. See also fit.bootstrap().")
    table = pd.DataFrame(rows, pd.Index(chosen, name="parameter"), ["estimate", "lower", "upper", "note"])
    table.attrs["notes"] = notes
    return table


def profile(fit: Record, parameters: Names = None) -> pd.DataFrame:
    """Profile likelihoods, with the columns `parameter`, `value`, `loglik` and `zeta`.

    zeta is the signed root of the likelihood-ratio statistic; each curve runs until it passes 3 or the
    range ends. A profile needs a maximised likelihood, so a first_order, corrected_mean or
    fully_exponential fit is refitted by laplace, and a REML fit by maximum likelihood, with a warning.
    """
    chosen = choose(fit.design, fit.quantities, parameters)
    fit, sides, notes = _trace(fit, chosen, _CURVE_GOAL, _CURVE_STRIDE)
    rows = []
    for name, both in sides.items():
        points = {}
        for sign, side in zip((-1, 1), both, strict=False):
            for value, loglik in zip(side.values, side.logliks, strict=True):
                points[value] = loglik, sign * np.sqrt(2 * max(fit.solution.loglik - loglik, 0.0))
        rows += [(name, value, *points[value]) for value in sorted(points)]
    table = pd.DataFrame(rows, columns=["parameter", "value", "loglik", "zeta"])
    table.attrs["notes"] = notes
    return table


def _trace(
    fit: Record, chosen: dict[str, int], goal: float, stride: float
) -> tuple[Record, dict[str, list[Side]], list[str]]:
    """The maximised fit, each parameter's two sides (none if it is held), and what the user was told."""
    require_converged(fit, "a profile")
    fit, refits = maximised(fit, fit.options.method if fit.options.method in MAXIMISING else "laplace")
    notes = [f"{note} A profile needs a maximised likelihood." for note in refits]
    for note in notes:
        warn(note, UserWarning)
    sides = {}
    with (
        jax_settings(),
        blas_threads_for(fit.problem.ordering.n_dense),
        progress_bar("Profiling", total=len(chosen)) as bar,
    ):
        profiler = Profiler(fit, goal, stride)
        for name, index in chosen.items():
            sides[name] = [side for direction in (-1, 1) if (side := profiler.side(index, direction))]
            bar.update()
    for name, both in sides.items():
        for failure in dict.fromkeys(side.failure for side in both if side.failure):
            notes.append(f"For {name!r}, {failure}.")
            warn(notes[-1], ConvergenceWarning)
    return fit, sides, notes


def _wald_row(fit: Record, quantity: Quantity, critical: float) -> tuple[float, float, float, str]:
    if quantity.power_of:
        base = fit.quantities[base_of(quantity, fit.quantities)]
        _, lower, upper, note = _wald_row(fit, base, critical)
        if quantity.value == 0 and base.value != 0:
            note = f"too small for a float: see {base.name}"
        return quantity.value, float(raised(lower, quantity)), float(raised(upper, quantity)), note
    se = standard_error(quantity, fit.solution)
    if np.isfinite(se):
        return quantity.value, *symmetric_limits(quantity.value, critical * se, quantity.range), ""
    if is_held(quantity, fit.solution):
        return quantity.value, np.nan, np.nan, _HELD
    is_flat = is_open(quantity, fit.solution.flat) and not limit_side(quantity, fit.solution.limits)
    is_on_boundary = fit.solution.boundaries and not (is_flat and fit.solution.cautions)
    cause = "on a boundary" if is_on_boundary else "not determined by the data"
    return quantity.value, np.nan, np.nan, f"{cause}: use method='profile'"


def _profile_row(quantity: Quantity, sides: list[Side]) -> tuple[float, float, float, str]:
    if not sides:
        return quantity.value, np.nan, np.nan, _HELD
    if any(side.failure == LOCAL_MAXIMUM for side in sides):  # so the other limit is wrong too
        return quantity.value, np.nan, np.nan, LOCAL_MAXIMUM
    lower, upper = sides
    notes = [
        side.failure or f"{name} limit is the end of the range"
        for name, side in (("lower", lower), ("upper", upper))
        if side.failure or side.at_end
    ]
    return quantity.value, lower.limit, upper.limit, "; ".join(notes)
