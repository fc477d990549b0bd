"""A model as pure functions of arrays, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from jaxglmm.functional.interface import Estimate, Functional

__all__ = ["Estimate", "Functional"]
