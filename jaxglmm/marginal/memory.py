"""The refusal of a model that would not fit in memory, before anything large is allocated."""

from math import prod

import numpy as np

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.direct.ordering import Ordering
from jaxglmm.linalg.iterative.analysis import count_exact
from jaxglmm.linalg.iterative.solver import BATCH
from jaxglmm.linalg.levels import count_effects
from jaxglmm.marginal.layout import Layout
from jaxglmm.marginal.packing import row_places

_SQUARES = 16  # parameters x parameters arrays alive at once: informations, secants and their axes
_COLUMNS = 4  # copies of each array that has a column for each parameter
_ROW_COPIES, _EFFECT_COPIES = 14, 6  # the iterative solver's: of A, and of each column that it solves for


def needed_gb(design: Design, ordering: Ordering) -> float:
    return max(_bytes(design, Layout(design), ordering)) / 1e9  # their peaks come at different times


def require_memory(design: Design, ordering: Ordering, limit_gb: float, needs_factor: str = "") -> None:
    """`needs_factor` names what rules out the iterative solver, unless the user did."""
    layout = Layout(design)
    for_effects, for_parameters = _bytes(design, layout, ordering)
    needed = max(for_effects, for_parameters) / 1e9
    if needed > limit_gb:
        cause = _by_parameters(design, layout)
        if for_effects > for_parameters:
            cause = _by_effects(design, ordering, needs_factor)
        raise InputError(
            f"This model needs about {needed:,.1f} GB, over the limit of {limit_gb:,.3g} GB. {cause}, "
            f"or pass memory_limit={np.ceil(needed * 1.1):.0f} (in GB) to fit or load if there is room."
        )


def _bytes(design: Design, layout: Layout, ordering: Ordering) -> tuple[int, int]:
    """The peak bytes for the effects, and for the parameters."""
    for_effects, n_effects = ordering.estimated_bytes(), count_effects(ordering.groups)
    if ordering.is_incomplete:
        columns = 2 * count_exact(ordering.remainder) + BATCH
        n_values = ordering.n_rows * ordering.n_slots
        for_effects += 8 * (_ROW_COPIES * n_values + _EFFECT_COPIES * n_effects * columns)
    # The information takes, for each parameter, a column over the rows, the effects and each matrix.
    n_group_parameters = layout.size - layout.n_coefficients
    matrices = sum(len(group.dimensions) ** 2 for group in design.groups) * n_group_parameters
    for response, parts in zip(design.responses, layout.responses, strict=True):
        if response.errors:
            count, visits = parts.errors.stop - parts.errors.start, len(response.errors.positions)
            matrices += count * visits * (visits + row_places(response)[1] // _COLUMNS)
    cells = _SQUARES * layout.size**2 + _COLUMNS * ((ordering.n_rows + n_effects) * layout.size + matrices)
    return for_effects, 8 * cells


def _by_effects(design: Design, ordering: Ordering, needs_factor: str) -> str:
    dense = zip(ordering.order[len(ordering.edges) :], ordering.remainder, strict=True)
    terms = ", ".join(
        f"{design.groups[index].name!r} ({len(design.groups[index].levels):,} levels x {levels.shape[1]})"
        for index, levels in sorted(dense, key=lambda pair: -prod(pair[1].shape))
        if design.groups
    )
    if ordering.is_incomplete or not terms:
        return f"Its rows each touch up to {ordering.n_slots} effects. Drop or coarsen a term"
    cause = (
        f"These terms are crossed or have multiple members, so their effects form one dense matrix: {terms}."
    )
    if needs_factor:
        return f"{needs_factor} needs the direct solver. {cause} Do without it, drop or coarsen a term"
    return f"{cause} Use solver='iterative', drop or coarsen a term"


def _by_parameters(design: Design, layout: Layout) -> str:
    parts = {
        f"the covariance of {group.name!r}": part
        for group, part in zip(design.groups, layout.groups, strict=True)
    }
    for response, places in zip(design.responses, layout.responses, strict=True):
        parts[f"the coefficients of {response.name!r}"] = slice(places.beta.start, places.errors.start)
        parts[f"the errors of {response.name!r}"] = places.errors
    name, largest = max(parts.items(), key=lambda item: item[1].stop - item[1].start)
    return (
        f"It has {layout.size:,} parameters, {largest.stop - largest.start:,} of them in {name}. "
        "Use fewer terms or a simpler covariance structure"
    )
