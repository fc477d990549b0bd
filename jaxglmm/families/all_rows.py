"""Calls a family's NumPy functions, the sampler and the cdf, on all rows at once."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family

_ROLES = {"sample": "sampler", "cdf": "cdf"}


def on_all_rows(
    family: Family, part: str, first: Any, eta: np.ndarray, values: Mapping[str, Any]
) -> np.ndarray:
    """`part` is "sample" or "cdf", and `first` its generator or y.

    A user's function gets each scalar parameter with a value for each row, or `rng.exponential(tau)` would
    be one draw for all. Those stay scalars with which it would otherwise fail, as in `float(tau)`.
    """
    function, shape = getattr(family, part), (len(eta), *family.outcome_shape)
    scalars = [p.name for p in family.parameters if not (family.is_builtin or np.ndim(values[p.name]))]

    def call(spread: list[str]) -> np.ndarray:
        by_row = {name: np.full(len(eta), values[name]) for name in spread}
        return np.asarray(function(first, eta, **dict(values) | by_row), dtype=float)

    def attempt(spread: list[str]) -> np.ndarray | None:
        with suppress(Exception):  # a user's function may raise anything, and the last call reports it
            return found if (found := call(spread)).shape == shape else None
        return None

    state = first.bit_generator.state if part == "sample" else None
    if scalars:
        if (found := attempt(scalars)) is not None:
            return found
        scalars = [name for name in scalars if attempt([name]) is not None]
        scalars = [] if attempt(scalars) is None else scalars
        if state is not None:  # so that the attempts change no seeded draw
            first.bit_generator.state = state
    try:
        return call(scalars)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        hint = " It is given an array with a value for each row, of eta and of each scalar parameter."
        raise InputError(
            f"The {_ROLES[part]} of the family {family.name!r} failed for linear predictors from "
            f"{eta.min():.3g} to {eta.max():.3g}: {str(error).rstrip('.')}.{hint * (not family.is_builtin)}"
        ) from error
