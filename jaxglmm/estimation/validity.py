"""Refusals that need the whole model: misplaced REML, and a model too large."""

from math import prod

import numpy as np

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.ordering import Ordering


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
