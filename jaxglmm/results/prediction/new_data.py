"""A user's new table as rows to predict, asking of it only the columns that the prediction needs."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.formula.expressions import columns_of
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.tables.table import Table


def tables_by_response(data: Any, names: Collection[str]) -> dict[str, Any] | None:
    """`data` if it holds a table for each of its keys, all of them responses. None if it is one table."""
    if not isinstance(data, Mapping) or not data or not set(data) <= set(names):
        return None
    are_tables = (isinstance(table, Mapping) or hasattr(table, "columns") for table in data.values())
    return dict(data) if all(are_tables) else None


def locate(
    fitted: Rows, data: Any, *, with_groups: bool, columns: Collection[str]
) -> tuple[Rows, pd.Index, np.ndarray]:
    """The complete rows, the table's index, and the rows' positions. `columns` are of the family's data."""
    encoder, name, recipe = fitted.fit.encoder, fitted.response.name, fitted.recipe
    specification = recipe.specification
    wanted = {key: source for key, source in specification.columns.items() if key in columns}
    narrowed = replace(recipe, specification=replace(specification, columns=wanted))
    predictors, index, positions = replace(encoder, recipes={name: narrowed}).locate(
        name, data, with_groups=with_groups, need_columns=bool(wanted) or "trials" in columns
    )
    return replace(fitted, predictors=predictors), index, positions


def with_any_levels(fitted: Rows, data: Any) -> Any:
    """The table with a level filled in for each absent grouping on which the prior variance cannot depend."""
    recipe, specification = fitted.recipe, fitted.recipe.specification
    if specification.formula is None:
        return data
    members: dict[str, set[tuple]] = defaultdict(set)
    for (_, term), placement in zip(specification.random, recipe.placements, strict=True):
        members[placement.group] |= {(member.columns, member.optional) for member in term.members}
    table, filled = Table(data), {}
    for name, ((columns, optional), *others) in members.items():
        group = fitted.fit.encoder.groups[name]
        if not others and optional is None and not group.prior.links_levels:
            for position, column in enumerate(columns):
                filled[column] = group.labels.get_level_values(position)[:1].repeat(len(table))
    # A column that the model also uses as a covariate must come from the user.
    covariates = set(columns_of(*specification.covariates(True), *specification.family_data.values()))
    filled = {
        column: pd.Series(labels, table.index)
        for column, labels in filled.items()
        if column not in table and column not in covariates
    }
    if not filled:
        return data
    if isinstance(data, pd.DataFrame):
        return data.assign(**filled)
    keys = data if isinstance(data, Mapping) else getattr(data, "column_names", None) or data.columns
    return {key: data[key] for key in keys} | filled
