"""Conditional distributions: one log-likelihood each, with derivatives from JAX."""

from jaxglmm.families.base import Family
from jaxglmm.families.catalogue import lookup
from jaxglmm.families.checks import check_family, compare_derivatives
from jaxglmm.families.define import family

__all__ = ["Family", "check_family", "compare_derivatives", "family", "lookup"]
