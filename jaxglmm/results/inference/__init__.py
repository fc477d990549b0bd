"""Intervals, tests and comparisons."""

from jaxglmm.results.inference.comparison import compare
from jaxglmm.results.inference.hypotheses import anova, contrast
from jaxglmm.results.inference.intervals import confint, profile
from jaxglmm.results.inference.mean_tables import marginal_means, pairwise
from jaxglmm.results.inference.side_by_side import compare_methods

__all__ = [
    "anova",
    "compare",
    "compare_methods",
    "confint",
    "contrast",
    "marginal_means",
    "pairwise",
    "profile",
]
