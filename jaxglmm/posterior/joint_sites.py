"""Expectation propagation for rows with several predictors, whose sites are normal in all of them at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglmm.linalg.dense import invert_blocks
from jaxglmm.linalg.tools import take
from jaxglmm.posterior.conditional import Likelihood, Values
from jaxglmm.posterior.lines import Lines, lower_roots
from jaxglmm.tiers import total

_LARGEST_SQUEEZE = 0.95  # of a marginal's variance, in one step


class HermiteRule(NamedTuple):
    """Gauss-Hermite quadrature for a standard normal, padded so that all rules share one kernel."""

    nodes: jax.Array
    log_weights: jax.Array
    size: int | None  # None for no padding: reverse mode needs a loop of fixed length

    @property
    def length(self) -> Any:
        return len(self.nodes) if self.size is None else self.size

    def product_node(self, number: Any, dimensions: int) -> tuple[jax.Array, jax.Array]:
        """One of the length ** dimensions nodes of the product rule, and its log weight."""
        digits = jnp.stack([number // self.length**axis % self.length for axis in range(dimensions)])
        return take(jnp.asarray(self.nodes), digits), take(jnp.asarray(self.log_weights), digits).sum()


class Match(NamedTuple):
    slope_change: jax.Array
    precision_change: jax.Array
    squared_mismatch: jax.Array
    log_mass: jax.Array


def add_weighted(sums: tuple, weight: jax.Array, values: tuple) -> tuple:
    """sums + weight * values. A node whose weight has underflowed adds nothing, even if its value is NaN."""
    return jax.tree.map(lambda old, value: old + jnp.where(weight > 0, weight * value, 0.0), sums, values)


def match_jointly(
    likelihood: Likelihood, lines: Lines, sites: tuple[jax.Array, ...], leverage: jax.Array, rule: HermiteRule
) -> tuple[Match, Values]:
    """`propagation._match` for several predictors: `pull` is then a vector, and `squeeze` a matrix."""
    copies = jnp.where(likelihood.weights > 1, likelihood.weights, 1.0)
    power, by_line = jnp.tile(likelihood.weights / copies, len(lines)), jnp.tile(copies, len(lines))
    centre, slope, precision = sites[0], sites[1] / by_line, sites[2] / by_line
    covariance = lines.covariance(leverage)
    root = lower_roots(covariance)
    reference, _, curvature = (power * d for d in likelihood.unweighted(2, centre))

    def add_node(number: int, sums: tuple) -> tuple:
        node, log_weight = rule.product_node(number, lines.size)
        offset = lines.of_moves(root @ node)
        d0, d1, d2 = (power * d for d in likelihood.unweighted(2, centre + offset))
        excess = d0 - reference - offset * (slope - 0.5 * precision * offset)
        term = jnp.exp(log_weight + lines.split(excess).sum(0))
        g1 = lines.gradient(d1 - slope + precision * offset)
        g2 = lines.hessian(d2 + precision) + g1[:, :, None] * g1[:, None]
        return add_weighted(sums, term, (1.0, g1.T, g2.T, likelihood.row_scores(centre + offset)))

    zeros = jnp.zeros_like(covariance).T
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(likelihood.row_scores, centre))
    mass, first, second, row_scores = lax.fori_loop(
        0, rule.length**lines.size, jax.checkpoint(add_node), (zeros[0, 0], zeros[0], zeros, nothing)
    )
    pull = (first / mass).T
    squeeze = pull[:, :, None] * pull[:, None] - (second / mass).T
    whitened = root.mT @ squeeze @ root
    # Shortening a step keeps a negative site from breaking the factor, and leaves the fixed point alone.
    norms = jnp.sqrt(jnp.maximum((whitened**2).sum((1, 2)), _LARGEST_SQUEEZE**2))
    share = _LARGEST_SQUEEZE / norms[:, None, None]
    widening = invert_blocks(np.eye(lines.size) - share * whitened)[0]
    step = copies[:, None, None] * share * (np.eye(lines.size) + share * squeeze @ root @ widening @ root.mT)
    # Where a predictor has no variance the sites still carry the score, so their error still counts.
    bends = jnp.abs(jnp.einsum("iaa->ia", lines.hessian(curvature)))
    typical = total(likelihood.weights.clip(max=1).sum()) / total(bends.sum(0))
    spread = jnp.maximum(jnp.einsum("iaa->ia", covariance), typical)
    in_variances = (spread[:, :, None] * spread[:, None] * squeeze**2).sum((1, 2))
    mismatch = (spread * pull**2).sum(1) + 0.5 * in_variances
    match = Match(
        lines.of_gradient(jnp.einsum("iab,ib->ia", step, pull)),
        lines.of_hessian(step @ squeeze),
        copies * mismatch,
        copies * (lines.split(reference)[0] + jnp.log(mass)),
    )
    return match, likelihood.summed_scores(row_scores, mass)
