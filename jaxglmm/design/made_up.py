"""Artificial rows, on which columns are aliased only if the formula makes them so for all data."""

from dataclasses import replace

import numpy as np

from jaxglmm.design.model_matrices import aliased_columns, model_matrix
from jaxglmm.design.variables import Variables
from jaxglmm.formula.expressions import Call, Expression
from jaxglmm.formula.terms import Terms
from jaxglmm.formula.transforms.base import Basis
from jaxglmm.tables.columns import Column
from jaxglmm.tables.table import Table


class AllCells(Variables):
    """Rows that fill every cell of every term, with independent random covariates: nothing is aliased."""

    def __init__(self, terms: Terms, real: Variables) -> None:
        rng = np.random.default_rng(0)
        values = {variable: real.predictor(variable) for variable in terms.variables}
        sizes = {key: len(value.labels) for key, value in values.items() if isinstance(value, Column)}
        codes: dict[Expression, list[np.ndarray]] = {variable: [] for variable in sizes}
        n_rows = 0
        for product in ((), *terms.products):
            factors = [variable for variable in product if variable in sizes]
            widths = [len(basis) for basis in map(values.get, product) if isinstance(basis, dict)]
            copies = 2 * np.prod(widths, dtype=int) + 2
            cells = np.indices([copies, *(sizes[factor] for factor in factors)]).reshape(len(factors) + 1, -1)
            n_rows += cells.shape[1]
            for variable, size in sizes.items():
                if variable in factors:
                    codes[variable].append(cells[1 + factors.index(variable)])
                else:
                    codes[variable].append(rng.integers(size, size=cells.shape[1]))
        super().__init__(Table({"row": np.arange(n_rows)}), real.memory)
        self.made: dict[Expression, Column | Basis] = {
            variable: replace(value, values=np.concatenate(codes[variable]))
            if isinstance(value, Column)
            else {ending: rng.normal(size=n_rows) for ending in value}
            for variable, value in values.items()
        }

    def predictor(self, expression: Expression) -> Column | Basis:
        return self.made[expression]


def spare_columns(terms: Terms, variables: Variables) -> tuple[str, ...]:
    """The columns that are aliased only because a basis sums to one, as a factor's levels do."""
    bases = [
        variable
        for variable in terms.variables
        if isinstance(variable, Call) and variable.transform and variable.transform.sums_to_one
    ]
    if not bases:
        return ()
    cells = AllCells(terms, variables)
    for variable in bases:
        basis = cells.made[variable]
        assert isinstance(basis, dict)
        excess = (sum(basis.values()) - 1) / len(basis)
        cells.made[variable] = {ending: values - excess for ending, values in basis.items()}
    return aliased_columns(model_matrix(terms, cells))
