"""A design's arrays in the kernels' form: padded to common sizes, with well-conditioned model matrices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxglmm.covariance.base import Axes
from jaxglmm.design.arrays import ABSENT, Design, ErrorLayout, Group, Membership, ResponseArrays
from jaxglmm.families.base import Family
from jaxglmm.linalg.levels import GroupLevels
from jaxglmm.linalg.tools import bucket, pytree, static
from jaxglmm.linalg.tracing import is_traced, namespace
from jaxglmm.marginal.thresholds import Intercept, threshold_intercept
from jaxglmm.posterior.conditional import PackedRows, Values
from jaxglmm.posterior.lines import Lines, count_lines
from jaxglmm.posterior.residual_covariance import ErrorBlocks, WeightedErrors

_FEWEST_ROWS = 512
_FEWEST_EFFECTS = 32
_FEWEST_SUBJECTS = 32
_MOST_KEPT = 4  # dimensions: a reduced-rank group with more has one effect per factor in the kernels

Arrays = dict[str, Any]  # y, offset, weights and X, in the table's rows and units


def arrays_of(response: ResponseArrays) -> Arrays:
    predictors = response.predictors
    return {
        "y": response.y,
        "offset": predictors.offset,
        "weights": response.weights,
        "X": predictors.X.dense(),
    }


class Standardisers(NamedTuple):
    """For each model matrix, the upper triangle that makes its columns orthogonal, of mean square one."""

    X: np.ndarray
    by_parameter: dict[str, np.ndarray]
    intercept: Intercept | None
    centre: np.ndarray  # column means to subtract from X first, if thresholds replace its intercept

    @staticmethod
    def of(response: ResponseArrays) -> "Standardisers":
        X, designs = response.predictors.X, response.predictors.parameter_designs
        shares, intercept = response.weights / response.weights.sum(), threshold_intercept(response)
        centre = X.transposed_times(shares) if intercept else np.zeros(len(X.names))

        def inverse(triangle: np.ndarray) -> np.ndarray:
            return solve_triangular(triangle, np.eye(len(triangle))) if triangle.size else triangle

        by_parameter = {name: inverse(design.triangle(shares)) for name, design in designs.items()}
        standardiser = inverse(X.triangle(shares, centre if intercept else None))
        return Standardisers(standardiser, by_parameter, intercept, centre)


@pytree
class Packing:
    """How one response's arrays become the kernels' rows, in NumPy or inside a trace."""

    family: Family = static()
    source: Any  # each packed row's row in the table. Padding copies the first, to have finite derivatives
    is_real: Any
    standardiser: Any
    centre: Any  # None if X is not centred
    columns: Values
    parameter_designs: Values
    errors: ErrorBlocks | None
    parameter_offsets: Values
    lines: Lines | None

    @staticmethod
    def of(
        response: ResponseArrays, standardisers: Standardisers, error_axes: Axes | None, lines: Lines | None
    ) -> "Packing":
        """Without `lines`, eta is the only linear predictor, as in the GLM that gives starting values."""
        predictors, (places, size) = response.predictors, row_places(response)
        source, is_real = np.zeros(size, dtype=np.int32), np.zeros(size, dtype=bool)
        source[places], is_real[places] = np.arange(len(response.y)), True
        columns: Any = {name: values[source] for name, values in predictors.columns.items()}
        designs: Any = {
            name: (design.values @ standardisers.by_parameter[name])[source]
            for name, design in predictors.parameter_designs.items()
        }
        centre = standardisers.centre if standardisers.intercept else None
        offsets: Any = {name: values[source] for name, values in predictors.parameter_offsets.items()}
        family = response.family if lines else replace(response.family, predictors=())
        errors = None
        if response.errors and error_axes:  # the whitening takes over all of sigma
            sigma = columns.get("sigma", 1.0) * np.exp(offsets.pop("sigma", 0.0))
            precision = is_real * response.weights[source] * columns.pop("precision", 1.0) / sigma**2
            errors = _error_blocks(response.errors, error_axes, source, precision, designs.pop("sigma", None))
            family = family.holding(parameter.name for parameter in family.parameters)
            columns["sigma"] = np.ones(size)
        return Packing(
            family, source, is_real, standardisers.X, centre, columns, designs, errors, offsets, lines
        )

    def pack(self, arrays: Arrays) -> PackedRows:
        xp = namespace(self.source, *arrays.values())
        y, offset, weights = (arrays[name][self.source] for name in ("y", "offset", "weights"))
        X = (arrays["X"] if self.centre is None else arrays["X"] - self.centre) @ self.standardiser
        weights = xp.where(self.is_real, weights * xp.where(weights < 0, np.nan, 1.0), 0.0)
        X = xp.take(X, self.source, axis=0)
        rows = PackedRows(
            self.family,
            y,
            weights,
            offset,
            X,
            self.columns,
            self.parameter_designs,
            self.errors,
            self.parameter_offsets,
            self.lines,
        )
        if self.errors is None and self.family.is_builtin:
            return rows
        if self.errors is None:  # in a trace, a weight of zero may yet be differentiated
            counts = self.is_real if is_traced(weights) else weights > 0
            return replace(rows, stand_ins=xp.where(counts, np.arange(len(y)), xp.argmax(counts)))
        # Whitening mixes the rows, so y joins the offset. A row's weight lies in the errors.
        is_seen = self.errors.root_precision.ravel() > 0
        offset = xp.where(is_seen, offset - y, 0.0)
        rows = replace(rows, y=xp.zeros_like(y), weights=1.0 * is_seen, offset=offset)
        if is_traced(weights):
            return replace(rows, errors=WeightedErrors.of(self.errors, xp.where(is_seen, weights, 1.0)))
        return rows


def _error_blocks(
    errors: ErrorLayout,
    axes: Axes,
    source: np.ndarray,
    precision: np.ndarray,
    sigma_design: np.ndarray | None,
) -> ErrorBlocks:
    """Subjects of one stratum that are seen at the same visits share a pattern, and so one factorisation."""
    shape = len(source) // _rows_of_a_subject(errors), _rows_of_a_subject(errors)
    visits = np.where(precision > 0, errors.visits[source], ABSENT).reshape(shape)
    patterns = np.column_stack([errors.strata_of_subjects[errors.subjects[source[:: shape[1]]]], visits])
    times = None
    if errors.times is None:
        patterns, pattern_of = np.unique(patterns, axis=0, return_inverse=True)
        spare = min(bucket(len(patterns), 8), shape[0]) - len(patterns)
        patterns = np.pad(patterns, ((0, spare), (0, 0)), constant_values=ABSENT)
    else:
        pattern_of = np.arange(len(visits))
        times = errors.times[source].reshape(*shape, *errors.times.shape[1:])
    if sigma_design is not None:
        sigma_design = (sigma_design * (precision > 0)[:, None]).reshape(*shape, sigma_design.shape[1])
    patterns, roots = patterns.astype(np.int32), np.sqrt(precision).reshape(shape)
    arrays: tuple[Any, ...] = patterns[:, 1:], patterns[:, 0], pattern_of.ravel(), roots, times, sigma_design
    return ErrorBlocks(errors.structure, errors.n_strata, axes, *arrays)


def row_places(response: ResponseArrays) -> tuple[slice | np.ndarray, int]:
    """Where the response's rows go among its packed rows, and how many of those there are."""
    if response.errors is None:
        return slice(len(response.y)), bucket(len(response.y), _FEWEST_ROWS)
    subjects, length = response.errors.subjects, _rows_of_a_subject(response.errors)
    order = np.lexsort((response.errors.visits, subjects))
    places = np.empty_like(order)
    places[order] = subjects[order].astype(np.int64) * length + _rank_within(subjects[order])
    fewest = min(_FEWEST_SUBJECTS, max(_FEWEST_ROWS // length, 1))
    return places, bucket(int(subjects.max()) + 1, fewest) * length


def packed_length(response: ResponseArrays) -> int:
    """How many of the kernels' rows it takes: its padded rows, for each line."""
    return row_places(response)[1] * count_lines(response.n_predictors)


def pack_groups(design: Design, may_be_thin: bool) -> tuple[list[GroupLevels], list[np.ndarray]]:
    """A GLM gets one effect that no row touches, so that the kernels need no special case."""
    packed = [_pack_group(design, group, may_be_thin) for group in design.groups]
    n_rows = sum(map(packed_length, design.all_rows))
    untouched = GroupLevels(np.full((1, n_rows), ABSENT, dtype=np.int32), (1, 1))
    return [levels for levels, _ in packed] or [untouched], [values for _, values in packed]


def _pack_group(design: Design, group: Group, may_be_thin: bool) -> tuple[GroupLevels, np.ndarray]:
    """The group's levels, (members, rows), and values, (members, dimensions, rows), over all responses.

    Each line of a row has all of its values, until `mix_lines` weights them.
    """
    k = len(group.dimensions)
    parts = [_membership(response, group.name) for response in design.all_rows]
    members = max(part.levels.shape[1] for part in parts if part is not None)
    n_rows = sum(map(packed_length, design.all_rows))
    levels, values = np.full((members, n_rows), ABSENT, dtype=np.int32), np.zeros((members, k, n_rows))
    start = 0
    for part, response in zip(parts, design.all_rows, strict=True):
        places, size = row_places(response)
        for _ in range(count_lines(response.n_predictors)):
            rows = slice(start, start := start + size)
            if part is not None:
                levels[: part.levels.shape[1], rows][:, places] = part.levels.T
                values[: part.levels.shape[1], :, rows][:, :, places] = part.values.transpose(1, 2, 0)
    width = group.structure.rank(k) if may_be_thin and group.structure.is_basis_free and k > _MOST_KEPT else k
    shape = bucket(len(group.levels), max(_FEWEST_EFFECTS // width, 1)), width
    count = len(group.levels) if group.prior.links_levels else None
    return GroupLevels(levels, shape, group.prior, count), values


def mix_lines(
    design: Design, group: Group, values: np.ndarray, all_lines: Sequence[Lines | None]
) -> np.ndarray:
    """Multiply `values` in place by the weight that each line gives to each dimension's predictor."""
    start = 0
    for response, lines in zip(design.responses, all_lines, strict=True):
        rows = slice(start, start := start + packed_length(response))
        if lines and (membership := response.predictors.memberships.get(group.name)):
            targets = (
                np.zeros(values.shape[1], dtype=int) if membership.targets is None else membership.targets
            )
            values[:, :, rows] *= np.repeat(lines.mixing[:, targets].T, row_places(response)[1], axis=1)
    return values


def _membership(response: ResponseArrays, group: str) -> Membership | None:
    """Whitening mixes a subject's rows, so with correlated errors each gets all of the subject's levels."""
    membership = response.predictors.memberships.get(group)
    if membership is None or response.errors is None:
        return membership
    subjects = response.errors.subjects.astype(np.int64)
    rows, members = np.nonzero(membership.levels != ABSENT)
    stride = int(membership.levels.max()) + 1
    keys = subjects[rows] * stride + membership.levels[rows, members]
    pairs, pair_of = np.unique(keys, return_inverse=True)
    roles = _rank_within(pairs // stride)
    levels = np.full((subjects.max() + 1, roles.max() + 1), ABSENT, dtype=np.int32)
    levels[pairs // stride, roles] = pairs % stride
    values = np.zeros((len(subjects), levels.shape[1], membership.values.shape[2]))
    np.add.at(values, (rows, roles[pair_of]), membership.values[rows, members])
    return Membership(levels[subjects], values)


def _rows_of_a_subject(errors: ErrorLayout) -> int:
    return int(np.bincount(errors.subjects).max())


def _rank_within(ordered_keys: np.ndarray) -> np.ndarray:
    return np.arange(len(ordered_keys)) - np.searchsorted(ordered_keys, ordered_keys)
