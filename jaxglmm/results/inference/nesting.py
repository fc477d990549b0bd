"""Whether two fits share their rows, and whether one model is nested in the other.

Models are compared by what they can express, not by how their formulas are written.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxglmm.design.arrays import Membership, ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.linalg.prior import INDEPENDENT, LevelPrior
from jaxglmm.marginal.layout import Layout
from jaxglmm.marginal.matrices import Matrix, matrix_at
from jaxglmm.results.record import Record
from jaxglmm.tiers import jax_settings

# Built-in families that are another with one parameter at a value; true if that is an end of its range.
_SPECIAL_CASES = {
    ("poisson", "negative_binomial"): True,
    ("poisson", "negative_binomial_1"): True,
    ("poisson", "generalized_poisson"): False,
    ("poisson", "conway_maxwell_poisson"): False,
    ("binomial", "beta_binomial"): True,
    ("normal", "student_t"): True,
    ("normal", "skew_normal"): False,
    ("exponential", "gamma"): False,
    ("exponential", "weibull"): False,
    ("ordinal_equidistant", "ordinal_symmetric"): False,
    ("ordinal_equidistant", "ordinal"): False,
    ("ordinal_symmetric", "ordinal"): False,
}
_FEWEST_PROBES = 60
_PART_OF_THE_OUTCOME = {"trials": 1.0, "censored": 0.0}  # columns, and their values when absent


class Aligned(NamedTuple):
    """A response, and the order that puts its rows in that of the first fit."""

    response: ResponseArrays
    order: np.ndarray


class _Slot(NamedTuple):
    """A linear predictor that either of two models has."""

    response: int
    name: str
    has_residual: bool  # a residual variance, with which an effect for each row would be confounded


def align(fit: Record, first: Record, subject: str) -> list[Aligned]:
    """The fit's responses in the order of the first fit's. Refuses a fit of other data."""
    ours, theirs = ({response.name: response for response in one.design.responses} for one in (fit, first))
    if len(ours) == len(theirs) == 1:
        ours = dict(zip(theirs, ours.values(), strict=True))
    if ours.keys() != theirs.keys():
        raise InputError(
            f"{subject} has the responses {list(ours)}, and model 1 has {list(theirs)}. "
            "Likelihoods compare only on the same responses."
        )
    return [_align_rows(ours[name], reference, subject) for name, reference in theirs.items()]


def _align_rows(response: ResponseArrays, reference: ResponseArrays, subject: str) -> Aligned:
    index, wanted = response.predictors.index, reference.predictors.index
    order = np.arange(len(index))
    if not index.equals(wanted):
        can_match = len(index) == len(wanted) and index.is_unique and wanted.is_unique
        order = index.get_indexer(wanted) if can_match else np.array([-1])
    if (order < 0).any():
        raise InputError(
            f"{subject} and model 1 were fitted to different rows of {reference.name!r} ({len(index):,} and "
            f"{len(wanted):,}, matched by the table's index). Drop the rows that have a missing value in "
            "any model's variables, and fit every model to that one table."
        )
    outcomes = [np.where(either.observed, either.y, np.nan) for either in (response, reference)]
    data = {"outcomes": outcomes, "weights": [response.weights, reference.weights]}
    for name, absent in _PART_OF_THE_OUTCOME.items():
        data[f"{name!r} values"] = [
            either.predictors.columns.get(name, np.full(len(order), absent))
            for either in (response, reference)
        ]
    for what, (ours, theirs) in data.items():
        if not np.array_equal(ours[order], theirs, equal_nan=True):
            raise InputError(
                f"{subject} and model 1 have different {what} for {reference.name!r}, so their likelihoods "
                f"cannot be compared. Fit both to the same {what}."
            )
    return Aligned(response, order)


def is_nested(small: Record, small_rows: list[Aligned], large: Record, large_rows: list[Aligned]) -> bool:
    """False if the small model can express something that the large one plainly cannot."""
    pairs = list(zip(small_rows, large_rows, strict=True))
    if not all(_family_within(*pair) and _mean_within(*pair) for pair in pairs):
        return False
    if not all(_distribution_within(*pair) for pair in _distributions(small, large)):
        return False
    # The test below is of linear spans, which cannot tell a correlation with a nugget from one without.
    if np.sum(~Layout(small.design).is_beta) > np.sum(~Layout(large.design).is_beta):
        return False
    families = [(inner.response.family, outer.response.family) for inner, outer in pairs]
    slots = [
        _Slot(place, name, name == "eta" and any(one.gaussian or one.name == "student_t" for one in both))
        for place, both in enumerate(families)
        for name in dict.fromkeys(("eta", *both[0].predictors, *both[1].predictors))
    ]
    probes = _covariance_probes(small, small_rows, slots, False)
    return any(_in_span(probes, _covariance_probes(large, large_rows, slots, end)) for end in (False, True))


def tests_a_boundary(
    small: Record, small_rows: list[Aligned], large: Record, large_rows: list[Aligned]
) -> bool:
    """Whether the small model holds a variance, or a family's parameter, at the end of its range."""
    small_rank, large_rank = (
        sum(group.structure.rank(len(group.dimensions)) for group in fit.design.groups)
        for fit in (small, large)
    )
    has_normal_for_other = any(inner != outer for inner, outer in _distributions(small, large))
    return (
        small_rank < large_rank
        or has_normal_for_other
        or any(
            _special_case(inner.response.family.name, outer.response.family.name)
            for inner, outer in zip(small_rows, large_rows, strict=True)
        )
    )


def _distributions(small: Record, large: Record) -> list[tuple[Family | None, Family | None]]:
    """That of each of the small model's groups, in both models. None is the normal."""
    outer = {group.name: group.distribution for group in large.design.groups}
    return [(group.distribution, outer.get(group.name)) for group in small.design.groups]


def _distribution_within(inner: Family | None, outer: Family | None) -> bool:
    has_normal_limit = outer is not None and outer.is_builtin and outer.name in ("student_t", "skew_normal")
    return inner == outer or (inner is None and has_normal_limit)


def _special_case(inner: str, outer: str) -> bool | None:
    """As in the table, through any wrappers; None if the one family is no case of the other."""
    for prefix in ("zero_inflated_", "hurdle_", "truncated_", "censored_"):
        if inner.startswith(prefix) and outer.startswith(prefix):
            return _special_case(inner.removeprefix(prefix), outer.removeprefix(prefix))
    if (base := outer.removeprefix("zero_inflated_")) != outer:
        return base == inner or _special_case(inner, base) is not None or None
    return _SPECIAL_CASES.get((inner, outer))


def _family_within(small: Aligned, large: Aligned) -> bool:
    inner, outer = small.response.family, large.response.family
    if inner.link != outer.link:
        return False
    is_wrapped = outer.name == f"zero_inflated_{inner.name}"
    is_special_case = is_wrapped or (
        inner.is_builtin and outer.is_builtin and _special_case(inner.name, outer.name) is not None
    )
    if not (inner.name == outer.name or is_special_case) or not _columns_within(small, large):
        return False
    if large.response.errors and not large.response.predictors.parameter_designs:
        return not small.response.predictors.parameter_designs
    free = [parameter.name for parameter in outer.parameters]
    return all(
        parameter.name in free and _formula_within(small, large, parameter.name)
        for parameter in inner.parameters
    )


def _columns_within(small: Aligned, large: Aligned) -> bool:
    """The family's data and held values must agree, but for constants that the large model estimates."""
    inner, outer = small.response.predictors.columns, large.response.predictors.columns
    free = [parameter.name for parameter in large.response.family.parameters]
    for name in (inner.keys() | outer.keys()) - _PART_OF_THE_OUTCOME.keys():
        if name in free or (name == "sigma" and large.response.errors):
            agrees = name not in inner or np.ptp(inner[name]) == 0
        else:
            in_both = name in inner and name in outer
            agrees = in_both and np.array_equal(inner[name][small.order], outer[name][large.order])
        if not agrees:
            return False
    return True


def _formula_within(small: Aligned, large: Aligned, name: str) -> bool:
    def parts(response: ResponseArrays, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = response.predictors.parameter_designs.get(name)
        offset = response.predictors.parameter_offsets.get(name, np.zeros(len(order)))
        return np.ones((len(order), 1)) if design is None else design.values[order], offset[order]

    (inner, inner_offset), (outer, outer_offset) = parts(*small), parts(*large)
    return _in_span(np.column_stack([inner, inner_offset - outer_offset]), outer)


def _mean_within(small: Aligned, large: Aligned) -> bool:
    inner, outer = small.response.predictors, large.response.predictors
    shift = inner.offset[small.order] - outer.offset[large.order]
    span = outer.X.dense()[large.order]
    if large.response.family.outcome == "ordinal":  # its thresholds are its intercept
        span = np.column_stack([span, np.ones(len(span))])
    return _in_span(np.column_stack([inner.X.dense()[small.order], shift]), span)


def _in_span(vectors: np.ndarray, span: np.ndarray) -> bool:
    vectors, span = (A / np.maximum(np.linalg.norm(A, axis=0), 1e-300) for A in (vectors, span))
    residuals = vectors - span @ np.linalg.lstsq(span, vectors, rcond=1e-11)[0]
    return bool((np.linalg.norm(residuals, axis=0) < 1e-6).all())


def _covariance_probes(fit: Record, rows: list[Aligned], slots: list[_Slot], at_limits: bool) -> np.ndarray:
    """Columns Z G Z' r, for one fixed r and enough matrices G to span each structure. R counts as a G."""
    rng = np.random.default_rng(0)
    sizes = [len(rows[slot.response].order) for slot in slots]
    parts = np.split(rng.standard_normal(sum(sizes)), np.cumsum(sizes)[:-1])
    probes = [
        np.concatenate([part * (place == index) for place, part in enumerate(parts)])
        for index, slot in enumerate(slots)
        if slot.has_residual
    ]
    for matrix, by_response, n_levels, prior in _random_parts(fit, rows):
        memberships = [
            _in_slot(by_response[slot.response], rows[slot.response].response, slot) for slot in slots
        ]
        totals = np.zeros((n_levels, k := len(matrix.value)))
        for membership, part in zip(memberships, parts, strict=True):
            if membership:
                np.add.at(totals, membership.levels, membership.values * part[:, None, None])
        totals = prior.times(totals)
        # Fixed seeds give two structures the same leading parameters, so nesting within one kind shows.
        seeds = range(min(k * (k + 1) // 2, max(_FEWEST_PROBES, len(matrix.theta) ** 2)))
        thetas = [np.random.default_rng([1, seed]).uniform(-1.5, 1.5, len(matrix.theta)) for seed in seeds]
        for theta in (at_limits and matrix.structure.limits(matrix.axes)) or thetas:
            with jax_settings():
                G = matrix_at(matrix.structure, theta, matrix.axes).value
            products = [
                np.einsum("isk,isk->i", membership.values, (totals @ G)[membership.levels])
                if membership
                else np.zeros(size)
                for membership, size in zip(memberships, sizes, strict=True)
            ]
            probes.append(np.nan_to_num(np.concatenate(products)))
    return np.reshape(probes, (-1, sum(sizes))).T


def _in_slot(membership: Membership | None, response: ResponseArrays, slot: _Slot) -> Membership | None:
    names = ("eta", *response.family.predictors)
    return membership and membership.along(np.array([name == slot.name for name in names], dtype=float))


def _random_parts(
    fit: Record, rows: list[Aligned]
) -> Iterator[tuple[Matrix, list[Membership | None], int, LevelPrior]]:
    """Each G and R, with each response's part of its Z in the common order, and its levels and prior."""
    matrices = (covariance.matrix for covariance in fit.covariances)
    for group in fit.design.groups:
        found = [(aligned.predictors.memberships.get(group.name), order) for aligned, order in rows]
        memberships = [part and part.take(order) for part, order in found]
        matrix = next(matrices)
        if group.distribution:  # any one variance spans the rest, and this one is finite
            matrix = Matrix(group.structure, np.zeros(0), matrix.axes)
        yield matrix, memberships, len(group.levels), group.prior
    for response in fit.design.responses:
        if (errors := response.errors) is None:
            continue
        for stratum in range(errors.n_strata):
            is_in = errors.strata_of_subjects[errors.subjects] == stratum
            visits = np.eye(len(errors.positions))[errors.visits] * is_in[:, None]
            memberships = [
                Membership(errors.subjects[order, None], visits[order, None]) if aligned is response else None
                for aligned, order in rows
            ]
            yield next(matrices), memberships, errors.subjects.max() + 1, INDEPENDENT
