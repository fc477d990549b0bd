"""The reference grid: every combination of the factors' levels, with covariates at their means."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxglmm.design.matrix import DenseMatrix
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.reference import reference_of
from jaxglmm.design.slopes import Slopes
from jaxglmm.design.variables import Variables, levels_column
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import columns_of
from jaxglmm.formula.terms import Terms
from jaxglmm.messages import show_some, suggestion
from jaxglmm.results.inference.axes import axes_of
from jaxglmm.results.inference.nested_factors import Nest, nests_among, weighted_rows
from jaxglmm.results.names import Names
from jaxglmm.results.prediction.new_data import locate
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.tables.labels import find
from jaxglmm.tables.table import Table


class CellRates(NamedTuple):
    """The derivatives of `Cells` in one covariate."""

    rows: Rows
    misses: np.ndarray
    are_undefined: np.ndarray  # by cell
    has_corners: bool


class Cells(NamedTuple):
    """The grid's rows, which lie cell by cell."""

    rows: Rows
    of_rows: np.ndarray  # each row's cell
    weights: np.ndarray  # of the rows; each cell's sum to 1
    misses: np.ndarray  # (cells, aliases): a combination of cells can be estimated if it makes these zero
    rates: CellRates | None = None

    def mean(self, by_row: np.ndarray) -> np.ndarray:
        return _mean(self.of_rows, self.weights, by_row)

    def merged(self) -> "Cells":
        """One row for each cell, whose linear predictors are the means of its rows'."""
        count = len(self.misses)
        rates = self.rates and self.rates._replace(rows=self._merged(self.rates.rows))
        return Cells(self._merged(self.rows), np.arange(count), np.ones(count), self.misses, rates)

    def _merged(self, rows: Rows) -> Rows:
        whole = rows.predictors
        predictors = replace(
            whole,
            index=pd.RangeIndex(len(self.misses)),
            X=DenseMatrix(self.mean(whole.X.dense()), whole.X.names, whole.X.terms),
            offset=self.mean(whole.offset),
            columns={name: self.mean(values) for name, values in whole.columns.items()},
            parameter_designs={
                name: replace(X, values=self.mean(X.values)) for name, X in whole.parameter_designs.items()
            },
            parameter_offsets={name: self.mean(values) for name, values in whole.parameter_offsets.items()},
        )
        return replace(rows, predictors=predictors)


class Grid:
    """`columns` names the family's data that the means need, and `formulas` the linear predictors."""

    def __init__(
        self,
        fitted: Rows,
        factors: Names,
        by: Names,
        at: Any,
        with_groups: bool,
        columns: set[str],
        formulas: Collection[str],
        slope: str | None,
    ) -> None:
        self.fitted, self.with_groups, self.columns, self.slope = fitted, with_groups, columns, slope
        self.recipe = fitted.recipe
        self.reference = reference_of(fitted.fit.encoder, fitted.response, "Marginal means")
        specification, given = self.recipe.specification, _read_at(at)
        self.formulas = {key: part for key, part in specification.fixed_by_formula.items() if key in formulas}
        self.factors, by = _names(factors), _names(by)
        shown = [*by, *self.factors[::-1]]  # the first factor varies fastest, as in emmeans
        members = specification.members if with_groups else []
        weights = list(columns_of(*(member.weight for member in members)))
        known = [*self.reference.values, *weights, *(name for member in members for name in member.columns)]
        for name in (*shown, *given):
            if name not in known or name not in given | self.reference.values:
                raise InputError(
                    f"The formula has no covariate or factor {name!r}. {suggestion(str(name), known)}"
                )
        if len(set(shown)) < len(shown):
            raise InputError(f"A name is repeated among the factors {self.factors} and by={by}.")
        data = [source for name, source in specification.family_data.items() if name in columns]
        axes = axes_of(self.recipe, self.reference, formulas, data, with_groups, [*shown, *given])
        if slope is not None and slope not in axes.covariates:
            raise InputError(
                f"slope= takes a numeric covariate, not {slope!r}. {suggestion(str(slope), axes.covariates)}"
            )
        values = {name: (self.reference.values | given)[name] for name in shown} | axes.values | given
        values |= {name: self._mean_weight(name) for name in weights if name not in values}
        self.table, self.weights, nesting = self._rows(values, shown, axes.factors)
        self.of_rows = np.cumsum(~self.table[shown].assign(**{"": 0}).duplicated().to_numpy()) - 1
        self.weights /= np.bincount(self.of_rows, self.weights)[self.of_rows]
        self.labels = self.table[[*by, *self.factors]].iloc[_starts(self.of_rows)].reset_index(drop=True)
        for name, value in axes.idle.items():
            if name not in values:
                self.table[name] = value.repeat(len(self.table))
        hidden = {name: index for name, index in values.items() if name not in shown}
        self.notes = _notes(hidden, nesting, axes.names)
        self._new_groups = self._fill_groups() if with_groups else []

    def _mean_weight(self, name: str) -> pd.Index:
        if name in self.reference.means:
            return pd.Index([self.reference.means[name]])
        if name not in self.reference.values:
            raise InputError(f"The population's mean depends on the weight {name!r}. Give its value in at=.")
        return self.reference.values[name]

    def _rows(
        self, values: dict[str, pd.Index], shown: list[str], candidates: set[str]
    ) -> tuple[pd.DataFrame, np.ndarray, list[Nest]]:
        """The table, its rows' weights, and the nests among the `candidates`."""
        variables = [variable for terms in self.formulas.values() for variable in terms.variables]
        known = self.recipe.memory.levels
        made = {levels_column(factor): known[factor.text] for factor in variables if factor.text in known}
        levels = self.reference.values | made
        codes, factors = {name: np.arange(len(index)) for name, index in values.items()}, []
        for name in self.reference.cells:
            if (
                name in candidates & values.keys()
                and (places := find(values[name], levels[name], repr(name))).min() >= 0
            ):
                codes[name] = places
                factors.append(name)
        terms = [
            {name for variable in product for name in (levels_column(variable), *columns_of(variable))}
            for formula in self.formulas.values()
            for product in formula.products
        ]
        cells = self.reference.cells[factors].drop_duplicates()
        nests = nests_among(cells, terms, shown)
        rows, weights = weighted_rows(codes, cells, nests, shown)
        table = {name: index[pd.Index(codes[name]).get_indexer(rows[name])] for name, index in values.items()}
        return pd.DataFrame(table or {"": [0]}, rows.index), weights, nests

    def _fill_groups(self) -> list[str]:
        """Fills each absent grouping column with some label. Returns the groups to treat as new levels."""
        roles: dict[str, set[tuple[str, ...]]] = {}
        random = self.recipe.specification.random
        for (_, term), placement in zip(random, self.recipe.placements, strict=True):
            roles.setdefault(placement.group, set()).update(member.columns for member in term.members)
        given, new = set(self.table), []
        for name, members in roles.items():
            group = self.fitted.fit.encoder.groups[name]
            absent = {key: place for keys in members for place, key in enumerate(keys) if key not in given}
            if absent and not group.prior.takes_new_levels and len(members) > 1:
                raise InputError(
                    f"The population's mean depends on how far apart the members of {name!r} lie. "
                    f"Give their places in at=, as {show_some(sorted(absent))}."
                )
            for column, place in absent.items():
                self.table[column] = group.labels.get_level_values(place)[:1].repeat(len(self.table))
            if absent and group.prior.takes_new_levels:
                new.append(name)
                if len(members) > 1:
                    self.notes.append(f"For a row with {len(members)} different, unrelated levels of {name}.")
                if group.prior.links_levels:
                    self.notes.append(f"Levels of {name} have the mean of their variances.")
        return new

    def cells(self) -> Cells:
        rows = locate(self.fitted, self.table, with_groups=self.with_groups, columns=self.columns)[0]
        memberships = dict(rows.predictors.memberships)
        for name in self._new_groups:
            part, first = memberships[name], len(self.fitted.fit.encoder.groups[name].levels)
            memberships[name] = replace(part, levels=first + np.indices(part.levels.shape)[1])
        rows = rows.with_memberships(memberships)
        variables = Variables(Table(self.table), self.recipe.memory)
        misses = self._misses(lambda terms: model_matrix(terms, variables).values)
        rates = None if self.slope is None else self._rates(rows, Slopes(variables, self.slope))
        return Cells(rows, self.of_rows, self.weights, misses, rates)

    def _rates(self, rows: Rows, slopes: Slopes) -> CellRates:
        predictors = slopes.of_predictors(
            self.fitted.fit.encoder, self.fitted.response.name, rows.predictors, self.formulas
        )
        misses = self._misses(slopes.of_matrix)
        are_undefined = np.bincount(self.of_rows, slopes.are_undefined) > 0
        return CellRates(replace(rows, predictors=predictors), misses, are_undefined, slopes.has_corners)

    def _misses(self, matrix_of: Callable[[Terms], np.ndarray]) -> np.ndarray:
        misses, mean = [np.zeros((len(self.labels), 0))], partial(_mean, self.of_rows, self.weights)
        for key, terms in self.formulas.items():
            if (aliases := self.reference.aliases.get(key)) is not None:
                full = matrix_of(terms)
                sizes = (np.abs(full) @ np.abs(aliases)).max(0)
                misses.append(mean(full @ aliases) / np.where(sizes > 0, sizes, 1.0))
        return np.hstack(misses)


def _mean(of_rows: np.ndarray, weights: np.ndarray, by_row: np.ndarray) -> np.ndarray:
    return np.add.reduceat((weights * by_row.T).T, _starts(of_rows))


def _starts(of_rows: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(of_rows, prepend=-1))


def _notes(hidden: dict[str, pd.Index], nests: list[Nest], names: dict[str, str]) -> list[str]:
    def listed(keys: Iterable[str]) -> str:
        return ", ".join(names.get(key, key) for key in keys)

    averaged = [name for name, index in hidden.items() if len(index) > 1]
    held = [
        f"{listed([name])} = {f'{index[0]:.4g}' if isinstance(index[0], float) else index[0]}"
        for name, index in hidden.items()
        if len(index) == 1
    ]
    return [
        *(f"{listed([factor])} is nested in {listed(parents)}." for factor, parents in nests),
        *[f"Averaged over the levels of {listed(averaged)}."] * bool(averaged),
        *[f"At {', '.join(held)}."] * bool(held),
    ]


def _read_at(at: Any) -> dict[str, pd.Index]:
    if not isinstance(at, Mapping | None):
        raise InputError(f"at= takes a dict of values by column, such as {{'age': [20, 40]}}, not {at!r}.")
    values = {}
    for name, given in (at or {}).items():
        index = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given], tupleize_cols=False)
        if index.empty or index.hasnans or index.has_duplicates:
            raise InputError(f"at[{name!r}] needs one or more different values, none of them missing.")
        values[name] = index
    return values


def _names(given: Names) -> list[str]:
    if given is None:
        return []
    return list(given) if np.iterable(given) and not isinstance(given, str) else [cast(str, given)]
