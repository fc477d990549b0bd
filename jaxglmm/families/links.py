"""The distribution functions that turn eta into a probability, in JAX and in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxglmm import special
from jaxglmm.families.binomial import expit, logit, normal_cdf, normal_quantile

Function = Callable[..., Any]


class Link(NamedTuple):
    name: str
    cdf: Function
    log_cdf: Function
    log_survival: Function
    numpy_cdf: Function
    numpy_survival: Function
    quantile: Function

    def spread(self, eta: jax.Array) -> jax.Array:
        """p (1 - p)."""
        return jnp.exp(self.log_cdf(eta) + self.log_survival(eta))


def _symmetric(name: str, cdf: Function, log_cdf: Function, numpy_cdf: Function, quantile: Function) -> Link:
    return Link(
        name, cdf, log_cdf, lambda eta: log_cdf(-eta), numpy_cdf, lambda eta: numpy_cdf(-eta), quantile
    )


LOGIT = _symmetric("logit", jax.nn.sigmoid, special.log_sigmoid, expit, logit)
PROBIT = _symmetric("probit", ndtr, special.log_ndtr, normal_cdf, normal_quantile)
CLOGLOG = Link(
    "cloglog",
    lambda eta: -jnp.expm1(-jnp.exp(eta)),
    special.log_cloglog_cdf,
    lambda eta: -jnp.exp(eta),
    lambda eta: -np.expm1(-np.exp(eta)),
    lambda eta: np.exp(-np.exp(eta)),
    lambda p: np.log(-np.log1p(-p)),
)
