"""Thresholds that stand for an ordinal response's intercept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.families.base import Family
from jaxglmm.linalg.shapes import Scalar
from jaxglmm.tiers import kernel


class Intercept(NamedTuple):
    """Adding c to eta, and sign * c to all of this ordered parameter, leaves the likelihood as it is."""

    parameter: str
    sign: float


def threshold_intercept(response: ResponseArrays) -> Intercept | None:
    family = response.family
    names = [parameter.name for parameter in family.parameters if parameter.kind == "ordered"]
    if family.outcome != "ordinal" or not names:
        return None
    if family.is_builtin:
        return Intercept(names[0], 1.0)
    values = family.starting_values(response.y, response.predictors.columns)
    eta = values.pop("eta")
    values |= {name: column[0] for name, column in response.predictors.columns.items()}
    categories = np.arange(len(response.outcome_labels), dtype=float)
    plain, *shifted = np.asarray(_shifted(family, names[0], categories, eta, values))
    signs = [sign for sign, logliks in zip((1.0, -1.0), shifted, strict=True) if np.allclose(logliks, plain)]
    return Intercept(names[0], signs[0]) if signs else None


@kernel(static_argnums=(0, 1))
def _shifted(
    family: Family, name: str, categories: Float[jax.Array, " categories"], eta: Scalar, values: dict
) -> Float[jax.Array, "3 categories"]:
    """Each category's log-likelihood: as given, and after the thresholds move with eta and against it."""

    def logliks(shift: jax.Array, sign: jax.Array) -> jax.Array:
        moved = values | {name: values[name] + sign * shift}
        return jax.vmap(lambda y: family.derivatives(0, y, eta + shift, moved)[0])(categories)

    return jax.vmap(logliks)(jnp.array([0.0, 1.0, 1.0]), jnp.array([0.0, 1.0, -1.0]))
