"""The probit model of a win, with room for a draw."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import jaxglmm as jg


def _mean(eta: Array, draw_margin: Array) -> Array:
    return ndtr(eta - draw_margin) - ndtr(-eta - draw_margin)


def _variance(eta: Array, draw_margin: Array) -> Array:
    return ndtr(eta - draw_margin) + ndtr(-eta - draw_margin) - _mean(eta, draw_margin) ** 2


def _sample(rng: np.random.Generator, eta: np.ndarray, draw_margin: np.ndarray) -> np.ndarray:
    lead = rng.normal(eta)
    return np.sign(lead) * (np.abs(lead) > draw_margin)


def _start(y: np.ndarray) -> dict[str, Any]:
    # Between equal teams, a narrow margin holds a share 2 * margin / sqrt(2 pi) of the games.
    return {"eta": 0.0, "draw_margin": max(np.mean(y == 0), 1 / len(y)) * np.sqrt(np.pi / 2)}


@jg.family(
    link="probit",
    params={"draw_margin": "positive"},
    mean=_mean,
    variance=_variance,
    sample=_sample,
    start=_start,
    support=lambda y: np.isin(y, (-1, 0, 1)),
    support_text="1 for a win, 0 for a draw or -1 for a loss",
)
def win_draw_loss(y: Array, eta: Array, draw_margin: Array) -> Array:
    """The home team's lead is N(eta, 1), and a lead within `draw_margin` of zero is a draw.

    The ordinal family's two free thresholds would favour the team listed first, even at a neutral site.
    """
    edges, index = jnp.array([-jnp.inf, -draw_margin, draw_margin, jnp.inf]), jnp.int32(y) + 1
    return jg.special.log_ndtr_difference(edges[index] - eta, edges[index + 1] - eta)
