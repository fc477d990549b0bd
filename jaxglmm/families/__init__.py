"""Conditional distributions: one log-likelihood each, with derivatives from JAX."""

from jaxglmm.families.accuracy import check_family
from jaxglmm.families.base import Family
from jaxglmm.families.catalogue import censored, hurdle, lookup, truncated, zero_inflated
from jaxglmm.families.define import family
from jaxglmm.families.hand_coded import compare_derivatives

__all__ = [
    "Family",
    "censored",
    "check_family",
    "compare_derivatives",
    "family",
    "hurdle",
    "lookup",
    "truncated",
    "zero_inflated",
]
