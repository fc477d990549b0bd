"""Responses become a design: the only place where tables to be fitted turn into arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxglmm import limits
from jaxglmm.covariance.base import Structure
from jaxglmm.design.arrays import Design, Predictors, ResponseArrays
from jaxglmm.design.distributions import with_distribution
from jaxglmm.design.encoder import Encoder, Recipe, parameter_offsets, read_family_data, total_offset
from jaxglmm.design.groups import BuiltGroup, array_group, formula_group
from jaxglmm.design.identifiability import check_identified, warn_of_separation
from jaxglmm.design.made_up import spare_columns
from jaxglmm.design.matrix import DenseMatrix
from jaxglmm.design.model_matrices import INTERCEPT, aliased_columns, model_matrix, without
from jaxglmm.design.outcomes import (
    check_support,
    check_variation,
    read_outcome,
    warn_of_fractional_weights,
    warn_of_unlogged_offset,
)
from jaxglmm.design.random_terms import Placement, evaluate_terms, group_names
from jaxglmm.design.response import Response, ResponseInputs, inputs_of
from jaxglmm.design.variables import Variables
from jaxglmm.design.vectors import read_vectors
from jaxglmm.design.visits import error_layout
from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.families.base import Family
from jaxglmm.families.effects import distribution_of
from jaxglmm.families.tracing import traced
from jaxglmm.formula.expressions import column
from jaxglmm.formula.terms import Terms
from jaxglmm.messages import show_some, suggestion
from jaxglmm.tables.table import Table


def build_design(
    responses: Mapping[str, Response],
    covariance: Mapping[str, str | Structure] | None = None,
    level_covariance: Mapping[str, Any] | None = None,
    effect_distribution: Mapping[str, str | Family] | None = None,
) -> tuple[Design, Encoder]:
    """The checked arrays of a model, and the encoder that makes the same of new rows."""
    require_responses(responses)
    inputs, arrays, recipes, variables = {}, {}, {}, {}
    for name, response in responses.items():
        inputs[name] = inputs_of(response)
        try:
            arrays[name], recipes[name], variables[name] = _fixed_part(name, inputs[name])
        except InputError as error:
            if len(responses) > 1:
                error.args = (f"In the response {name!r}: {error}",)
            raise
    groups, placements = _random_part(inputs, recipes, variables, covariance, level_covariance)
    for name in responses:
        memberships = {
            key: built.memberships[name] for key, built in groups.items() if name in built.memberships
        }
        predictors = replace(arrays[name].predictors, memberships=memberships)
        arrays[name] = replace(arrays[name], predictors=predictors)
        recipes[name] = replace(recipes[name], placements=tuple(placements[name]))
    design = Design(tuple(arrays.values()), tuple(built.group for built in groups.values()))
    check_identified(design)
    named = _by_group("effect_distribution", effect_distribution, [*groups]).items()
    distributions = {name: distribution_of(given, f"effect_distribution[{name!r}]") for name, given in named}
    distributed = (with_distribution(group, distributions.get(group.name)) for group in design.groups)
    design = replace(design, groups=tuple(distributed))
    tables = {name: variables[name].table for name in responses}
    return design, Encoder(recipes, {group.name: group for group in design.groups}, tables)


def require_responses(responses: Any) -> None:
    if not isinstance(responses, Mapping) or not responses:
        raise InputError("A model needs a dict of one or more responses, as in {'y': Response(...)}.")
    for name, response in responses.items():
        if not isinstance(name, str) or not isinstance(response, Response):
            raise InputError(
                f"A model maps names to Response objects, not {name!r} to {type(response).__name__}."
            )


def _fixed_part(name: str, response: ResponseInputs) -> tuple[ResponseArrays, Recipe, Variables]:
    """All of a response but its random effects."""
    specification, family = response.specification, response.family
    for outcome in specification.entries if family.vector else [specification.outcome]:
        if (outcome,) in specification.fixed.products:
            raise InputError(f"The response {outcome.text!r} is also a predictor. Remove that term.")
    table, weights = rows_to_fit(response)
    variables = Variables(table, weights=None if response.weights is None else weights)
    variables.memory.transforms.update(response.transforms or {})
    data = read_family_data(specification.family_data, variables)
    if family.vector:
        y, data = read_vectors(specification, variables, family, data)
        labels = tuple(entry.text.strip("`") for entry in specification.entries)
    else:
        y, labels = read_outcome(specification.outcome, variables, family, "trials" in data)
    if family.has_categories:
        family = family.for_outcomes(len(labels))
    if family.outcome == "nominal":
        specification = replace(specification, categories=tuple(map(str, labels[1:])))
    family = family.with_predictors(specification.predictors)
    _check_predictors(name, family, response)
    check_support(specification.outcome, y, data, family, variables)
    family = traced(family, y, data)

    X, aliased = _full_rank(specification.fixed, variables, repr(name))
    thresholds = (INTERCEPT,) if specification.ordinal else ()
    designs = {
        parameter: (X, aliased)
        if specification.categories
        else _full_rank(terms, variables, f"{parameter!r} of {name!r}")
        for parameter, terms in specification.parameter_terms.items()
    }
    predictors = Predictors(
        index=table.index,
        X=without(X, thresholds),
        offset=total_offset(specification, variables),
        memberships={},
        columns=data,
        parameter_designs={parameter: matrix for parameter, (matrix, _) in designs.items()},
        parameter_offsets=parameter_offsets(specification, variables),
    )
    errors = error_layout(response.errors, table, weights, response.sets_sigma) if response.errors else None
    n_dropped = len(response.table) - len(table)
    arrays = ResponseArrays(name, family, y, weights, predictors, errors, labels, n_dropped, aliased)
    check_variation(specification.outcome, arrays)
    warn_of_unlogged_offset(arrays)
    warn_of_fractional_weights(arrays, response.weights)
    warn_of_separation(arrays, specification.fixed, variables)
    dropped = {parameter: names for parameter, (_, names) in designs.items()}
    return arrays, Recipe(specification, variables.memory, thresholds + aliased, dropped, ()), variables


def _check_predictors(name: str, family: Family, response: ResponseInputs) -> None:
    if len(family.predictors) >= limits.MAX_PREDICTORS:
        raise InputError(
            f"The response {name!r} has {len(family.predictors) + 1} linear predictors, and the limit is "
            f"{limits.MAX_PREDICTORS}. Merge some categories, or drop some parameters' random terms."
        )
    if family.predictors and response.sparse_groups:
        raise InputError(
            f"The response {name!r} has several linear predictors, so it needs a formula, not arrays."
        )


def rows_to_fit(response: ResponseInputs, may_be_empty: bool = False) -> tuple[Table, np.ndarray]:
    """The complete rows whose weight and trials are not zero, and their weights."""
    specification = response.specification
    table = response.table.where(~response.incomplete_rows())
    if not (len(table) or may_be_empty):
        raise InputError(
            "Every row lacks a value in one of the columns used: "
            f"{show_some(response.table.columns_with_gaps())}."
            if len(response.table)
            else "The table has no rows."
        )
    weights = np.ones(len(table))
    if response.weights is not None:
        weights = Variables(table).numbers(column(response.weights))
        table.require(weights >= 0, weights, f"The weights {response.weights!r} are frequencies, from 0 up")
        table, weights = table.where(weights > 0), weights[weights > 0]
    if len(table) and not specification.vector and (source := specification.family_data.get("trials")):
        variables = Variables(table)
        # A row with successes but no trials is kept, so that the family's support check reports it.
        counted = (variables.numbers(source) != 0) | (variables.numbers(specification.outcome) != 0)
        table, weights = table.where(counted), weights[counted]
    if not (len(table) or may_be_empty):
        raise InputError("No rows are left to fit: each has a missing value, a weight of 0 or no trials.")
    return table, weights


def _full_rank(terms: Terms, variables: Variables, owner: str) -> tuple[DenseMatrix, tuple[str, ...]]:
    matrix = model_matrix(terms, variables)
    aliased = aliased_columns(matrix)
    spare = spare_columns(terms, variables) if aliased else ()
    if unexpected := [name for name in aliased if name not in spare]:
        warn(
            f"Dropped the aliased columns {show_some(unexpected)} from the model of {owner}: each is zero "
            "or a combination of earlier columns. If one merely varies little for its size, centre it.",
            DataWarning,
        )
    return without(matrix, aliased), aliased


def _random_part(
    responses: Mapping[str, ResponseInputs],
    recipes: Mapping[str, Recipe],
    variables: Mapping[str, Variables],
    structures: Any,
    known: Any,
) -> tuple[dict[str, BuiltGroup], dict[str, list[Placement]]]:
    """The groups in order of appearance, and where each response's terms lie in them."""
    terms = [
        rows
        for name in responses
        for rows in evaluate_terms(name, recipes[name].specification, variables[name])
    ]
    nominal = [name for name in responses if recipes[name].specification.categories]
    named = list(zip(group_names(terms, nominal), terms, strict=True))
    order: list[str] = []
    for name, response in responses.items():
        order += [group for group, rows in named if rows.response == name] + list(response.sparse_groups)
    structures = _by_group("covariance", structures, order)
    known = _by_group("level_covariance", known, order)

    groups = {}
    for group in dict.fromkeys(order):
        group_terms = [rows for name, rows in named if name == group]
        parts = {name: r.sparse_groups[group] for name, r in responses.items() if group in r.sparse_groups}
        if group_terms and parts:
            raise InputError(f"The group {group!r} cannot be shared by a formula and a response from arrays.")
        if group_terms:
            groups[group] = formula_group(group, group_terms, structures.get(group), known.get(group))
        else:
            positions = {name: variables[name].table.positions for name in parts}
            groups[group] = array_group(group, parts, positions, structures.get(group), known.get(group))

    placements: dict[str, list[Placement]] = {name: [] for name in responses}
    remaining = {group: iter(built.placements) for group, built in groups.items()}
    for group, rows in named:
        placements[rows.response].append(next(remaining[group]))
    for name, response in responses.items():
        for group, matrices in response.sparse_groups.items():
            dimensions = groups[group].group.dimensions
            placements[name].append(Placement(group, tuple(map(dimensions.index, matrices))))
    return groups, placements


def _by_group(argument: str, given: Any, groups: list[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"{argument}= takes a dict by group. The groups are {show_some(dict.fromkeys(groups))}."
        )
    for name in given or {}:
        if name not in groups:
            hint = suggestion(name, dict.fromkeys(groups))
            raise InputError(f"{argument}= names {name!r}, which is not a group of the model. {hint}")
    return given or {}
