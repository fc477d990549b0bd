"""Laplace expansions about the mode: the correction to the mean, and the expected scores."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglmm.linalg.factor import Factor, SelectedInverse, solve
from jaxglmm.linalg.pattern import Pattern
from jaxglmm.linalg.tools import take
from jaxglmm.posterior.conditional import Conditional, Expectation, Values
from jaxglmm.posterior.mode import Mode


class Terms(NamedTuple):
    """Which terms a method keeps, as 0 or 1, so that all methods share one compiled kernel."""

    delta: float  # E[u] = mode + delta
    delta_squared: float  # E[u u'] holds delta delta'


FIRST_ORDER, LAPLACE, CORRECTED_MEAN = Terms(0.0, 0.0), Terms(1.0, 0.0), Terms(1.0, 1.0)


class Laplace(NamedTuple):
    """The normal approximation at the mode."""

    mode: Mode
    factor: Factor
    selected: SelectedInverse


class Moments(NamedTuple):
    """What var[u] enters. The variance correction adds to each."""

    loading_score: jax.Array  # E[d1 u'] where A is non-zero
    extra_leverage: jax.Array  # E[(eta - eta at the mode)^2] - h
    blocks: tuple[jax.Array, ...]  # each level's own block of var[u]


class Expansion(NamedTuple):
    mean: jax.Array  # E[u]
    shift: jax.Array  # A delta
    eta_score: jax.Array  # E[d1]
    d3: jax.Array
    diagonal: jax.Array  # d4 h + 2 d3 (A delta): the diagonal term of the variance correction
    moments: Moments


@jax.jit
def expand(conditional: Conditional, pattern: Pattern, laplace: Laplace, terms: Terms) -> Expansion:
    """The paper's trace correction to the mean, in closed form: delta = V A' (d3 h) / 2."""
    (mode, factor, selected), loadings = laplace, conditional.loadings
    _, d1, d2, d3, d4 = conditional.derivatives(4, mode.eta)
    skew = terms.delta * 0.5 * d3 * selected.leverage
    # A' d1 - u is zero at the exact mode. With it, the solve also takes the last Newton step, which the
    # gradient in a singular G needs: there u is smaller than any tolerance.
    right = pattern.transposed_times(loadings, skew + d1) - pattern.prior_times(mode.effects)
    delta = solve(pattern, factor, right)
    shift = pattern.times(loadings, delta)
    d1_correction = skew + d2 * shift
    loading_score = (
        (d1 + d1_correction) * take(mode.effects, pattern.effects)
        + (d1 + terms.delta_squared * d1_correction) * take(delta, pattern.effects)
        + d2 * selected.rows
    )
    moments = Moments(loading_score, terms.delta_squared * shift**2, selected.blocks)
    diagonal = d4 * selected.leverage + 2 * d3 * shift
    return Expansion(mode.effects + delta, shift, d1 + d1_correction, d3, diagonal, moments)


def expectation(
    conditional: Conditional, laplace: Laplace, expansion: Expansion, terms: Terms
) -> Expectation:
    scores, extra = conditional.parameters, expansion.moments.extra_leverage
    if any(scores):
        scores = _family_scores(
            conditional, laplace.mode.eta, expansion.shift, laplace.selected.leverage, extra, terms
        )
    return Expectation(expansion.eta_score, expansion.moments.loading_score, scores)


@jax.jit
def _family_scores(
    conditional: Conditional,
    eta: jax.Array,
    shift: jax.Array,
    leverage: jax.Array,
    extra: jax.Array,
    terms: Terms,
) -> tuple[Values, ...]:
    """E[H] = H + H' (A delta) + H'' h / 2, for H the derivative in a family's own parameter."""

    def expected_loglik(parameters: tuple[Values, ...]) -> jax.Array:
        total = jnp.zeros(())
        responses = conditional.with_parameters(parameters).by_response(eta, shift, leverage, extra)
        for likelihood, at, moved, spread, more in responses:
            if likelihood.family.gaussian:  # the paper's M step, exact in the method's own two moments
                spread = spread + more
            if any(parameter.kind == "ordered" for parameter in likelihood.family.parameters):
                spread = terms.delta * spread  # thresholds are intercepts, and follow beta's rule
            d0, d1, d2 = likelihood.derivatives(2, at)
            total += (d0 + d1 * moved + 0.5 * d2 * spread).sum()
        return total

    return jax.grad(expected_loglik)(conditional.parameters)
