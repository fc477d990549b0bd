"""Expectation propagation: each row's likelihood is replaced by a normal site in its eta."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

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
    """Gauss-Hermite quadrature for a standard normal, padded so that all rules share one kernel."""

    nodes: jax.Array
    log_weights: jax.Array
    size: int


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
    sd = jnp.sqrt(variance)
    reference, _, curvature = (power * d for d in likelihood.unweighted(2, sites.centre))

    def add_node(node: int, sums: tuple) -> tuple:
        offset = rule.nodes[node] * sd
        d0, d1, d2 = (power * d for d in likelihood.unweighted(2, sites.centre + offset))
        term = jnp.exp(rule.log_weights[node] + d0 - reference - offset * (slope - 0.5 * precision * offset))
        g1 = d1 - slope + precision * offset
        values = (1.0, g1, d2 + precision + g1**2, _row_scores(likelihood, sites.centre + offset))
        return jax.tree.map(lambda total, value: total + jnp.where(term > 0, term * value, 0.0), sums, values)

    zeros = jnp.zeros_like(sd)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(_row_scores, likelihood, zeros))
    mass, first, second, row_scores = lax.fori_loop(0, rule.size, add_node, (zeros, zeros, zeros, nothing))
    pull = first / mass
    squeeze = pull**2 - second / mass
    # The tilted variance over the marginal's. The bounds only shorten a step: they keep a negative
    # site from breaking the factor, and leave the fixed point alone.
    ratio = jnp.maximum(1 - variance * squeeze, 0.05)
    step = copies / jnp.maximum(ratio, -2 * variance * squeeze)
    # Where eta has no variance the sites still carry the score, so their error still counts.
    spread = jnp.maximum(variance, power.sum() / jnp.abs(curvature).sum())
    squared_mismatch = copies * (spread * pull**2 + 0.5 * (spread * squeeze) ** 2)
    scores = {name: own * likelihood.weights / mass for name, own in row_scores.items()}
    scores = {name: own if name in likelihood.varying else own.sum(-1) for name, own in scores.items()}
    return _Match(step * pull, step * squeeze, squared_mismatch, copies * (reference + jnp.log(mass))), scores


def _row_scores(likelihood: Likelihood, eta: jax.Array) -> Values:
    """Each row's derivative in the family's parameters, with the rows last."""

    def loglik(parameters: Values, y: jax.Array, eta: jax.Array, columns: Values) -> jax.Array:
        return likelihood.family.derivatives(0, y, eta, columns | parameters)[0]

    axes = {name: 0 if name in likelihood.varying else None for name in likelihood.parameters}
    if not axes:
        return {}
    return jax.vmap(jax.grad(loglik), (axes, 0, 0, 0), -1)(
        likelihood.parameters, likelihood.y, eta, likelihood.columns
    )
