"""Turns new rows into arrays with the levels, codings and columns of a fitted design."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import Group, Membership, Predictors
from jaxglmm.design.model_matrices import model_matrix, without
from jaxglmm.design.pools import pool_levels
from jaxglmm.design.random_terms import Placement, evaluate_terms, membership, roles_of
from jaxglmm.design.raw_arrays import SparseGroups, check_levels, read_arrays, sparse_membership
from jaxglmm.design.sites import places_among
from jaxglmm.design.specification import Specification
from jaxglmm.design.variables import Memory, Variables
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import Expression, columns_of
from jaxglmm.messages import show_some, suggestion
from jaxglmm.tables.columns import Column, recode
from jaxglmm.tables.labels import find
from jaxglmm.tables.look_alikes import warn_of_near_misses
from jaxglmm.tables.table import Table


@dataclass(frozen=True)
class Recipe:
    """How one response's table became arrays."""

    specification: Specification
    memory: Memory
    dropped: tuple[str, ...]  # columns of X
    dropped_by_parameter: dict[str, tuple[str, ...]]
    placements: tuple[Placement, ...]  # of each random term, or of each group of an array Z


@dataclass(frozen=True)
class Encoder:
    recipes: dict[str, Recipe]
    groups: dict[str, Group]
    tables: dict[str, Table] = field(default_factory=dict)  # the fitted rows; not saved
    references: dict[str, Any] = field(default_factory=dict)  # a loaded fit's `Reference` to each table
    subjects: dict[str, dict[str, Column]] = field(default_factory=dict)  # a loaded fit's columns of subjects

    @property
    def formulas(self) -> dict[str, str | None]:
        """Each response's formula; None for one made from arrays."""
        return {name: recipe.specification.formula for name, recipe in self.recipes.items()}

    def column(self, response: str, name: str) -> pd.Series:
        """Any column of a response's table, on the rows of the fit."""
        self._recipe(response)
        if response in self.tables:
            column, index = self.tables[response][name].coded(), self.tables[response].index
        elif name in self.subjects.get(response, {}):
            column, index = self.subjects[response][name], None
        else:
            raise InputError(
                f"A loaded fit does not hold its table, so it has no column {name!r}. Fit it again."
            )
        return pd.Series(column.labels.array.take(column.values, allow_fill=True), index, name=name)

    def locate(
        self, response: str, data: Any, *, with_groups: bool = True, need_columns: bool = True
    ) -> tuple[Predictors, pd.Index, np.ndarray]:
        """The complete rows of new data, the index of the whole table, and their positions in it.

        A response from arrays takes a dict of "X", "Z", "offset" and so on. Without `need_columns`, the
        family's data (such as trials) come only if the table has them in full.
        """
        recipe = self._recipe(response)
        specification = recipe.specification
        if specification.formula:
            whole, sparse = data if isinstance(data, Table) else Table(data), SparseGroups()
        else:
            whole, sparse = _read_new_arrays(data, specification)
        family_data = specification.family_data
        _require_columns(whole, "the offset", *specification.all_offsets)
        if need_columns:
            for name, source in family_data.items():
                _require_columns(whole, f"the family's {name!r}", source)
        for member in specification.members:
            if with_groups and (absent := [name for name in member.columns if name not in whole]):
                raise InputError(
                    f"The new data have no column {absent[0]!r}, which is needed for the random effects. "
                    "Add it, or predict with effects='none'."
                )
        needed = family_data.values() if need_columns else ()
        table = whole.where(~specification.incomplete_rows(whole, needed, with_groups))
        variables = Variables(table, recipe.memory)
        memberships = {}
        if with_groups and specification.formula:
            memberships = self.memberships(response, variables)
        elif with_groups:
            memberships = self._sparse_memberships(recipe, sparse, table)
        complete = {name: source for name, source in family_data.items() if _is_complete(table, source)}
        predictors = Predictors(
            index=table.index,
            X=without(model_matrix(specification.fixed, variables), recipe.dropped),
            offset=total_offset(specification, variables),
            memberships=memberships,
            columns=read_family_data(complete, variables),
            parameter_designs={
                name: without(model_matrix(terms, variables), recipe.dropped_by_parameter[name])
                for name, terms in specification.parameter_terms.items()
            },
            parameter_offsets=parameter_offsets(specification, variables),
        )
        return predictors, whole.index, table.positions

    def _recipe(self, response: str) -> Recipe:
        if response not in self.recipes:
            raise InputError(f"The model has no response {response!r}. {suggestion(response, self.recipes)}")
        return self.recipes[response]

    def memberships(self, response: str, variables: Variables) -> dict[str, Membership]:
        recipe = self.recipes[response]
        evaluated = evaluate_terms(response, recipe.specification, variables)
        placed = list(zip(evaluated, recipe.placements, strict=True))
        memberships = {}
        for name, group in self.groups.items():
            if in_group := [(term, placement) for term, placement in placed if placement.group == name]:
                terms = [term for term, _ in in_group]
                roles = roles_of(terms)
                labels, codes = pool_levels(name, list(roles.values()))
                places = (
                    find(labels, group.labels, f"the group {name!r}")
                    if group.prior.takes_new_levels
                    else places_among(name, labels, group.labels)
                )
                unseen = places < 0
                if unseen.any():
                    warn_of_near_misses(labels, group.levels, f"the new data's group {name!r}")
                places[unseen] = len(group.levels) + np.arange(unseen.sum())
                members = {role: recode(member, places) for role, member in zip(roles, codes, strict=True)}
                placements = [placement for _, placement in in_group]
                size = len(group.levels) * len(group.dimensions) // len(group.labels)
                memberships[name] = group.prior.encode(membership(terms, placements, members, size))
        return memberships

    def _sparse_memberships(self, recipe: Recipe, given: SparseGroups, table: Table) -> dict[str, Membership]:
        expected = {
            placement.group: {self.groups[placement.group].dimensions[j] for j in placement.dimensions}
            for placement in recipe.placements
        }
        if expected != {name: set(matrices) for name, matrices in given.items()}:
            layout = "; ".join(
                f"{name!r} with {show_some(sorted(dimensions))}" for name, dimensions in expected.items()
            )
            raise InputError(f"The new Z must have the fitted groups and dimensions: {layout or 'none'}.")
        for name, matrices in given.items():
            check_levels(name, matrices, len(self.groups[name].levels))
        return {
            name: sparse_membership(name, given[name], self.groups[name].dimensions, table.positions)
            for name in expected
        }


def total_offset(specification: Specification, variables: Variables) -> np.ndarray:
    return sum(map(variables.numbers, specification.offsets), np.zeros(len(variables.table)))


def parameter_offsets(specification: Specification, variables: Variables) -> dict[str, np.ndarray]:
    formulas = specification.parameter_parsed.items()
    return {
        name: np.sum(list(map(variables.numbers, each.offsets)), 0) for name, each in formulas if each.offsets
    }


def read_family_data(sources: Mapping[str, Expression], variables: Variables) -> dict[str, np.ndarray]:
    """Infinity is left to the family to judge, since a bound may be infinite."""
    data = {name: variables.column(source).numbers() for name, source in sources.items()}
    for name, values in data.items():
        valid, rule = ~np.isnan(values), "numbers"
        if name == "trials":
            valid = np.isfinite(values) & (values >= 0) & (values == np.rint(values))
            rule = "whole numbers from 0 up"
        elif name == "precision":
            valid, rule = np.isfinite(values) & (values > 0), "positive numbers"
        variables.table.require(valid, values, f"{name!r} needs {rule} in {sources[name].text!r}")
    return data


def _is_complete(table: Table, source: Expression) -> bool:
    return all(name in table and not table[name].missing.any() for name in columns_of(source))


def _require_columns(table: Table, purpose: str, *sources: Expression) -> None:
    for name in columns_of(*sources):
        if name not in table:
            raise InputError(f"The new data have no column {name!r}, which is needed for {purpose}. Add it.")


def _read_new_arrays(data: Any, specification: Specification) -> tuple[Table, SparseGroups]:
    if not isinstance(data, Mapping):
        raise InputError("A response made from arrays takes new data as a dict, such as {'X': X, 'Z': Z}.")
    table, names, groups = read_arrays(data)
    fitted = specification.matrix_names
    unnamed = tuple(f"x{j}" for j in range(len(fitted)))
    if names not in (fitted, unnamed) and not (fitted == unnamed and len(names) == len(fitted)):
        raise InputError(f"The new X must have the fitted columns, in order: {show_some(fitted) or 'none'}.")
    return table, groups
