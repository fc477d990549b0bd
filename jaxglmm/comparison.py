"""Fits side by side: of several models, or of one model by several methods."""

from collections.abc import Iterable

import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.fitted import Fit, record_of
from jaxglmm.model import Model, contents_of
from jaxglmm.results import inference


def compare(*fits: Fit) -> pd.DataFrame:
    """AIC, BIC and likelihood-ratio tests of fits to the same rows.

    Models are numbered from 1 as given, and sorted by their number of parameters. Each is tested against
    the one above it, unless that is plainly not nested in it. All use one maximised likelihood: the fits'
    own if they agree on laplace, ep or quadrature, and otherwise laplace's, or a closer one's if
    the default chose such for some. Other fits, and REML fits, are refitted, with a warning.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare takes two or more fits, as in compare(small, large).")
    return inference.compare(*map(record_of, fits))


def compare_methods(model: Model | Fit, methods: str | Iterable[str] | None = None) -> pd.DataFrame:
    """Fit a model, or a fit's model, by each of `methods`; by default, by all that apply but monte_carlo.

    The table has a row for each method: its estimates, then `loglik`, which `likelihood` that is,
    `converged` and a `note`. A method that fails has no estimates, and the reason in its note.
    """
    design, options, _ = contents_of(model, "compare_methods")
    return inference.compare_methods(design, options, methods)
