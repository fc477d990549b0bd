"""The reference grid: every combination of the factors' levels, with covariates at their means."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.reference import reference_of
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import columns_of
from jaxglmm.messages import suggestion
from jaxglmm.results.prediction.new_data import locate, with_any_levels
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.tables.table import Table

Names = str | Iterable[str] | None


class Cells(NamedTuple):
    """The grid's rows lie cell by cell, each with the same number."""

    rows: Rows
    n_cells: int
    misses: np.ndarray  # (cells, aliases): a combination of cells can be estimated if it makes these zero

    def mean(self, by_row: np.ndarray) -> np.ndarray:
        return by_row.reshape(self.n_cells, len(self.rows) // self.n_cells, *by_row.shape[1:]).mean(1)

    def merged(self) -> "Cells":
        """One row for each cell, whose linear predictors are the means of its rows'."""
        whole = self.rows.predictors
        predictors = replace(
            whole,
            index=pd.RangeIndex(self.n_cells),
            X=replace(whole.X, values=self.mean(whole.X.values)),
            offset=self.mean(whole.offset),
            columns={name: self.mean(values) for name, values in whole.columns.items()},
            parameter_designs={
                name: replace(own, values=self.mean(own.values))
                for name, own in whole.parameter_designs.items()
            },
            parameter_offsets={name: self.mean(values) for name, values in whole.parameter_offsets.items()},
        )
        return self._replace(rows=replace(self.rows, predictors=predictors))


class Grid:
    """`columns` are the family's data that are needed, and `formulas` those whose values are."""

    def __init__(
        self,
        fitted: Rows,
        factors: Names,
        by: Names,
        at: Any,
        with_groups: bool,
        columns: set[str],
        formulas: Iterable[str],
    ) -> None:
        self.fitted, self.with_groups, self.columns, self.formulas = (
            fitted,
            with_groups,
            columns,
            set(formulas),
        )
        self.recipe = fitted.fit.encoder.recipes[fitted.response.name]
        self.reference = reference_of(fitted.fit.encoder, fitted.response, "Marginal means")
        specification = self.recipe.specification
        data = [source for name, source in specification.family_data.items() if name in columns]
        values = {
            name: self.reference.values[name]
            for name in columns_of(*specification.covariates(with_groups), *data)
        }
        if not isinstance(at, Mapping | None):
            raise InputError(
                f"at= takes a dict of values by column, such as {{'age': [20, 40]}}, not {at!r}."
            )
        members = specification.members if with_groups else []
        known = [
            *self.reference.values,
            *(name for one in members for name in (*one.columns, *columns_of(one.weight))),
        ]
        self.factors, self.by = _names(factors), _names(by)
        for name, given in (at or {}).items():
            values[name] = pd.Index(
                list(given) if pd.api.types.is_list_like(given) else [given], tupleize_cols=False
            )
            if values[name].empty or values[name].hasnans or values[name].has_duplicates:
                raise InputError(f"at[{name!r}] needs one or more different values, none of them missing.")
        for name in (*self.by, *self.factors, *(at or ())):
            if name not in known or name not in values | self.reference.values:
                raise InputError(
                    f"The formula has no covariate or factor {name!r}. {suggestion(str(name), known)}"
                )
        shown = [*self.by, *self.factors[::-1]]  # the first factor varies fastest, as in emmeans
        if len(set(shown)) < len(shown):
            raise InputError(f"A name is repeated among the factors {self.factors} and by={self.by}.")
        self.values = {name: (self.reference.values | values)[name] for name in shown} | values
        sizes = [len(own) for own in self.values.values()]
        if prod(sizes) > limits.MAX_GRID_ROWS:
            raise InputError(
                f"The factors' levels have {prod(sizes):,} combinations, and the limit is "
                f"{limits.MAX_GRID_ROWS:,}. Choose some levels with at=."
            )
        codes = np.indices(sizes).reshape(len(sizes), prod(sizes))
        self.table = pd.DataFrame(
            {name: own[code] for (name, own), code in zip(self.values.items(), codes, strict=True)},
            range(prod(sizes)),
        )
        self.labels = (
            self.table[[*self.by, *self.factors]].iloc[:: prod(sizes[len(shown) :])].reset_index(drop=True)
        )

    @property
    def averaged_over(self) -> list[str]:
        return [name for name, own in self.values.items() if len(own) > 1 and name not in self.labels]

    @property
    def held(self) -> dict[str, Any]:
        """The columns that have one value, which no label shows."""
        return {
            name: own[0] for name, own in self.values.items() if len(own) == 1 and name not in self.labels
        }

    def cells(self, column: str | None = None, shift: float = 0.0) -> Cells:
        """With one numeric column moved, if it is named."""
        table = self.table if column is None else self.table.assign(**{column: self.table[column] + shift})
        table = table if len(table.columns) else table.assign(row=0)
        data = with_any_levels(self.fitted, table) if self.with_groups else table
        rows = locate(self.fitted, data, with_groups=self.with_groups, columns=self.columns)[0]
        cells, specification = (
            Cells(rows, len(self.labels), np.zeros((len(self.labels), 0))),
            self.recipe.specification,
        )
        for key in self.formulas & self.reference.aliases.keys():
            terms = specification.fixed if key == "eta" else specification.parameter_terms[key]
            full, aliases = (
                model_matrix(terms, Variables(Table(table), self.recipe.memory)).values,
                self.reference.aliases[key],
            )
            sizes = (np.abs(full) @ np.abs(aliases)).max(0)
            misses = cells.mean(full @ aliases) / np.where(sizes > 0, sizes, 1.0)
            cells = cells._replace(misses=np.hstack([cells.misses, misses]))
        return cells

    def step_in(self, column: str) -> float:
        """For a slope by central differences."""
        numeric = [name for name in self.values if name in self.reference.ranges]
        if column not in numeric:
            raise InputError(
                f"slope= takes a numeric covariate, not {column!r}. {suggestion(str(column), numeric)}"
            )
        return 1e-5 * (self.reference.ranges[column] or 1.0)


def _names(given: Names) -> list[str]:
    return (
        [] if given is None else [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    )  # type: ignore[list-item]
