"""Fits side by side: of several models, or of one model by several methods."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.fitted import Fit, record_of
from jaxglmm.model import Model, contents_of
from jaxglmm.results import inference


def compare(*fits: Fit | Mapping[str, Fit], reml: bool = False) -> pd.DataFrame:
    """AIC, BIC and likelihood-ratio tests of fits to the same rows. A dict of fits gives them names.

    Models are otherwise numbered from 1, and are sorted by their number of parameters. Each is tested against
    the one above it, unless that is plainly not nested in it. All use one maximised likelihood: the fits'
    own if they agree on laplace, ep or quadrature, and otherwise laplace's, or a closer one's if
    the default chose such for some. Other fits are refitted, with a warning. So are REML fits, unless
    `reml` is true: that compares restricted likelihoods, and needs the same fixed effects in all.
    """
    named: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping) else dict(enumerate(fits, 1))
    if len(named) < 2 or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError("compare takes two or more fits, as in compare(small, large), or a dict of them.")
    return inference.compare({name: record_of(fit) for name, fit in named.items()}, reml)


def compare_methods(model: Model | Fit, methods: str | Iterable[str] | None = None) -> pd.DataFrame:
    """Fit a model, or a fit's model, by each of `methods`; by default, by all that apply but monte_carlo.

    The table has a row for each method: its estimates, then `loglik`, the `loglik_method`,
    `converged` and a `note`. A method that fails has no estimates, and the reason in its note.
    """
    design, options, _ = contents_of(model, "compare_methods")
    return inference.compare_methods(design, options, methods)
