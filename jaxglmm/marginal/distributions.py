"""Effects that are not normal: where their distribution's parameters start, and the variance that they imply.

The kernels keep such a group normal, with a variance held at its rough guess. Each level gets one more row,
whose likelihood is the ratio of the two densities. So every solver and method serves it unchanged.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.design.arrays import Group
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.families.effects import mass_and_variance
from jaxglmm.linalg.shapes import Scalar, Theta
from jaxglmm.marginal.start.kinks import kink_scale
from jaxglmm.marginal.start.search import searched_starts
from jaxglmm.posterior.conditional import PackedRows
from jaxglmm.tiers import kernel

_MADE_UP = 512  # effects, to which a start is fitted
_LOST_MASS = 1e-3


def constrained(distribution: Family, theta: Any, xp: Any = jnp) -> dict[str, Any]:
    values, end = {}, 0
    for parameter in distribution.parameters:
        raw = theta[end : (end := end + prod(parameter.raw_shape))]
        values[parameter.name] = parameter.constrain(raw.reshape(parameter.raw_shape), xp)
    return values


@dataclass(frozen=True)
class Implied(Structure):
    """The effects' variance as a function of their distribution's parameters, for reports."""

    distribution: Family

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.distribution.name

    def start(self, axes: Axes) -> np.ndarray:
        return np.zeros(sum(prod(parameter.raw_shape) for parameter in self.distribution.parameters))

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        values = constrained(self.distribution, theta)
        if self.distribution.variance is None:
            return mass_and_variance(self.distribution, values, axes.basis[0, 0])[1].reshape(1, 1)
        return jnp.reshape(self.distribution.variance(jnp.zeros(()), **values), (1, 1))


def starts_of(group: Group, sd: float) -> tuple[list[np.ndarray], float]:
    """Parameters that fit made-up effects of about this size; and the scale of any kinks in the density.

    The effects have a little skew and long tails, so that no shape starts at a limit. An unbounded
    parameter may be a skew, which has a maximum on each side of zero, so their mirror image is fitted too.
    """
    family, z = group.distribution, ndtri((np.arange(_MADE_UP) + 0.5) / _MADE_UP)
    assert family
    shape = np.sinh(1.2 * np.arcsinh(z) + 0.15)
    has_skew, found = any(parameter.kind == "free" for parameter in family.parameters), []
    for sign in (1, -1)[: 1 + has_skew]:
        y: Any = sign * sd * (shape - shape.mean()) / shape.std()
        values = family.starting_values(y, {})
        raw = [parameter.unconstrain(values[parameter.name]).ravel() for parameter in family.parameters]
        start, no_columns = np.concatenate([[], *raw]), np.zeros((_MADE_UP, 0))
        rows = PackedRows(replace(family, predictors=()), y, 0 * y + 1, 0 * y, no_columns, {}, {}, None)  # type: ignore[arg-type]
        if raw and not family.is_builtin:
            start = searched_starts(rows, start, {"eta", *(family.start(y) if family.start else ())}, None)[0]
        found.append(start)
    if not family.is_builtin and not abs((mass := float(_mass(family, start, sd))) - 1) < _LOST_MASS:
        raise InputError(
            f"The family {family.name!r} is the distribution of the effects of {group.name!r}, but at "
            f"eta = 0 it integrates to {mass:.4g} over y, not to 1. Write it with all its constants."
        )
    return found, kink_scale(rows, start)


@kernel(static_argnums=0)
def _mass(distribution: Family, theta: Theta, unit: Scalar) -> Scalar:
    return mass_and_variance(distribution, constrained(distribution, theta), unit)[0]
