"""Several models of the same data: information criteria and likelihood-ratio tests."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError, warn
from jaxglmm.results.inference.nesting import Aligned, align, is_nested, tests_a_boundary
from jaxglmm.results.inference.refitting import MAXIMISING, maximised, require_converged

if TYPE_CHECKING:
    from jaxglmm.results.fit import Fit

_ROUNDING = 1e-3  # of a log-likelihood
_COLUMNS = ["n_params", "loglik", "aic", "bic", "statistic", "df", "p_value", "loglik_method", "note"]


def compare(*fits: Fit) -> pd.DataFrame:
    """AIC, BIC and likelihood-ratio tests of fits to the same rows.

    Models are numbered from 1 as given, and sorted by their number of parameters. Each is tested against
    the one above it, unless that is plainly not nested in it. All use one maximised likelihood: the fits'
    own if they agree on laplace, ep or quadrature, and otherwise laplace's. Other fits, and REML fits,
    are refitted, with a warning.
    """
    from jaxglmm.results.fit import Fit

    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare takes two or more fits, as in compare(small, large).")
    given, rows = dict(enumerate(fits, 1)), {}
    for number, fit in given.items():
        rows[number] = align(fit, fits[0], f"Model {number}")
        require_converged(fit, "a likelihood to compare", f"Model {number}")
    methods = {fit.method for fit in fits if fit.loglik_method != "exact"}
    method = methods.pop() if len(methods) == 1 and methods <= set(MAXIMISING) else "laplace"
    models, notes = {}, []
    for number, fit in given.items():
        models[number], refits = maximised(fit, method, f"Model {number}")
        notes += refits
    if notes:
        warn(f"{' '.join(notes)} A comparison needs one maximised likelihood.", UserWarning)

    order = sorted(models, key=lambda number: models[number].n_params)
    tests = {b: _test(models[a], rows[a], models[b], rows[b], a) for a, b in pairwise(order)}
    records = [
        {"n_params": fit.n_params, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic, "note": ""}
        | {"loglik_method": fit.loglik_method, **tests.get(number, {})}
        for number, fit in models.items()
    ]
    table = pd.DataFrame(records, pd.Index(models, name="model"), _COLUMNS).loc[order]
    table.attrs["notes"] = notes
    return table


def _test(
    small: Fit, small_rows: list[Aligned], large: Fit, large_rows: list[Aligned], number: int
) -> dict[str, Any]:
    from scipy import stats

    df, gain = large.n_params - small.n_params, large.loglik - small.loglik
    if df == 0:
        return {"note": f"no test: as many parameters as model {number}"}
    if not is_nested(small, small_rows, large, large_rows):
        return {"note": f"no test: model {number} is not nested in it"}
    if gain < -_ROUNDING:
        return {
            "note": f"no test: it fits worse than model {number}, so it is not nested or not at its maximum"
        }
    on_boundary = tests_a_boundary(small, small_rows, large, large_rows)
    statistic = 2 * np.maximum(gain, 0.0)
    return {
        "statistic": statistic,
        "df": df,
        "p_value": stats.chi2.sf(statistic, df),
        "note": "tests a variance or dispersion on its boundary, so p is conservative" if on_boundary else "",
    }
