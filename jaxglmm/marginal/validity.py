"""Refusals that need the whole model: a family that fails on its data, misplaced REML, a model too large."""

from collections.abc import Sequence
from math import prod

import jax
import numpy as np

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.direct.ordering import Ordering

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


def require_normal(design: Design) -> None:
    if others := [own for own in design.responses if not own.family.gaussian]:
        raise InputError(
            f"REML needs every response to be normal, but {others[0].name!r} is {others[0].family.name}. "
            "Use maximum likelihood, reml=False."
        )


def require_memory(design: Design, ordering: Ordering, limit_gb: float) -> None:
    needed = ordering.estimated_bytes() / 1e9
    if needed <= limit_gb:
        return
    dense = list(zip(ordering.order[len(ordering.edges) :], ordering.remainder, strict=True))
    terms = ", ".join(
        f"{design.groups[index].name!r} ({len(design.groups[index].levels):,} levels x {levels.shape[1]})"
        for index, levels in sorted(dense, key=lambda pair: -prod(pair[1].shape))
    )
    cause = (
        f"These terms are crossed or have multiple members, so their effects form one dense matrix: {terms}."
        if dense
        else f"Its rows each touch up to {ordering.n_slots} effects."
    )
    raise InputError(
        f"This model needs about {needed:,.1f} GB, over the limit of {limit_gb:,.3g} GB. {cause} "
        f"Drop or coarsen a term, or pass memory_limit={np.ceil(needed * 1.1):.0f} (in GB) if there is room."
    )
