"""The parametric bootstrap and the jackknife."""

from jaxglmm.results.resampling.entry import bootstrap, jackknife

__all__ = ["bootstrap", "jackknife"]
