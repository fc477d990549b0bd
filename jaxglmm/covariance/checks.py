"""Checks of the numbers, matrices and held entries that users give to structures."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxglmm.exceptions import InputError

Dimension = str | int
Held = tuple[tuple[Any, Any, float], ...]  # (dimension, dimension, value); indices once bound

TOLERANCE = 1e-10  # on the scale of correlations


def finite_number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def checked_rank(matrix: np.ndarray, what: str) -> int:
    """The rank of a square matrix, whatever its units. Refuses one that is no covariance matrix."""
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} has entries that are not finite.")
    variances = np.diag(matrix)
    if (variances < 0).any():
        raise InputError(f"{what} is not positive semi-definite: it has the variance {variances.min():.3g}.")
    scales = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = matrix / np.outer(scales, scales)
    if np.abs(correlation - correlation.T).max() > TOLERANCE:
        raise InputError(f"{what} is not symmetric. Give the covariance matrix itself, not a factor of it.")
    eigenvalues = np.linalg.eigvalsh(correlation)
    if eigenvalues[0] < -TOLERANCE or matrix[variances == 0].any():
        raise InputError(
            f"{what} is not positive semi-definite: its covariances are too large for its variances."
        )
    return int(np.sum(eigenvalues > TOLERANCE))


def read_held(zero: Any, fixed: Any) -> Held:
    """The arguments `zero` and `fixed` as one list of entries."""
    if isinstance(zero, str | Mapping) or not isinstance(zero, Iterable):
        raise InputError(f"zero= takes a list of pairs, such as [('a', 'b')], not {zero!r}.")
    if fixed is not None and not isinstance(fixed, Mapping):
        raise InputError(f"fixed= takes a dict, such as {{'a': 1.0, ('a', 'b'): 0.3}}, not {fixed!r}.")
    held = [(*_pair(pair, "zero"), 0.0) for pair in zero]
    for first, second, _ in held:
        if first == second:
            raise InputError(f"zero= is for covariances. For a variance, use fixed={{{first!r}: 0.0}}.")
    for key, value in (fixed or {}).items():
        pair = _pair(key if isinstance(key, tuple) else (key, key), "fixed")
        held.append((*pair, finite_number(value, f"fixed[{key!r}]")))
    return tuple(sorted(set(held), key=repr))


def bind_held(held: Held, dimensions: Sequence[str]) -> Held:
    """The entries by index, each once, in the upper triangle."""
    values: dict[tuple[int, int], float] = {}
    for first, second, value in held:
        i, j = sorted((_index(first, dimensions), _index(second, dimensions)))
        entry = f"variance of {dimensions[i]!r}"
        if i != j:
            entry = f"covariance of {dimensions[i]!r} and {dimensions[j]!r}"
        if values.setdefault((i, j), value) != value:
            raise InputError(f"The {entry} is held at both {values[i, j]:g} and {value:g}. Keep one.")
        if i == j and value < 0:
            raise InputError(f"The {entry} is held at {value:g}, but a variance cannot be negative.")
    return tuple((i, j, value) for (i, j), value in sorted(values.items()))


def _pair(pair: Any, argument: str) -> tuple[Dimension, Dimension]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise InputError(f"{argument}= names a covariance by a pair such as ('a', 'b'), not by {pair!r}.")
    return _dimension(pair[0]), _dimension(pair[1])


def _dimension(dimension: Any) -> Dimension:
    if isinstance(dimension, str):
        return str(dimension)
    if isinstance(dimension, Integral) and not isinstance(dimension, bool):
        return int(dimension)
    raise InputError(f"A dimension is given by its name or its index, not by {dimension!r}.")


def _index(dimension: Dimension, dimensions: Sequence[str]) -> int:
    if isinstance(dimension, str) and dimension in dimensions:
        return list(dimensions).index(dimension)
    if str(dimension) in dimensions and list(dimensions).index(str(dimension)) != dimension:
        raise InputError(
            f"The dimension {dimension} could be a name or an index among {list(dimensions)}. "
            f"Give its name as text, such as '{dimension}'."
        )
    if isinstance(dimension, int) and 0 <= dimension < len(dimensions):
        return dimension
    raise InputError(
        f"The covariance matrix has no dimension {dimension!r}. Use one of the names {list(dimensions)}, "
        f"or an index from 0 to {len(dimensions) - 1}."
    )
