"""Several models of the same data: information criteria and likelihood-ratio tests."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError, warn
from jaxglmm.families.base import Family
from jaxglmm.marginal.methods.ep import Propagation
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.marginal.methods.quadrature import Quadrature, evaluations
from jaxglmm.results import estimates
from jaxglmm.results.inference.distributions import chi_square_p_value
from jaxglmm.results.inference.nesting import Aligned, align, is_nested, tests_a_boundary
from jaxglmm.results.inference.refitting import MAXIMISING, maximised, require_converged
from jaxglmm.results.record import Record

# A larger model may fall short of a nested one by this much log-likelihood, plus so many Monte Carlo errors.
_ROUNDING, _CHANCE = 1e-3, 3.0
_COLUMNS = ["n_params", "loglik", "aic", "bic", "statistic", "df", "p_value", "loglik_method", "note"]


def compare(given: dict[Any, Record], reml: bool) -> pd.DataFrame:
    fits, rows = tuple(given.values()), {}
    for name, fit in given.items():
        rows[name] = align(fit, fits[0], f"Model {name!r}")
        require_converged(fit, "a likelihood to compare", f"Model {name!r}")
    method, models, notes = _common_method(fits), {}, []
    for name, fit in given.items():
        if reml:
            _require_same_restriction(fit, rows[name], next(iter(rows.values())), f"Model {name!r}")
        models[name], refits = (fit, []) if reml else maximised(fit, method, f"Model {name!r}")
        notes += refits
    if notes:
        warn(f"{' '.join(notes)} A comparison needs one maximised likelihood.", UserWarning)

    order = sorted(models, key=lambda number: estimates.n_params(models[number]))
    tests = {b: _test(models[a], rows[a], models[b], rows[b], a) for a, b in pairwise(order)}
    records = [
        {
            "n_params": estimates.n_params(fit),
            "loglik": fit.solution.loglik,
            "aic": estimates.aic(fit),
            "bic": estimates.bic(fit),
            "loglik_method": "reml" if reml else fit.solution.loglik_method,
            "note": "",
            "family": ", ".join(_family_name(aligned.response.family) for aligned in rows[number]),
            **tests.get(number, {}),
        }
        for number, fit in models.items()
    ]
    columns = [*_COLUMNS, "delta_aic", "family"]
    table = pd.DataFrame(records, pd.Index(models, name="model"), columns).loc[order]
    table["delta_aic"] = table.aic - table.aic.min()
    table.attrs["notes"] = notes
    return table


def _family_name(family: Family) -> str:
    return f"{family.name} ({family.link})" if family.link else family.name


def _require_same_restriction(fit: Record, rows: list[Aligned], first: list[Aligned], subject: str) -> None:
    """The restricted likelihood changes even with the coding of X."""
    if not fit.options.reml:
        raise InputError(f"{subject} was not fitted by REML. Fit it with reml=True, or compare without.")
    for ours, theirs in zip(rows, first, strict=True):
        X, other = ours.response.predictors.X, theirs.response.predictors.X
        if sorted(X.names) != sorted(other.names) or not np.allclose(
            X.dense()[ours.order][:, np.argsort(X.names)],
            other.dense()[theirs.order][:, np.argsort(other.names)],
            atol=0,
        ):
            raise InputError(
                f"{subject} has other fixed effects than the first, or codes them otherwise, so their "
                "restricted likelihoods do not compare. Leave out reml=True, to compare by maximum "
                "likelihood."
            )


def _common_method(fits: tuple[Record, ...]) -> str:
    """The fits' method if they agree. Else laplace, or a closer one if "auto" chose such for some fit."""
    inexact = [fit for fit in fits if fit.solution.loglik_method != "exact"]
    methods = {fit.options.method for fit in inexact}
    if len(methods) == 1 and methods <= set(MAXIMISING):
        return methods.pop()
    if not any("choice" in fit.solution.details and fit.options.method in MAXIMISING for fit in inexact):
        return LaplaceLikelihood.name
    integrable = all(evaluations(fit.problem) <= tolerances.QUADRATURE_FITS for fit in inexact)
    return Quadrature.name if integrable else Propagation.name


def _test(
    small: Record, small_rows: list[Aligned], large: Record, large_rows: list[Aligned], number: Any
) -> dict[str, Any]:
    df = estimates.n_params(large) - estimates.n_params(small)
    gain = large.solution.loglik - small.solution.loglik
    if df == 0:
        return {"note": f"no test: as many parameters as model {number!r}"}
    if not is_nested(small, small_rows, large, large_rows):
        return {"note": f"no test: model {number!r} is not nested in it"}
    error = np.hypot(small.solution.loglik_error, large.solution.loglik_error)
    if gain < -_ROUNDING - _CHANCE * error:
        return {
            "note": f"no test: it fits worse than model {number!r}, so it is not nested or not at its maximum"
        }
    notes = [f"the statistic has a Monte Carlo error of {2 * error:.2g}"] if error else []
    if tests_a_boundary(small, small_rows, large, large_rows):
        notes.append("tests a variance or dispersion on its boundary, so p is conservative")
    statistic = 2 * np.maximum(gain, 0.0)
    p_value = chi_square_p_value(statistic, df)
    return {"statistic": statistic, "df": df, "p_value": p_value, "note": "; ".join(notes)}
