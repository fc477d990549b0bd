"""The parametric bootstrap and the jackknife. `__all__` lists the methods of Fit."""

from jaxglmm.results.resampling.entry import bootstrap, jackknife

__all__ = ["bootstrap", "jackknife"]
