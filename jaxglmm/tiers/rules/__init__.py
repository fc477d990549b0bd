"""How NumPy evaluates each JAX primitive. Importing a module registers its rules."""

from jaxglmm.tiers.rules import elementwise, indexing, linear_algebra, reductions, shapes
from jaxglmm.tiers.rules.registry import RULES, Operation, Unsupported, Value, numpy_function

__all__ = [
    "RULES",
    "Operation",
    "Unsupported",
    "Value",
    "elementwise",
    "indexing",
    "linear_algebra",
    "numpy_function",
    "reductions",
    "shapes",
]
