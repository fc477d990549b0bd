"""What marginal means need to know of the fitted table. A saved fit keeps this in the table's place."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.design.encoder import Encoder, Recipe
from jaxglmm.design.matrix import DenseMatrix
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.variables import Memory, Variables, levels_column
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import Call, Expression, columns_of
from jaxglmm.formula.terms import Terms
from jaxglmm.tables.labels import find
from jaxglmm.tables.table import Table


class Reference(NamedTuple):
    values: dict[str, pd.Index]  # a factor's levels, both values of a column that has two, or else the mean
    ranges: dict[str, float]  # of each numeric column
    # For "eta" or a parameter whose matrix lost columns: the combinations of all its columns that are zero.
    aliases: dict[str, np.ndarray]
    means: dict[str, float]  # of members' weights, and of numeric columns from which a formula makes a factor
    cells: pd.DataFrame  # the combinations of levels that occur, as codes: by column, and by `levels_column`

    def one_row(self, terms: Terms, memory: Memory) -> Variables:
        """Variables on a table of one row, which is enough to find each one's kind and columns."""
        factors = {levels_column(variable): memory.levels.get(variable.text) for variable in terms.variables}
        columns = {name: index[:1] for name, index in (self.values | factors).items() if index is not None}
        return Variables(Table(columns | {"": [0]}), memory)


def has_reference(encoder: Encoder, name: str) -> bool:
    return encoder.formulas[name] is not None and (name in encoder.tables or name in encoder.references)


def reference_of(encoder: Encoder, response: ResponseArrays, purpose: str) -> Reference:
    name = response.name
    if not has_reference(encoder, name):
        cause = "is from arrays" if encoder.formulas[name] is None else "was saved without them. Fit it again"
        raise InputError(f"{purpose} need the formula's factors and covariates, but {name!r} {cause}.")
    if name in encoder.references:
        return encoder.references[name]
    recipe, table = encoder.recipes[name], encoder.tables[name]
    specification, values, ranges, means = recipe.specification, {}, {}, {}
    covariates = specification.covariates(with_groups=True)
    factors = set(columns_of(*(variable for variable in covariates if variable.text in recipe.memory.levels)))
    for key in dict.fromkeys(columns_of(*covariates, *specification.family_data.values())):
        column = table[key]
        if column.is_numeric:
            x = column.numbers()
            is_covariate = np.any((x != x.min()) & (x != x.max()))
            if column.name not in factors:
                ranges[column.name] = float(np.ptp(x[np.isfinite(x)])) if np.isfinite(x).any() else 0.0
                if is_covariate:
                    values[column.name] = pd.Index([np.average(x, weights=response.weights)])
                    continue
            elif is_covariate and np.isfinite(x).all():
                means[column.name] = float(np.average(x, weights=response.weights))
        values[column.name] = column.coded().labels
    for weight in columns_of(*(member.weight for member in specification.members)):
        if weight not in values and table[weight].is_numeric:  # it may be missing where the member is
            x = np.nan_to_num(table[weight].numbers())
            means[weight] = float(np.average(x, weights=response.weights))
    variables, formulas = Variables(table, recipe.memory), specification.fixed_by_formula
    lost = {"eta": response.aliased} | recipe.dropped_by_parameter
    aliases = {
        key: _aliases(model_matrix(formulas[key], variables), names) for key, names in lost.items() if names
    }
    return Reference(values, ranges, aliases, means, observed_cells(table, recipe, values))


def observed_cells(table: Table, recipe: Recipe, values: dict[str, pd.Index]) -> pd.DataFrame:
    specification, variables = recipe.specification, Variables(table, recipe.memory)
    codes = {}
    for variable in specification.covariates(with_groups=False):
        if isinstance(variable, Call) and variable.text in recipe.memory.levels:
            codes[levels_column(variable)] = variables.predictor(variable).values
        for name in columns_of(variable):
            if len(values[name]) > 1:
                column = table[name].coded()
                codes[name] = find(column.labels, values[name], repr(name))[column.values]
    return pd.DataFrame(codes, dtype=np.int32).drop_duplicates(ignore_index=True)


def booleans(terms: Terms, variables: Variables) -> list[Expression]:
    """The variables that are True or False. A model matrix takes them as numbers, and tests as factors."""
    plain = (variable for variable in terms.variables if variable.text not in variables.memory.levels)
    return [
        variable
        for variable in plain
        if not isinstance(value := variables.evaluate(variable), dict)
        and value.coded().labels.dtype.kind == "b"
    ]


def _aliases(matrix: DenseMatrix, dropped: tuple[str, ...]) -> np.ndarray:
    is_dropped, lengths = np.isin(matrix.names, dropped), np.linalg.norm(matrix.values, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    columns, combinations = matrix.values / lengths, np.eye(len(lengths))[:, is_dropped]
    shares = np.linalg.lstsq(columns[:, ~is_dropped], columns[:, is_dropped])[0]
    combinations[~is_dropped] = np.where(np.abs(shares) > 1e-7, -shares, 0.0)
    return combinations / lengths[:, None]
