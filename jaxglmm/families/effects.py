"""Distributions of effects: any family of real outcomes, at eta = 0, as the density of a level's effect."""

from dataclasses import dataclass, replace
from math import log, pi
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm import special
from jaxglmm.exceptions import InputError
from jaxglmm.families import cdfs
from jaxglmm.families.base import Family
from jaxglmm.families.catalogue import lookup
from jaxglmm.families.define import family
from jaxglmm.families.tracing import traced
from jaxglmm.messages import suggestion

UNIT = "unit of effects"  # a column, under a name that no argument can have

_STEP = 0.05
_LOGS = np.arange(-25.0, 25.0, _STEP)  # of the distance from zero, so that any scale and any tail is covered
_LONG_TAIL = 1e-6  # the share of the variance at the last nodes, beyond which it is infinite


def _log_gamma_sample(rng: np.random.Generator, eta: np.ndarray, shape: Any) -> np.ndarray:
    """By way of a larger shape, since the gamma of a small one underflows."""
    size = np.shape(eta)
    return eta + np.log(rng.gamma(shape + 1, 1 / shape, size)) - rng.standard_exponential(size) / shape


@family(
    params={"shape": "positive"},
    mean=lambda eta, shape: eta + jax.scipy.special.digamma(shape) - jnp.log(shape),
    variance=lambda eta, shape: jax.scipy.special.polygamma(1, shape) + 0 * eta,
    sample=_log_gamma_sample,
    cdf=lambda y, eta, shape: cdfs.scipy_special().gammainc(shape, shape * np.exp(y - eta)),
    start=lambda y: {"shape": max(1 / y.var(), 1 / y.std())},
)
def log_gamma(y: Array, eta: Array, shape: Array) -> Array:
    """exp(y - eta) is gamma, with mean 1 and variance 1 / shape."""
    constant = jnp.log(shape / (2 * pi)) / 2 - special.stirling_error(jnp.log(shape))
    return constant - shape * (jnp.expm1(y - eta) - (y - eta))


_BUILT_IN = {
    "student_t": lookup("student_t"),
    "skew_normal": lookup("skew_normal"),
    "log_gamma": replace(log_gamma, original=log_gamma),
}


def distribution_of(given: Any, subject: str) -> Family | None:
    """None for the normal."""
    if isinstance(given, str):
        if given not in (names := ["normal", *_BUILT_IN]):
            raise InputError(f"{subject} has no distribution {given!r}. {suggestion(given, names)}")
        return _BUILT_IN.get(given)
    if not isinstance(given, Family):
        raise InputError(f"{subject} takes the name of a distribution, or a family, not {given!r}.")
    if needed := [name for name in given.columns if name not in given.optional_columns]:
        raise InputError(
            f"{subject} has no data for the argument {needed[0]!r} of the family {given.name!r}."
        )
    is_real = given.support is None or np.all(given.support(np.array([-1.5, 0.0, 0.5])))
    if given.outcome != "number" or given.vector or not is_real:
        raise InputError(f"{subject} needs a family of all real numbers, which {given.name!r} is not.")
    return traced(replace(given, hand_coded=()), np.zeros(1), {})


def is_named(distribution: Family) -> bool:
    return _BUILT_IN.get(distribution.name) == distribution


@dataclass(frozen=True)
class _OverNormal:
    """The log of an effect's density over the normal one that the kernels give it, whose s.d. is `UNIT`."""

    distribution: Family

    def __call__(self, y: Array, eta: Array, **values: Any) -> Array:
        unit = values.pop(UNIT)
        normal = -0.5 * (eta / unit) ** 2 - jnp.log(unit) - log(2 * pi) / 2
        return self.distribution.log_likelihood(eta, jnp.zeros_like(eta), **values) - normal


def as_rows_family(distribution: Family) -> Family:
    """The family of a row whose eta is one level's effect, and which gives that effect this distribution."""
    made = replace(distribution, log_likelihood=_OverNormal(distribution), columns=(UNIT,), gaussian=False)
    return replace(made, original=made if distribution.is_builtin else None)


def mass_and_variance(distribution: Family, values: dict[str, Any], unit: Any) -> tuple[Array, Array]:
    """By the trapezoid rule on each side of zero. `unit` is within some powers of ten of its scale."""
    effects = unit * np.outer([-1, 1], np.exp(_LOGS)).ravel()

    def log_densities(at: Array, values: dict[str, Any]) -> Array:
        return jax.vmap(lambda effect: distribution.log_likelihood(effect, jnp.zeros(()), **values))(at)

    is_possible = log_densities(effects, jax.lax.stop_gradient(values)) > -1e3
    densities = jnp.exp(log_densities(jnp.where(is_possible, effects, 0.0), values))
    masses = is_possible * densities * jnp.abs(effects) * _STEP
    squares = masses * (effects - masses @ effects) ** 2
    is_finite = squares.reshape(2, -1)[:, -1].sum() < _LONG_TAIL * squares.sum()
    return masses.sum(), jnp.where(is_finite, squares.sum(), jnp.inf)
