"""A design's arrays in the kernels' form: padded to common sizes, with well-conditioned model matrices."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from jaxglmm.covariance.base import Axes
from jaxglmm.design.arrays import ABSENT, Design, ErrorLayout, Group, Membership, ResponseArrays
from jaxglmm.linalg.direct.ordering import GroupLevels
from jaxglmm.linalg.tools import bucket
from jaxglmm.posterior.conditional import Rows
from jaxglmm.posterior.residual_covariance import ErrorBlocks

_FEWEST_ROWS = 512
_FEWEST_EFFECTS = 32
_FEWEST_SUBJECTS = 32


def standardiser(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The upper triangular T for which X T has orthogonal columns with a mean square of one."""
    if X.shape[1] == 0:
        return np.zeros((0, 0))
    upper = np.linalg.qr(X * np.sqrt(weights / weights.sum())[:, None], mode="r")
    return solve_triangular(upper * np.sign(np.diag(upper))[:, None], np.eye(len(upper)))


def pack_rows(
    response: ResponseArrays, standardisers: dict[str | None, np.ndarray], error_axes: Axes | None
) -> Rows:
    """`standardisers` holds X's under None, and those of the parameters' formulas by name."""
    predictors, (places, size) = response.predictors, row_places(response)

    def spread(values: np.ndarray, fill: Any) -> Any:
        packed = np.empty((size, *values.shape[1:]))
        packed[len(values) if isinstance(places, slice) else 0 :] = fill
        packed[places] = values
        return packed

    def copy_first(values: np.ndarray) -> Any:
        return spread(values, values[0])  # a valid row, so that padding has finite derivatives

    X, weights = copy_first(predictors.X.values @ standardisers[None]), spread(response.weights, 0.0)
    if response.errors is None or error_axes is None:
        designs = predictors.parameter_designs.items()
        return Rows(
            response.family,
            copy_first(response.y),
            weights,
            copy_first(predictors.offset),
            X,
            {name: copy_first(values) for name, values in predictors.columns.items()},
            {name: copy_first(design.values @ standardisers[name]) for name, design in designs},
            None,
        )
    length = _rows_of_a_subject(response.errors)
    visits = np.where(weights > 0, spread(response.errors.visits, ABSENT), ABSENT).astype(np.int32)
    patterns, pattern_of = np.unique(visits.reshape(-1, length), axis=0, return_inverse=True)
    patterns = np.pad(
        patterns, ((0, bucket(len(patterns), 8) - len(patterns)), (0, 0)), constant_values=ABSENT
    )
    precision = spread(response.weights * predictors.columns.get("precision", 1.0), 0.0)
    arrays: tuple[Any, ...] = (patterns, pattern_of.ravel(), np.sqrt(precision).reshape(-1, length))
    errors = ErrorBlocks(response.errors.structure, error_axes, *arrays)
    zeros, ones = spread(np.zeros_like(response.y), 0.0), spread(np.ones_like(response.y), 1.0)
    return Rows(
        response.family,
        zeros,
        weights,
        spread(predictors.offset - response.y, 0.0),
        X,
        {"sigma": ones},
        {},
        errors,
    )


def row_places(response: ResponseArrays) -> tuple[slice | np.ndarray, int]:
    """Where the response's rows go among its packed rows, and how many of those there are."""
    if response.errors is None:
        return slice(len(response.y)), bucket(len(response.y), _FEWEST_ROWS)
    subjects, length = response.errors.subjects, _rows_of_a_subject(response.errors)
    order = np.lexsort((response.errors.visits, subjects))
    places = np.empty_like(order)
    places[order] = subjects[order].astype(np.int64) * length + _rank_within(subjects[order])
    return places, bucket(int(subjects.max()) + 1, _FEWEST_SUBJECTS) * length


def pack_group(design: Design, group: Group) -> tuple[GroupLevels, np.ndarray]:
    """The group's levels, (members, rows), and values, (members, dimensions, rows), over all responses."""
    k = len(group.dimensions)
    parts = [(_membership(response, group.name), *row_places(response)) for response in design.responses]
    members = max(part.levels.shape[1] for part, _, _ in parts if part is not None)
    n_rows = sum(size for _, _, size in parts)
    levels, values = np.full((members, n_rows), ABSENT, dtype=np.int32), np.zeros((members, k, n_rows))
    start = 0
    for part, places, size in parts:
        own = slice(start, start := start + size)
        if part is not None:
            levels[: part.levels.shape[1], own][:, places] = part.levels.T
            values[: part.levels.shape[1], :, own][:, :, places] = part.values.transpose(1, 2, 0)
    precision = None if group.level_covariance is None else np.linalg.inv(group.level_covariance)
    return GroupLevels(
        levels, (bucket(len(group.levels), max(_FEWEST_EFFECTS // k, 1)), k), precision
    ), values


def _membership(response: ResponseArrays, group: str) -> Membership | None:
    """Whitening mixes a subject's rows, so with correlated errors each gets all of the subject's levels."""
    membership = response.predictors.memberships.get(group)
    if membership is None or response.errors is None:
        return membership
    subjects = response.errors.subjects.astype(np.int64)
    rows, members = np.nonzero(membership.levels != ABSENT)
    stride = int(membership.levels.max()) + 1
    pairs, pair_of = np.unique(
        subjects[rows] * stride + membership.levels[rows, members], return_inverse=True
    )
    slots = _rank_within(pairs // stride)
    levels = np.full((subjects.max() + 1, slots.max() + 1), ABSENT, dtype=np.int32)
    levels[pairs // stride, slots] = pairs % stride
    values = np.zeros((len(subjects), levels.shape[1], membership.values.shape[2]))
    np.add.at(values, (rows, slots[pair_of]), membership.values[rows, members])
    return Membership(levels[subjects], values)


def _rows_of_a_subject(errors: ErrorLayout) -> int:
    return int(np.bincount(errors.subjects).max())


def _rank_within(ordered_keys: np.ndarray) -> np.ndarray:
    return np.arange(len(ordered_keys)) - np.searchsorted(ordered_keys, ordered_keys)
