"""Families of vector outcomes, and tables for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats
from scipy import special

import jaxglmm as jg

FORMULA = "cbind(a, b, c) ~ x + (1 | g)"
ENTRIES = ["a", "b", "c"]


def draw_visits(rng, eta, p):
    is_occupied = rng.random(len(eta)) < special.expit(eta)
    return is_occupied[:, None] & (rng.random((3, len(eta))) < p).T


@jg.family(
    vector=True,
    params={"p": "unit"},
    mean=lambda eta, p, observed: jnp.full(observed.shape, jax.nn.sigmoid(eta) * p),
    variance=lambda eta, p: jnp.full(3, jax.nn.sigmoid(eta) * p * (1 - jax.nn.sigmoid(eta) * p)),
    sample=draw_visits,
    support=lambda y: (y == 0) | (y == 1),
    support_text="0 or 1",
)
def occupancy(y, eta, p, observed):
    seen = jg.special.log_sigmoid(eta) + jnp.sum(observed * (y * jnp.log(p) + (1 - y) * jnp.log1p(-p)))
    never = jnp.all(~observed | (y == 0))
    return jnp.where(never, jnp.logaddexp(seen, jg.special.log_sigmoid(-eta)), seen)


def shares(eta, third):
    return jax.nn.softmax(jnp.array([0.0, eta, third]))


def draw_shares(rng, eta, third, size):
    amounts = rng.gamma((size * special.softmax([0 * eta, eta, third + 0 * eta], axis=0)).T)
    return amounts / amounts.sum(1, keepdims=True)


@jg.family(
    vector=True,
    params={"third": "free", "size": "positive"},
    mean=shares,
    sample=draw_shares,
    start={"size": 10.0},
    support=lambda y: (y > 0).all(1) & np.isclose(y.sum(1), 1),
    support_text="shares that add up to 1",
)
def dirichlet(y, eta, third, size):
    alpha = size * shares(eta, third)
    return jax.lax.lgamma(size) + jnp.sum((alpha - 1) * jnp.log(y) - jax.lax.lgamma(alpha))


@jg.family(vector=True, params={"p": "unit"}, start={"eta": 1.0})
def n_mixture(y, eta, p, observed):
    n = jnp.arange(40.0)
    counts = observed @ stats.binom.logpmf(y[:, None], n, p)  # -inf, which a multiplier cannot hide, at y > n
    return jax.nn.logsumexp(stats.poisson.logpmf(n, jnp.exp(eta)) + counts)


def layout(groups=30, rows=8, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"g": np.repeat(np.arange(groups), rows), "x": rng.normal(size=groups * rows)})
    return rng, table, (0.4 + 0.6 * table.x + rng.normal(0, 0.8, groups)[table.g]).to_numpy()


def with_gaps(rng, table, y):
    table[ENTRIES] = np.where(rng.random(y.shape) < 0.25, np.nan, y)
    return table


def visits():
    rng, table, eta = layout()
    return with_gaps(rng, table, draw_visits(rng, eta, 0.6))


def compositions():
    rng, table, eta = layout()
    table[ENTRIES] = draw_shares(rng, eta, rng.normal(-0.3, 0.4, 30)[table.g], 20.0)
    return table
