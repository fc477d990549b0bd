"""The effects' posterior in the coordinates z in which a normal approximation to it is standard.

With normal sites in place of the rows' likelihoods, u = mean + R z for R R' = V. The likelihood is then
exactly the sites' mass times E[exp(excess)] for white z, where the excess is the sum over rows of the
log-likelihood less the site. For normal rows it is zero.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglmm.linalg.shapes import EffectByChain, LevelBlocks, PerEffect, PerRow, RowByChain, Scalar
from jaxglmm.linalg.system import Factor, System
from jaxglmm.posterior.conditional import Conditional, Data, Parameters, condition
from jaxglmm.posterior.mode import gradient, log_density
from jaxglmm.posterior.propagation import Sites
from jaxglmm.tiers import kernel

_STEEPEST = 1e100  # far beyond any slope that a chain could accept, and safe to square


class Standardised(NamedTuple):
    conditional: Conditional
    factor: Factor  # of the sites' precisions
    sites: Sites  # centred on their mean of eta
    heights: PerRow  # the log-likelihood there, which each site is given too
    mean: PerEffect
    log_mass: Scalar  # of the prior times the sites


@kernel
def standardise(
    data: Data, system: System, parameters: Parameters, sites: Sites, guess: PerEffect
) -> Standardised:
    """`guess` is near the sites' mean of the effects."""
    conditional = condition(data, parameters)
    factor = system.solver.factorise(system.operator, conditional.A, sites.precision)
    slope = sites.centred_at(conditional.eta(system.operator, guess)).slope
    mean = guess + system.solver.solve(factor, gradient(conditional, system, guess, slope))
    sites = sites.centred_at(conditional.eta(system.operator, mean))
    (heights,) = conditional.derivatives(0, sites.centre)
    log_mass = log_density(conditional, system, mean, heights) - 0.5 * factor.logdet
    return Standardised(conditional, factor, sites, heights, mean, log_mass)


def excess(posterior: Standardised, system: System, z: EffectByChain) -> RowByChain:
    """Each row's log-likelihood less its site."""
    return _excess_in_eta(posterior, system, _root(posterior, system)(z), 0)[0]


def excess_and_gradient(
    posterior: Standardised, system: System, z: EffectByChain
) -> tuple[RowByChain, EffectByChain]:
    """The gradient is that of the rows' sum, in z."""
    deviations, transposed_root = jax.vjp(_root(posterior, system), z)
    rows, slopes = _excess_in_eta(posterior, system, deviations, 1)
    # One row's overflow must not reach independent effects through the zeros of a dense solve.
    slopes = jnp.where(jnp.abs(slopes) < _STEEPEST, slopes, 0.0)
    return rows, transposed_root(system.operator.transposed_times(posterior.conditional.A, slopes))[0]


@kernel
def mean_score(
    data: Data, system: System, parameters: Parameters, sites: Sites, guess: PerEffect, z: EffectByChain
) -> tuple[Parameters, Sites]:
    """The gradient of the log mass plus the chains' mean excess, with z held still."""

    def mean_log_weight(parameters: Parameters, sites: Sites) -> Scalar:
        posterior = standardise(data, system, parameters, sites, guess)
        return posterior.log_mass + excess(posterior, system, z).sum(0).mean()

    return jax.grad(mean_log_weight, (0, 1))(parameters, sites)


@kernel
def excess_moments(
    posterior: Standardised, system: System, z: EffectByChain, pull: EffectByChain
) -> tuple[PerEffect, LevelBlocks]:
    """What the chains add to the sites' first and second moments of u about their mean.

    With `pull` the gradient of the excess, Stein's lemma gives E[z] = E[pull] and E[z z'] = I + E[z pull'].
    These vary far less than z itself.
    """
    root, split = _root(posterior, system), system.operator.split
    shifts = root(pull)
    pairs = zip(split(root(z)), split(shifts), strict=True)
    products = [(left[:, :, None] * right[:, None]).mean(-1) for left, right in pairs]
    return shifts.mean(1), tuple(0.5 * (product + jnp.swapaxes(product, 1, 2)) for product in products)


def _root(posterior: Standardised, system: System) -> Callable[[jax.Array], jax.Array]:
    return partial(system.solver.draw, posterior.factor)


def _excess_in_eta(
    posterior: Standardised, system: System, deviations: EffectByChain, order: int
) -> list[RowByChain]:
    """The rows' excess, and at order one its derivative in eta."""
    centre, slope, precision = (part[:, None] for part in posterior.sites)
    change = system.operator.times(posterior.conditional.A, deviations)
    exact = jax.vmap(partial(posterior.conditional.derivatives, order), 1, 1)(centre + change)
    height = posterior.heights[:, None] + change * (slope - 0.5 * precision * change)
    site = height, slope - precision * change
    return [of_row - of_site for of_row, of_site in zip(exact, site, strict=False)]
