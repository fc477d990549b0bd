"""The asymmetric Laplace family, whose eta is the quantile `tau` of y."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm.families.define import family


def _start(y: np.ndarray, tau: Any = 0.5) -> dict[str, float]:
    eta = float(np.quantile(y, np.mean(tau)))
    return {"eta": eta, "sigma": float(np.mean((y - eta) * (tau - (y < eta)))) or 1.0}


def _sample(rng: np.random.Generator, eta: np.ndarray, sigma: Any, tau: Any) -> np.ndarray:
    above, below = rng.standard_exponential((2, *np.shape(eta)))
    return eta + sigma * (above / tau - below / (1 - tau))


def _cdf(y: np.ndarray, eta: np.ndarray, sigma: Any, tau: Any) -> np.ndarray:
    z = (y - eta) / sigma
    return np.where(z < 0, tau * np.exp((1 - tau) * -np.abs(z)), 1 - (1 - tau) * np.exp(tau * -np.abs(z)))


@family(
    link="identity",
    params={"sigma": "positive", "tau": "unit"},
    mean=lambda eta: eta,
    sample=_sample,
    cdf=_cdf,
    start=_start,
    support=lambda y: np.isfinite(y),
    support_text="finite numbers",
)
def quantile(y: Array, eta: Array, sigma: Array, tau: Array) -> Array:
    z = (y - eta) / sigma
    return jnp.log(tau * (1 - tau) / sigma) - z * jnp.where(z < 0, tau - 1, tau)


_SIGMA, _TAU = quantile.parameters
quantile = replace(quantile, has_kinks=True, parameters=(_SIGMA, replace(_TAU, default=0.5)))
