"""Laplace expansions about the mode: the correction to the mean, and the expected scores."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglmm.linalg.shapes import LevelBlocks, PerEffect, PerRow, PerSlot
from jaxglmm.linalg.system import System
from jaxglmm.posterior.conditional import Conditional, Expectation, Values
from jaxglmm.posterior.mode import Laplace, gradient
from jaxglmm.tiers import kernel


class KeptTerms(NamedTuple):
    """Which terms a method keeps, as 0 or 1, so that all methods share one kernel."""

    delta: float  # E[u] = mode + delta
    delta_squared: float  # E[u u'] holds delta delta'


FIRST_ORDER, LAPLACE, CORRECTED_MEAN = KeptTerms(0.0, 0.0), KeptTerms(1.0, 0.0), KeptTerms(1.0, 1.0)


class Moments(NamedTuple):
    """What var[u] enters. The variance correction adds to each."""

    A_score: PerSlot  # E[d1 u'] where A is non-zero
    extra_leverage: PerRow  # E[(eta - eta at the mode)^2] - h
    blocks: LevelBlocks  # each level's block of var[u]


class Expansion(NamedTuple):
    mean: PerEffect  # E[u]
    shift: PerRow  # A delta
    eta_score: PerRow  # E[d1]
    d3: PerRow
    diagonal: PerRow  # d4 h + 2 d3 (A delta): the diagonal term of the variance correction
    moments: Moments


@kernel
def expand(conditional: Conditional, system: System, laplace: Laplace, terms: KeptTerms) -> Expansion:
    """The trace correction to the mean, equation (15), in closed form: delta = V A' (d3 h) / 2."""
    (mode, factor, selected), A = laplace, conditional.A
    d1, d2, d3, d4h = conditional.expansion(mode.eta, selected.leverage)
    skew = terms.delta * 0.5 * d3 * selected.leverage
    # A' d1 - u is zero at the exact mode. With it, the solve also takes the last Newton step, which the
    # gradient in a singular G needs: there u is smaller than any tolerance.
    delta = system.solver.solve(factor, gradient(conditional, system, mode.effects, skew + d1))
    shift = system.operator.times(A, delta)
    d1_correction = skew + d2 * shift
    A_score = (
        (d1 + d1_correction) * system.operator.at_slots(mode.effects)
        + (d1 + terms.delta_squared * d1_correction) * system.operator.at_slots(delta)
        + d2 * selected.rows
    )
    moments = Moments(A_score, terms.delta_squared * shift**2, selected.blocks)
    diagonal = d4h + 2 * d3 * shift
    return Expansion(mode.effects + delta, shift, d1 + d1_correction, d3, diagonal, moments)


def expectation(
    conditional: Conditional, laplace: Laplace, expansion: Expansion, terms: KeptTerms
) -> Expectation:
    scores, extra = conditional.parameters, expansion.moments.extra_leverage
    if any(scores):
        scores = _family_scores(
            conditional, laplace.mode.eta, expansion.shift, laplace.selected.leverage, extra, terms
        )
    return Expectation(expansion.eta_score, expansion.moments.A_score, scores)


@kernel
def _family_scores(
    conditional: Conditional, eta: PerRow, shift: PerRow, leverage: PerRow, extra: PerRow, terms: KeptTerms
) -> tuple[Values, ...]:
    """E[g] = g + g' (A delta) + g'' h / 2, for g the derivative in a family's parameter."""

    def expected_loglik(parameters: tuple[Values, ...]) -> jax.Array:
        total = jnp.zeros(())
        responses = conditional.with_parameters(parameters).by_response(eta, shift, leverage, extra)
        for likelihood, at, moved, spread, more in responses:
            if likelihood.family.gaussian:  # the paper's M step, exact in the method's two moments
                spread = spread + more
            if any(parameter.kind == "ordered" for parameter in likelihood.family.parameters):
                spread = terms.delta * spread  # thresholds are intercepts, and follow beta's rule
            d0, d1, d2 = likelihood.derivatives(2, at)
            total += (d0 + d1 * moved + 0.5 * d2 * spread).sum()
        return total

    return jax.grad(expected_loglik)(conditional.parameters)
