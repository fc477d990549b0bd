"""A model as checked arrays: what tables become, and all that estimation sees."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxglmm.covariance.base import Structure
from jaxglmm.design.matrix import DenseMatrix, ModelMatrix
from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.families.effects import as_rows_family
from jaxglmm.linalg.prior import INDEPENDENT, LevelPrior
from jaxglmm.tables.columns import ABSENT as ABSENT


@dataclass(frozen=True)
class Membership:
    """One group's part of one response's Z. Row i adds sum_j values[i, j] . b[levels[i, j]] to eta.

    A row has a member in each role, such as home and away, and a level may fill several.
    In new data, unseen levels are numbered on from the group's last, one number for each distinct label.
    """

    levels: np.ndarray  # (rows, roles) int32; ABSENT where there is no member, and its values are zero
    values: np.ndarray  # (rows, roles, dimensions of the whole group)
    # The predictor that each dimension adds to: 0 for eta, and then by the family's. None if all add to eta.
    targets: np.ndarray | None = None

    def along(self, direction: np.ndarray) -> "Membership":
        """The part of Z for this combination of the predictors."""
        if self.targets is None:
            return self if direction[0] == 1 else Membership(self.levels, direction[0] * self.values)
        return Membership(self.levels, self.values * direction[self.targets])

    def take(self, rows: np.ndarray) -> "Membership":
        return Membership(self.levels[rows], self.values[rows], self.targets)


@dataclass(frozen=True)
class Group:
    """A pool of levels whose effects share one covariance matrix."""

    name: str
    levels: Any  # pandas Index (MultiIndex for a:b) of labels
    dimensions: tuple[str, ...]  # distinct names
    structure: Structure  # bound to the dimensions
    positions: np.ndarray  # (dimensions,)
    prior: LevelPrior = INDEPENDENT
    distribution: Family | None = None  # of its effects, if not the normal

    @property
    def labels(self) -> Any:
        """The levels as the user knows them."""
        return self.prior.labels(self.levels)


@dataclass(frozen=True)
class ErrorLayout:
    """Correlated errors of a normal response: which subject and visit each row is.

    Subjects may have more distinct times or places between them than a matrix could hold. `times` then
    places each row, `visits` is its rank within its subject, and `visit_labels` and `positions`
    are those of the first subject with the most rows.
    """

    structure: Structure  # bound to the visits
    subject_name: str
    subjects: np.ndarray  # (rows,) codes from 0
    visits: np.ndarray  # (rows,) codes into visit_labels; no subject has a visit twice
    visit_labels: tuple[str, ...]
    positions: np.ndarray  # (visits,) increasing
    times: np.ndarray | None = None  # (rows,) or (rows, coordinates), in the units of `positions`
    strata: np.ndarray | None = None  # (subjects,) codes into stratum_labels: each has a matrix of its own
    stratum_labels: tuple[str, ...] = ()
    is_correlation: bool = False  # whether the structure's variances are 1, and the family's sigma scales it

    @property
    def n_strata(self) -> int:
        return max(len(self.stratum_labels), 1)

    @property
    def strata_of_subjects(self) -> np.ndarray:
        return np.zeros(self.subjects.max() + 1, dtype=int) if self.strata is None else self.strata


@dataclass(frozen=True)
class Predictors:
    """Everything about some rows but their outcome: the rows of a fit, or new ones."""

    index: Any  # pandas Index: the rows' labels in the table
    X: ModelMatrix  # of full column rank in a fit
    offset: np.ndarray  # (rows,)
    memberships: dict[str, Membership]  # by group; only the groups that this response uses
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # the family's data, and held parameters
    parameter_designs: dict[str, DenseMatrix] = field(default_factory=dict)  # parameters that have a formula
    parameter_offsets: dict[str, np.ndarray] = field(default_factory=dict)  # if their formula has one


class Totals(NamedTuple):
    n_rows: int
    weight: float
    n_dropped: int


@dataclass(frozen=True)
class ResponseArrays:
    """One response's rows that enter the fit."""

    name: str
    family: Family  # sizes resolved; a parameter held fixed has moved from `parameters` to `columns`
    y: np.ndarray  # (rows,) float64; or (rows, entries), with a stand-in for each that is not `observed`
    weights: np.ndarray  # (rows,) frequencies
    predictors: Predictors
    errors: ErrorLayout | None = None  # if given, sigma is held at 1 unless that `is_correlation`
    outcome_labels: tuple[Any, ...] = ()  # those behind y's codes 0, 1, ..., or the names of its entries
    n_dropped: int = 0
    aliased: tuple[str, ...] = ()  # columns of X that were dropped
    whole: Totals | None = None  # of all processes, if these rows are only some of the fit's

    @property
    def n_rows(self) -> int:
        return len(self.y) if self.whole is None else self.whole.n_rows

    @property
    def total_weight(self) -> float:
        return float(self.weights.sum()) if self.whole is None else self.whole.weight

    @property
    def observed(self) -> np.ndarray:
        """Which elements of y are data."""
        return self.predictors.columns[OBSERVED] != 0 if self.family.has_mask else np.ones(self.y.shape, bool)

    def take(self, rows: np.ndarray) -> "ResponseArrays":
        """Copies of these rows, of a response that has no correlated errors."""
        source = self.predictors
        predictors = Predictors(
            source.index.take(rows),
            source.X.take(rows),
            source.offset[rows],
            {name: part.take(rows) for name, part in source.memberships.items()},
            {name: values[rows] for name, values in source.columns.items()},
            {name: design.take(rows) for name, design in source.parameter_designs.items()},
            {name: values[rows] for name, values in source.parameter_offsets.items()},
        )
        return replace(self, y=self.y[rows], weights=self.weights[rows], predictors=predictors)

    @property
    def n_predictors(self) -> int:
        return 1 + len(self.family.predictors)

    def predictor_label(self, parameter: str) -> str:
        """What the coefficients of "eta", or of a parameter's formula, are prefixed with; empty for none."""
        if self.family.outcome == "nominal":
            return str(self.outcome_labels[1 + ("eta", *self.family.predictors).index(parameter)])
        return "" if parameter == "eta" else self.family.parameter(parameter).scale_name


@dataclass(frozen=True)
class Design:
    responses: tuple[ResponseArrays, ...]
    groups: tuple[Group, ...]

    @property
    def is_partial(self) -> bool:
        """Whether other processes hold the rest of the rows."""
        return self.responses[0].whole is not None

    @property
    def is_normal(self) -> bool:
        return all(response.family.gaussian for response in self.all_rows)

    @property
    def distributed_groups(self) -> list[Group]:
        """Those whose effects are not normal."""
        return [group for group in self.groups if group.distribution]

    @property
    def families(self) -> list[Family]:
        """Of the responses, and of the effects that are not normal."""
        distributions = (group.distribution for group in self.groups if group.distribution)
        return [*(response.family for response in self.responses), *distributions]

    @cached_property
    def all_rows(self) -> tuple[ResponseArrays, ...]:
        """What the kernels fit: the responses, and then a row for each effect that is not normal."""
        return *self.responses, *map(self._rows_of_effects, self.distributed_groups)

    def _rows_of_effects(self, group: Group) -> ResponseArrays:
        """A level without data gets no weight, which spares an integral that can only be one."""
        assert group.distribution
        size, is_seen = len(group.levels), np.zeros(len(group.levels))
        for response in self.responses:
            if part := response.predictors.memberships.get(group.name):
                is_seen[part.levels[(part.values[..., 0] != 0) & (response.weights > 0)[:, None]]] = 1.0
        itself = Membership(np.arange(size, dtype=np.int32)[:, None], np.ones((size, 1, 1)))
        no_columns, zeros = DenseMatrix(np.zeros((size, 0)), (), ()), np.zeros(size)
        predictors = Predictors(group.levels, no_columns, zeros, {group.name: itself})
        return ResponseArrays(group.name, as_rows_family(group.distribution), zeros, is_seen, predictors)

    def require_normal_effects(self, purpose: str) -> None:
        for group in self.distributed_groups:
            raise InputError(
                f"{purpose} needs normal effects, but {group.name!r} has an effect_distribution."
            )

    def by_response(self, rows: np.ndarray) -> list[np.ndarray]:
        """Splits an array that runs over the rows of all responses in turn."""
        return np.split(rows, np.cumsum([len(response.y) for response in self.responses])[:-1])

    def require_whole(self, purpose: str) -> None:
        if self.is_partial:
            raise InputError(
                f"This fit was made by several processes and holds only one's rows, but {purpose} needs "
                "them all. Fit the whole table in one process, with this fit as start=."
            )
