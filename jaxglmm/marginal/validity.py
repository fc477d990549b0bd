"""Refusals that need the whole model: a family that fails on its data, misplaced REML, a model too large."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError

_ORDINALS = (
    "log-likelihood",
    "first derivative",
    "second derivative",
    "third derivative",
    "fourth derivative",
)


def require_finite_derivatives(
    response: ResponseArrays, derivatives: Sequence[jax.Array], where: str
) -> None:
    for name, values in zip(_ORDINALS, derivatives, strict=False):
        own = np.asarray(values)[: len(response.y)]
        if not np.isfinite(own).all():
            row = int(np.argmin(np.isfinite(own)))
            raise InputError(
                f"The family {response.family.name!r} gives a {name} of {own[row]} in row "
                f"{response.predictors.index[row]} of {response.name!r} (y = {response.y[row]:g}) {where}. "
                "Check that y is in its support, give the family a `start`, and see jaxglmm.check_family."
            )
