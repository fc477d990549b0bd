"""Expectation propagation: each row's likelihood is replaced by a normal site in its eta."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglmm.linalg.factor import Factor, SelectedInverse, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import take
from jaxglmm.posterior.conditional import Conditional, Expectation, Likelihood, Values
from jaxglmm.posterior.mode import Mode


class Sites(NamedTuple):
    """Each site's log is slope (eta - centre) - precision (eta - centre)^2 / 2."""

    centre: jax.Array
    slope: jax.Array
    precision: jax.Array


class Rule(NamedTuple):
    """Gauss-Hermite quadrature for a standard normal."""

    nodes: jax.Array
    log_weights: jax.Array


class Sweep(NamedTuple):
    mean: jax.Array  # E[u] under the current sites
    current: Sites  # re-centred on the posterior mean of eta
    proposed: Sites
    mismatch: jax.Array  # of all rows' moments, in standard deviations; zero at the fixed point
    loglik: jax.Array
    expectation: Expectation


class _Match(NamedTuple):
    slope_change: jax.Array
    precision_change: jax.Array
    squared_mismatch: jax.Array
    log_mass: jax.Array


@jax.jit
def laplace_sites(conditional: Conditional, mode: Mode) -> Sites:
    return Sites(mode.eta, conditional.derivatives(1, mode.eta)[1], mode.weights)


@jax.jit
def damp(current: Sites, proposed: Sites, share: float) -> Sites:
    return jax.tree.map(lambda old, new: old + share * (new - old), current, proposed)


@jax.jit
def sweep(
    conditional: Conditional,
    pattern: Pattern,
    factor: Factor,
    selected: SelectedInverse,
    sites: Sites,
    guess: jax.Array,
    rule: Rule,
) -> Sweep:
    """Match every row's moments at once. `factor` is that of the sites' precisions."""

    def centred_on(effects: jax.Array) -> Sites:
        eta = conditional.offset + pattern.times(conditional.loadings, effects)
        return Sites(eta, sites.slope - sites.precision * (eta - sites.centre), sites.precision)

    # Solving for the change from a guess keeps rounding error out of the fixed point.
    gradient = pattern.transposed_times(conditional.loadings, centred_on(guess).slope)
    mean = guess + solve(pattern, factor, gradient - pattern.prior_times(guess))
    current = centred_on(mean)
    responses = conditional.by_response(*current, selected.leverage)
    matches, family_scores = zip(
        *(_match(own, Sites(*site), h, rule) for own, *site, h in responses), strict=True
    )
    match = jax.tree.map(lambda *parts: jnp.concatenate(parts), *matches)

    proposed = Sites(
        current.centre, current.slope + match.slope_change, current.precision + match.precision_change
    )
    penalty = 0.5 * (mean @ pattern.prior_times(mean) + factor.logdet)
    loglik = match.log_mass.sum() + conditional.log_jacobian - penalty
    loading_score = current.slope * take(mean, pattern.effects) - current.precision * selected.rows
    expectation = Expectation(current.slope, loading_score, family_scores)
    return Sweep(mean, current, proposed, jnp.sqrt(match.squared_mismatch.sum()), loglik, expectation)


def _match(likelihood: Likelihood, sites: Sites, variance: jax.Array, rule: Rule) -> tuple[_Match, Values]:
    """The tilted distribution is the posterior marginal of eta times exp(g), g = log-likelihood - site.

    Nodes on the marginal, not on the cavity, stay on a narrow likelihood. Moments come from g' and g''
    by Stein's lemma, which needs no difference of precisions and so holds as the variance goes to zero.
    """
    copies = jnp.maximum(likelihood.weights, 1.0)  # a row of weight three is three equal sites
    power, slope, precision = likelihood.weights / copies, sites.slope / copies, sites.precision / copies
    variance = jnp.maximum(variance, 0.0)
    offsets = rule.nodes[:, None] * jnp.sqrt(variance)

    def at_nodes(order: int, parameters: Values) -> list[jax.Array]:
        own = replace(likelihood, parameters=parameters)
        return [power * d for d in jax.vmap(lambda x: own.unweighted(order, sites.centre + x))(offsets)]

    d0, d1, d2 = at_nodes(2, likelihood.parameters)
    log_terms = rule.log_weights[:, None] + d0 - offsets * (slope - 0.5 * precision * offsets)
    peak = log_terms.max(0)
    terms = jnp.exp(log_terms - peak)
    mass = terms.sum(0)

    def tilted_mean(values: jax.Array) -> jax.Array:
        return jnp.where(terms > 0, terms * values, 0.0).sum(0) / mass

    g1 = d1 - slope + precision * offsets
    pull = tilted_mean(g1)
    squeeze = -tilted_mean(d2 + precision + (g1 - pull) ** 2)
    # The tilted variance over the marginal's. The bounds only shorten a step: they keep a negative
    # site from breaking the factor, and leave the fixed point alone.
    ratio = jnp.maximum(1 - variance * squeeze, 0.05)
    step = copies / jnp.maximum(ratio, -2 * variance * squeeze)
    typical = jnp.abs(precision - d2[len(d2) // 2]).sum() / (2 * power.sum())
    spread = jnp.maximum(variance, 1 / typical)
    squared_mismatch = copies * (spread * pull**2 + 0.5 * (spread * squeeze) ** 2)
    scores = jax.grad(lambda own: copies @ tilted_mean(at_nodes(0, own)[0]))(likelihood.parameters)
    return _Match(step * pull, step * squeeze, squared_mismatch, copies * (peak + jnp.log(mass))), scores
