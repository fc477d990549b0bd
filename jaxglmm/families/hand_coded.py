"""Hand-coded derivatives beside the automatic ones: on a grid, and on the rows of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row, show_outcome
from jaxglmm.families.catalogue import lookup
from jaxglmm.families.finiteness import ORDINALS
from jaxglmm.families.grid import ORDERS, on_grid, outcome_labels, read_grid

if TYPE_CHECKING:
    import pandas as pd

_RELATIVE = 1e-6  # a smaller difference moves no estimate
_OF_LOWER_ORDERS = 1e-10  # a derivative may be what is left when terms of their size cancel
_LINK_RANGE = 40.0  # within it eta is taken to have units of order one, and beyond it the units of y
_NUDGE = 2e-12  # of eta: enough to change each rounding, and too little to change a formula's value
_TIMES_NOISE = 100


def compare_derivatives(
    family: Family,
    y: ArrayLike,
    eta: ArrayLike | None = None,
    *,
    values: Mapping[str, ArrayLike] | None = None,
) -> "pd.DataFrame":
    """Tabulate a family's hand-coded derivatives beside the automatic ones, by derivative, y and eta.

    The arguments are those of `check_family`. The relative difference is taken to the larger of the two,
    and is infinite where either is not finite.
    """
    import pandas as pd

    family = lookup(family)
    if not family.hand_coded:
        raise InputError(
            f"The family {family.name!r} has no hand-coded derivatives. "
            "Add them with family.with_derivatives(d1, d2, d3, d4), or any of the four."
        )
    family, y, eta, rows = read_grid(family, y, eta, values)
    orders = _written(family)
    by_hand = on_grid(family, y, eta, rows, orders[-1])[orders].ravel()
    automatic = on_grid(replace(family, hand_coded=()), y, eta, rows, orders[-1])[orders].ravel()
    with np.errstate(all="ignore"):
        difference = by_hand - automatic
        relative = np.abs(difference) / np.maximum(np.abs(by_hand), np.abs(automatic))
    points = product([ORDERS[order] for order in orders], outcome_labels(y, rows), eta)
    return pd.DataFrame(points, columns=["derivative", "y", "eta"]).assign(
        hand_coded=by_hand,
        automatic=automatic,
        difference=difference,
        relative_difference=np.where(difference == 0, 0.0, np.where(np.isnan(relative), np.inf, relative)),
    )


def _written(family: Family) -> list[int]:
    """The orders of the derivatives that are hand-coded."""
    return [order for order, function in enumerate(family.hand_coded, 1) if function]


def disagreements(family: Family, rows: FamilyRows, labels: Sequence[Any], response: str) -> list[str]:
    """A message for each hand-coded derivative that is more than rounding from the automatic one."""
    if not family.hand_coded:
        return []
    automatic_family, reach = replace(family, hand_coded=()), 1 + np.abs(rows.eta) / _LINK_RANGE
    orders = _written(family)

    def both(rows: FamilyRows) -> np.ndarray:
        return np.array([derivatives_by_row(which, orders[-1], rows) for which in (family, automatic_family)])

    try:
        by_hand, automatic = both(rows)
    except InputError:  # JAX has no such derivatives, which may be why they were written by hand
        return []
    with np.errstate(all="ignore"):
        gaps, allowed = np.abs(by_hand - automatic), _RELATIVE * np.abs(automatic)
        lower_orders = np.ones(len(reach))
        for order in range(1, len(gaps)):
            lower_orders = (lower_orders + np.abs(automatic[order - 1])) / reach
            allowed[order] += _OF_LOWER_ORDERS * lower_orders
        # Where the automatic derivative fails, the hand-coded one may be there to mend it.
        differs = np.isfinite(allowed) & ~(gaps <= allowed)
        differs[np.setdiff1d(range(len(gaps)), orders)] = False  # those only inherit a mistake
        if len(suspects := np.flatnonzero(differs.any(axis=0))):
            # Rounding error changes erratically from one eta to the next, and a mistake does not.
            near = rows.take(suspects)
            moved = [near._replace(eta=near.eta + step * _NUDGE * reach[suspects]) for step in range(-3, 4)]
            noise = np.ptp([np.subtract(*both(nudged)) for nudged in moved], axis=0)
            differs[:, suspects] &= ~(gaps[:, suspects] <= _TIMES_NOISE * noise)
    messages = []
    for order in np.flatnonzero(differs.any(axis=1)).tolist():
        row = int(np.argmax(np.where(differs[order], gaps[order], -1.0)))
        messages.append(
            f"The hand-coded {ORDINALS[order]} ({ORDERS[order]}) of the family {family.name!r} differs "
            f"from the automatic one in {differs[order].sum():,} of {len(rows.y):,} rows of {response!r}. "
            f"In row {labels[row]} (y = {show_outcome(rows, row)}, eta = {rows.eta[row]:.6g}) it is "
            f"{by_hand[order, row]:.8g}, against {automatic[order, row]:.8g}. Correct it, with the help of "
            "jaxglmm.compare_derivatives."
        )
    return messages
