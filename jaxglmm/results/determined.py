"""Which quantities the data determine, and their standard errors."""

import numpy as np

from jaxglmm import tolerances
from jaxglmm.marginal.quantities import Quantity, ends
from jaxglmm.optimise.solution import Solution


def moves(quantity: Quantity, directions: np.ndarray) -> np.ndarray:
    """The sign of the quantity's change along each direction; 0 where it stays as it is."""
    gradient, within = _scaled(np.nan_to_num(quantity.gradient))[0], directions[quantity.part]
    changes, noise = gradient @ within, np.linalg.norm(gradient) * np.linalg.norm(within, axis=0)
    return np.sign(changes) * (np.abs(changes) > tolerances.UNDETERMINED * noise)


def is_open(quantity: Quantity, flat: np.ndarray) -> bool:
    """Whether the quantity moves along a direction that the data do not determine."""
    return bool(moves(quantity, flat).any())


def limit_side(quantity: Quantity, limits: np.ndarray) -> int:
    """1 if the estimate is really the upper end of its range, -1 if the lower, and 0 if it is neither.

    A threshold that only closes a gap moves by less and less, and stays finite.
    """
    if quantity.dimensions and quantity.range == "free":
        limits = limits[:, np.abs(quantity.gradient @ limits[quantity.part]) > tolerances.INVOLVED]
    return 0 if quantity.kind == "variance" else int(np.sign(moves(quantity, limits).sum()))


def at_its_limit(quantity: Quantity, limits: np.ndarray) -> Quantity:
    """The quantity, with its value set to the end of its range if the estimate was diverging to it."""
    side = limit_side(quantity, limits)
    return quantity._replace(value=ends(quantity.range)[side > 0]) if side else quantity


def is_undetermined(gradient: np.ndarray, flat_rows: np.ndarray) -> np.ndarray:
    """Whether each linear form changes along a flat direction, relative to the sizes of its terms."""
    sizes = np.abs(gradient) @ np.abs(flat_rows)
    return np.any(np.abs(gradient @ flat_rows) > tolerances.UNDETERMINED * sizes, axis=-1)


def is_held(quantity: Quantity, solution: Solution) -> bool:
    """Whether the model itself fixes it. A zero may instead be an estimate on a boundary."""
    is_built_in = quantity.value != 0 or quantity.entry == "loading" or not solution.boundaries
    return not quantity.gradient.any() and is_built_in


def standard_error(quantity: Quantity, solution: Solution) -> float:
    """NaN for what is held fixed, lies on a boundary, or moves along a direction that the data leave open."""
    part, (gradient, size) = quantity.part, _scaled(quantity.gradient)
    error = float(np.linalg.norm(gradient @ solution.root[part]))
    return size * error if error > 0 and not is_open(quantity, solution.flat) else np.nan


def _scaled(gradient: np.ndarray) -> tuple[np.ndarray, float]:
    """The gradient over its largest entry, so that its square cannot under- or overflow; and that entry."""
    size = float(np.abs(gradient).max(initial=0.0)) or 1.0
    return gradient / size, size
