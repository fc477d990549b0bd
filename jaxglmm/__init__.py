"""Multiresponse generalized linear mixed models by maximum likelihood, on JAX."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from jaxglmm import covariance, families, special
from jaxglmm.cache import enable_compilation_cache
from jaxglmm.comparison import compare, compare_methods
from jaxglmm.design import Errors, Response
from jaxglmm.exceptions import ApproximationWarning, ConvergenceWarning, DataWarning, FormulaError, InputError
from jaxglmm.families import check_family, compare_derivatives, family
from jaxglmm.fitted import Fit, load
from jaxglmm.model import Model, fit
from jaxglmm.planning import simulate
from jaxglmm.version import VERSION

if TYPE_CHECKING:
    from jaxglmm import functional, plot, sports, value_added

__version__ = VERSION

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
    "compare",
    "compare_derivatives",
    "compare_methods",
    "covariance",
    "enable_compilation_cache",
    "families",
    "family",
    "fit",
    "functional",
    "load",
    "plot",
    "simulate",
    "special",
    "sports",
    "value_added",
]


def __getattr__(name: str) -> ModuleType:
    """The modules that are built on this one load on first use."""
    if name in ("functional", "plot", "sports", "value_added"):
        return import_module(f"jaxglmm.{name}")
    raise AttributeError(f"module 'jaxglmm' has no attribute {name!r}")
