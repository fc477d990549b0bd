"""Giving a group's effects another distribution than the normal."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance import registry
from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.design.arrays import Group
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.linalg.prior import INDEPENDENT
from jaxglmm.messages import show_some


@dataclass(frozen=True)
class HeldAtGuess(Structure):
    """For the kernels. The distribution's own parameters set the effects' variance."""

    name = "unstructured"

    def start(self, axes: Axes) -> np.ndarray:
        return np.zeros(0)

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        return jnp.square(axes.basis)


def with_distribution(group: Group, distribution: Family | None) -> Group:
    if distribution is None:
        return group
    subject = f"effect_distribution[{group.name!r}]"
    if len(group.dimensions) > 1:
        raise InputError(
            f"{subject} needs a group with one effect a level, but this one has "
            f"{show_some(group.dimensions)}. Give the others a group of their own, on a copy of the column."
        )
    if group.prior is not INDEPENDENT or group.structure not in map(
        registry.lookup, ("unstructured", "diagonal")
    ):
        raise InputError(
            f"{subject} makes the effects independent and sets their variance, so that group can have no "
            "covariance= or level_covariance=."
        )
    return replace(group, structure=HeldAtGuess(), distribution=distribution)
