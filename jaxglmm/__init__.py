"""Multiresponse generalized linear mixed models by maximum likelihood, on JAX."""

from jaxglmm import covariance, special
from jaxglmm.cache import enable_compilation_cache
from jaxglmm.design import Errors, Response
from jaxglmm.exceptions import ApproximationWarning, ConvergenceWarning, DataWarning, FormulaError, InputError
from jaxglmm.families import check_family, compare_derivatives, family
from jaxglmm.model import Model, fit
from jaxglmm.results.fit import Fit


def __getattr__(name: str) -> object:
    import importlib

    if name in ("sports", "value_added", "functional", "plot"):
        return importlib.import_module(f"jaxglmm.{name}")
    homes = {"load": "storage", "compare": "inference", "compare_methods": "inference"}
    if name in homes:
        return getattr(importlib.import_module(f"jaxglmm.results.{homes[name]}"), name)
    raise AttributeError(name)


__version__ = "0.1.0"

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Errors",
    "Fit",
    "FormulaError",
    "InputError",
    "Model",
    "Response",
    "check_family",
    "compare_derivatives",
    "covariance",
    "enable_compilation_cache",
    "family",
    "fit",
    "special",
]
