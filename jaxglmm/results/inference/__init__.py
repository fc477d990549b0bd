"""Intervals, tests and comparisons. `__all__` lists the methods of Fit."""

from jaxglmm.results.inference.comparison import compare as compare
from jaxglmm.results.inference.hypotheses import anova, contrast
from jaxglmm.results.inference.intervals import confint, profile
from jaxglmm.results.inference.side_by_side import compare_methods as compare_methods

__all__ = ["anova", "confint", "contrast", "profile"]
