"""Cumulative families for ordered categories, coded from 0: P(y <= k) = F(thresholds[k] - eta)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm import special
from jaxglmm.families.counts import is_count
from jaxglmm.families.define import family
from jaxglmm.families.links import CLOGLOG, LOGIT, PROBIT, Link

Function = Callable[..., Any]


def _ordinal_family(link: Link) -> Function:
    numpy_cdf, quantile = link.numpy_cdf, link.quantile

    def above(eta: Array, thresholds: Array) -> Array:
        return jnp.exp(link.log_survival(thresholds - eta))

    def mean(eta: Array, thresholds: Array) -> Array:
        return above(eta, thresholds).sum()

    def variance(eta: Array, thresholds: Array) -> Array:
        square = ((2 * jnp.arange(len(thresholds)) + 1) * above(eta, thresholds)).sum()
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
        link=link.name,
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


@_ordinal_family(LOGIT)
def ordinal_logit(y: Array, eta: Array, thresholds: Array) -> Array:
    return special.log_sigmoid_difference(*_bounds(y, eta, thresholds))


@_ordinal_family(PROBIT)
def ordinal_probit(y: Array, eta: Array, thresholds: Array) -> Array:
    return special.log_ndtr_difference(*_bounds(y, eta, thresholds))


@_ordinal_family(CLOGLOG)
def ordinal_cloglog(y: Array, eta: Array, thresholds: Array) -> Array:
    lower, upper = _bounds(y, eta, thresholds)
    is_last = jnp.isposinf(upper)
    closed = jnp.where(is_last, 0.0, upper)
    log_hazard = closed + special.log1mexp(jnp.where(is_last, -1.0, lower - closed))  # between the bounds
    return jnp.where(is_last, 0.0, special.log_cloglog_cdf(log_hazard)) - jnp.exp(lower)


SPACED = [
    replace(free, name=f"ordinal_{spacing}", parameters=(replace(free.parameters[0], spacing=spacing),))
    for spacing in ("equidistant", "symmetric")
    for free in (ordinal_logit, ordinal_probit, ordinal_cloglog)
]
