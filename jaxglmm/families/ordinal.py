"""Cumulative families for ordered categories, coded from 0: P(y <= k) = F(thresholds[k] - eta)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxglmm import special
from jaxglmm.families.binomial import expit, normal_cdf, normal_quantile
from jaxglmm.families.counts import is_count
from jaxglmm.families.define import family

Function = Callable[..., Any]


def _ordinal_family(link: str, cdf: Function, numpy_cdf: Function, quantile: Function) -> Function:
    def mean(eta: Array, thresholds: Array) -> Array:
        return cdf(eta - thresholds).sum()

    def variance(eta: Array, thresholds: Array) -> Array:
        square = ((2 * jnp.arange(len(thresholds)) + 1) * cdf(eta - thresholds)).sum()
        return square - mean(eta, thresholds) ** 2

    def sample(rng: np.random.Generator, eta: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        latent = eta + quantile(rng.random(np.shape(eta)))
        return (latent[..., None] > thresholds).sum(-1)

    def up_to(y: np.ndarray, eta: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        edges = np.concatenate([[-np.inf], thresholds, [np.inf]])
        return numpy_cdf(edges[np.clip(np.floor(y) + 1, 0, len(edges) - 1).astype(int)] - eta)

    def start(y: np.ndarray) -> dict[str, Any]:
        counts = np.bincount(y.astype(int)) + 0.5
        return {"eta": 0.0, "thresholds": quantile(np.cumsum(counts)[:-1] / counts.sum())}

    return family(
        name="ordinal",
        link=link,
        params={"thresholds": "ordered"},
        mean=mean,
        variance=variance,
        sample=sample,
        cdf=up_to,
        start=start,
        support=is_count,
        support_text="categories coded 0, 1, ...",
        outcome="ordinal",
    )


def _bounds(y: Array, eta: Array, thresholds: Array) -> tuple[Array, Array]:
    """The interval of the latent error that gives category y."""
    edges, index = jnp.concatenate([jnp.array([-jnp.inf]), thresholds, jnp.array([jnp.inf])]), jnp.int32(y)
    return edges[index] - eta, edges[index + 1] - eta


@_ordinal_family("logit", jax.nn.sigmoid, expit, lambda p: np.log(p) - np.log1p(-p))
def ordinal_logit(y: Array, eta: Array, thresholds: Array) -> Array:
    return special.log_sigmoid_difference(*_bounds(y, eta, thresholds))


@_ordinal_family("probit", ndtr, normal_cdf, normal_quantile)
def ordinal_probit(y: Array, eta: Array, thresholds: Array) -> Array:
    return special.log_ndtr_difference(*_bounds(y, eta, thresholds))
