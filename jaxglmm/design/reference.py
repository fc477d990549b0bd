"""What marginal means need to know of the fitted table. A saved fit keeps this in the table's place."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import NamedMatrix, ResponseArrays
from jaxglmm.design.encoder import Encoder
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import columns_of


class Reference(NamedTuple):
    values: dict[str, pd.Index]  # a factor's levels, both values of a column that has two, or else the mean
    ranges: dict[str, float]  # of each numeric column
    # For "eta" or a parameter whose matrix lost columns: the combinations of all its columns that are zero.
    aliases: dict[str, np.ndarray]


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
    specification, values, ranges = recipe.specification, {}, {}
    covariates = specification.covariates(with_groups=True)
    factors = set(columns_of(*(variable for variable in covariates if variable.text in recipe.memory.levels)))
    for column in map(
        table.__getitem__, dict.fromkeys(columns_of(*covariates, *specification.family_data.values()))
    ):
        if column.name not in factors and column.is_numeric:
            x = column.numbers()
            ranges[column.name] = float(np.ptp(x[np.isfinite(x)])) if np.isfinite(x).any() else 0.0
            if np.any((x != x.min()) & (x != x.max())):
                values[column.name] = pd.Index([np.average(x, weights=response.weights)])
                continue
        values[column.name] = column.coded().labels
    variables, formulas = (
        Variables(table, recipe.memory),
        {"eta": specification.fixed} | specification.parameter_terms,
    )
    lost = {"eta": response.aliased} | recipe.dropped_by_parameter
    aliases = {
        key: _aliases(model_matrix(formulas[key], variables), names) for key, names in lost.items() if names
    }
    return Reference(values, ranges, aliases)


def _aliases(matrix: NamedMatrix, dropped: tuple[str, ...]) -> np.ndarray:
    is_dropped, lengths = np.isin(matrix.names, dropped), np.linalg.norm(matrix.values, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    columns, combinations = matrix.values / lengths, np.eye(len(lengths))[:, is_dropped]
    shares = np.linalg.lstsq(columns[:, ~is_dropped], columns[:, is_dropped])[0]
    combinations[~is_dropped] = np.where(np.abs(shares) > 1e-7, -shares, 0.0)
    return combinations / lengths[:, None]
