"""The variance that a model explains."""

from jaxglmm.results.explained.shares import icc, r_squared

__all__ = ["icc", "r_squared"]
