"""Outcomes simulated from assumed parameters, before there are data to fit."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import families
from jaxglmm.design import Response
from jaxglmm.exceptions import DataWarning, InputError
from jaxglmm.formula.expressions import Name
from jaxglmm.formula.parser import parse_outcome
from jaxglmm.model import Model
from jaxglmm.tables.table import Table

_CANDIDATES = np.array([0.0, 1.0, 2.0, 0.25, 0.75])


def simulate(
    formula: str,
    data: Any,
    values: Mapping[str, Any],
    n: int = 1,
    *,
    seed: Any = None,
    covariance: Any = None,
    level_covariance: Any = None,
    effect_distribution: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """`n` sets of outcomes for the rows of `data`, as the columns 0 to n - 1. It needs no outcome column.

    values: every parameter, by the names that `confint` lists: {"Intercept": 1, "x": 0.5, "sigma": 2,
        "g: sd(Intercept)": 1}. A group's name takes its covariance matrix, and "thresholds" a list.
    options: those of `Response`. A multinomial outcome's categories come from a column of the data.
    """
    outcome, table = parse_outcome(formula), Table(data)
    family = families.lookup(options.get("family", "normal"), options.get("link"))
    if family.vector:
        raise InputError(
            f"jaxglmm.simulate cannot make up outcomes for the vector family {family.name!r}. Put any valid "
            "ones in the table, with the gaps that you expect, and use Model.simulate."
        )
    if not isinstance(outcome, Name):
        raise InputError(
            "To simulate, the formula's left side must be a plain name. Give any trials as trials=."
        )
    frame = data
    if not isinstance(data, pd.DataFrame):
        frame = pd.DataFrame({name: np.asarray(data[name]) for name in table.names})
    if family.outcome != "nominal":
        frame = frame.assign(**{outcome.column: np.resize(_stand_ins(family, values), len(frame))})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In the term", DataWarning)  # separation of placeholder outcomes
        response = Response(formula, frame, **options)
        model = Model(
            {outcome.column: response},
            covariance=covariance,
            level_covariance=level_covariance,
            effect_distribution=effect_distribution,
        )
    return model.simulate(values, n, seed=seed)


def _stand_ins(family: families.Family, values: Any) -> np.ndarray:
    """Valid outcomes, which only let the model be built."""
    if family.outcome == "ordinal":
        name = next(parameter.name for parameter in family.parameters if parameter.kind == "ordered")
        if not isinstance(values, Mapping) or np.ndim(values.get(name, 0)) != 1:
            raise InputError(f"Give the list values[{name!r}], which sets the number of categories.")
        return np.arange(len(values[name]) + 1)
    if family.outcome == "binary":
        return _CANDIDATES[:2]
    columns = dict.fromkeys(set(family.columns) - set(family.optional_columns), np.ones(len(_CANDIDATES)))
    return _CANDIDATES if family.support is None else _CANDIDATES[family.support(_CANDIDATES, **columns)]
