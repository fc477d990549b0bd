"""Expectation propagation: each row's likelihood is replaced by a normal site in its eta."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxglmm.linalg.shapes import PerEffect, PerRow, Scalar
from jaxglmm.linalg.system import Factor, SelectedInverse, System
from jaxglmm.linalg.tools import add_at
from jaxglmm.posterior.conditional import Conditional, Expectation, Likelihood, Values
from jaxglmm.posterior.joint_sites import HermiteRule, Match, add_weighted, match_jointly
from jaxglmm.posterior.lines import lower_roots
from jaxglmm.posterior.mode import Mode, gradient
from jaxglmm.tiers import kernel, total

_NO_MASS = -1e30  # a log that stands for NaN or -inf, and can still be added up
_RESOLVED = 1e-5  # of the variance that one row leaves: below it, rounding spoils moments from values


class Sites(NamedTuple):
    """Each site's log is slope (eta - centre) - precision (eta - centre)^2 / 2."""

    centre: PerRow
    slope: PerRow
    precision: PerRow

    def centred_at(self, eta: PerRow) -> "Sites":
        return Sites(eta, self.slope - self.precision * (eta - self.centre), self.precision)


class Sweep(NamedTuple):
    mean: PerEffect  # E[u] under the current sites
    current: Sites  # re-centred on the posterior mean of eta
    proposed: Sites
    mismatch: Scalar  # of all rows' moments, in standard deviations; zero at the fixed point
    loglik: Scalar
    expectation: Expectation


@kernel
def laplace_sites(conditional: Conditional, mode: Mode) -> Sites:
    return Sites(mode.eta, conditional.derivatives(1, mode.eta)[1], mode.weights)


@kernel
def damp(current: Sites, proposed: Sites, share: float) -> Sites:
    return jax.tree.map(lambda old, new: old + share * (new - old), current, proposed)


@kernel
def sweep(
    conditional: Conditional,
    system: System,
    factor: Factor,
    selected: SelectedInverse,
    sites: Sites,
    guess: PerEffect,
    rules: Sequence[HermiteRule],
) -> Sweep:
    """Match every row's moments at once. `factor` is that of the sites' precisions."""

    def centred_on(effects: PerEffect) -> Sites:
        return sites.centred_at(conditional.eta(system.operator, effects))

    # Solving for the change from a guess keeps rounding error out of the fixed point.
    mean = guess + system.solver.solve(factor, gradient(conditional, system, guess, centred_on(guess).slope))
    current = centred_on(mean)
    responses = zip(conditional.by_response(*current, selected.leverage), rules, strict=True)
    by_response = [_match(rows, Sites(*site), h, rule) for (rows, *site, h), rule in responses]
    matches, family_scores = zip(*by_response, strict=True)
    match = jax.tree.map(lambda *parts: jnp.concatenate(parts), *matches)

    slope, precision = current.slope + match.slope_change, current.precision + match.precision_change
    proposed = Sites(current.centre, slope, precision)
    penalty = 0.5 * (system.operator.dot(mean, system.prior_times(mean)) + factor.logdet)
    loglik = total(match.log_mass.sum()) + conditional.log_jacobian - penalty
    A_score = current.slope * system.operator.at_slots(mean) - current.precision * selected.rows
    expectation = Expectation(current.slope, A_score, family_scores)
    return Sweep(mean, current, proposed, jnp.sqrt(total(match.squared_mismatch.sum())), loglik, expectation)


@kernel(static_argnums=0)
def restored_moments(
    is_private: bool,
    conditional: Conditional,
    sites: Sites,
    levels: Int[jax.Array, "members rows"],
    touches: Bool[jax.Array, "members rows"],
    slopes: Float[jax.Array, "members rows"],
    variances: Float[jax.Array, "members rows"],
    like: Float[jax.Array, " levels"],
    outer: HermiteRule,
    inner: Sequence[HermiteRule],
) -> Float[jax.Array, "2 levels"]:
    """E[z] and E[z^2] of each level's standardised effect, if its rows had their likelihoods for sites.

    Given z, a row's eta is normal about centre + slope z, with these `variances`.
    """

    def add_outer(node: int, sums: tuple) -> tuple:
        z, (log_total, moments) = outer.nodes[node], sums
        by_level = _restored(conditional, sites, (levels, touches, slopes, variances), like, inner, z)
        log_weight = outer.log_weights[node] + (by_level if is_private else total(by_level))
        log_total = jnp.logaddexp(log_total, log_weight)
        share = jnp.exp(log_weight - log_total)
        return log_total, moments + share * (jnp.stack([z, z * z])[:, None] - moments)

    empty = jnp.full_like(like, -jnp.inf), jnp.zeros((2, len(like)))
    return lax.fori_loop(0, outer.size, add_outer, empty)[1]


@kernel
def restored_shares(
    conditional: Conditional,
    sites: Sites,
    along: Sequence[jax.Array],
    like: Float[jax.Array, " levels"],
    outer: HermiteRule,
    inner: Sequence[HermiteRule],
) -> Float[jax.Array, "nodes levels"]:
    """The same distribution of z, as a probability for each node of a rule without padding."""
    by_node = lax.map(partial(_restored, conditional, sites, along, like, inner), outer.nodes)
    return jax.nn.softmax(outer.log_weights[:, None] + by_node, axis=0)


def _restored(
    conditional: Conditional,
    sites: Sites,
    along: Sequence[jax.Array],
    like: jax.Array,
    inner: Sequence[HermiteRule],
    z: Scalar,
) -> jax.Array:
    """For each level, the log of its rows' likelihoods over their sites, at this value of its effect."""
    levels, touches, slopes, variances = along
    responses = zip(conditional.by_response(*sites, slopes * z, variances), inner, strict=True)
    masses = [
        _log_mass(rows, Sites(*site), shift, rest, rule) for (rows, *site, shift, rest), rule in responses
    ]
    return add_at(jnp.zeros_like(like), levels, jnp.where(touches, jnp.hstack(masses), 0.0))


def _log_mass(
    likelihood: Likelihood, sites: Sites, shifts: jax.Array, variances: jax.Array, rule: HermiteRule
) -> jax.Array:
    """log E[likelihood / site] for each row, under each member's normal distribution of eta."""
    lines, copies = likelihood.lines, jnp.maximum(likelihood.weights, 1.0)
    (reference,) = likelihood.derivatives(0, sites.centre)

    def of_member(shift: jax.Array, variance: jax.Array) -> jax.Array:
        root = lower_roots(lines.covariance(variance)) if lines else jnp.sqrt(variance)

        def add_node(number: int, log_mass: jax.Array) -> jax.Array:
            if lines:
                node, log_weight = rule.product_node(number, lines.size)
                move = shift + lines.of_moves(root @ node)
            else:
                move, log_weight = shift + root * rule.nodes[number], rule.log_weights[number]
            excess = likelihood.derivatives(0, sites.centre + move)[0] - reference
            excess -= move * (sites.slope - 0.5 * sites.precision * move)
            term = log_weight + (lines.split(excess).sum(0) if lines else excess) / copies
            return jnp.logaddexp(log_mass, jnp.where(term > _NO_MASS, term, _NO_MASS))

        count = rule.length**lines.size if lines else rule.length
        log_mass = copies * lax.fori_loop(0, count, add_node, jnp.full_like(copies, _NO_MASS))
        return jnp.pad(log_mass, (0, len(shift) - len(copies)))

    return jax.vmap(of_member)(shifts, variances)


def _match(
    likelihood: Likelihood, sites: Sites, variance: jax.Array, rule: HermiteRule
) -> tuple[Match, Values]:
    """The tilted distribution is the posterior marginal of eta times exp(g), g = log-likelihood - site.

    Nodes on the marginal, not on the cavity, stay on a narrow likelihood. Moments come from g' and g''
    by Stein's lemma, which needs no difference of precisions and so holds as the variance goes to zero.
    Where g' or g'' may jump, they come from values of g alone, for as long as the variance allows.
    """
    if likelihood.lines:
        return match_jointly(likelihood, likelihood.lines, sites, variance, rule)
    # A row of weight three is three equal sites. At a weight of one, derivatives are those towards zero.
    copies = jnp.where(likelihood.weights > 1, likelihood.weights, 1.0)
    power, slope, precision = likelihood.weights / copies, sites.slope / copies, sites.precision / copies
    variance = jnp.maximum(variance, 0.0)
    sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)  # differentiable at 0
    reference, centre_d1, curvature = (power * d for d in likelihood.unweighted(2, sites.centre))
    typical = total(power.sum()) / total(jnp.abs(curvature).sum())  # the variance that one row leaves
    by_values = likelihood.family.may_have_kinks

    def add_node(node: int, sums: tuple) -> tuple:
        z, offset = rule.nodes[node], rule.nodes[node] * sd
        d0, *higher = (power * d for d in likelihood.unweighted(0 if by_values else 2, sites.centre + offset))
        term = jnp.exp(rule.log_weights[node] + d0 - reference - offset * (slope - 0.5 * precision * offset))
        moments = (z, z * z - 1) if by_values else _by_stein(higher, slope - precision * offset, precision)
        return add_weighted(sums, term, (1.0, *moments, likelihood.row_scores(sites.centre + offset)))

    zeros = jnp.zeros_like(sd)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(likelihood.row_scores, zeros))
    mass, first, second, row_scores = lax.fori_loop(
        0, rule.length, jax.checkpoint(add_node), (zeros, zeros, zeros, nothing)
    )
    pull, second = first / mass, second / mass
    if by_values:
        is_wide = variance > _RESOLVED * typical
        unit, at_centre = jnp.where(is_wide, sd, 1.0), _by_stein((centre_d1, curvature), slope, precision)
        pull, second = map(jnp.where, (is_wide, is_wide), (pull / unit, second / unit**2), at_centre)
    squeeze = pull**2 - second
    # The tilted variance over the marginal's. The bounds only shorten a step: they keep a negative
    # site from breaking the factor, and leave the fixed point alone.
    ratio = jnp.maximum(1 - variance * squeeze, 0.05)
    step = copies / jnp.maximum(ratio, -2 * variance * squeeze)
    # Where eta has no variance the sites still carry the score, so their error still counts.
    spread = jnp.maximum(variance, typical)
    squared_mismatch = copies * (spread * pull**2 + 0.5 * (spread * squeeze) ** 2)
    scores = likelihood.summed_scores(row_scores, mass)
    return Match(step * pull, step * squeeze, squared_mismatch, copies * (reference + jnp.log(mass))), scores


def _by_stein(derivatives: Sequence[PerRow], slope: PerRow, precision: PerRow) -> tuple[PerRow, PerRow]:
    """g' and g'' + g'^2, from the first two of the log-likelihood and of the site."""
    d1, d2 = derivatives
    return d1 - slope, d2 + precision + (d1 - slope) ** 2
