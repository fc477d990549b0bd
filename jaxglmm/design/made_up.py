"""Made-up rows, on which a formula's columns are aliased only if they are on any table."""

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
    """They fill every cell of every term, and the numbers are independent. So no column is aliased."""

    def __init__(self, terms: Terms, real: Variables) -> None:
        rng, values = (
            np.random.default_rng(0),
            {variable: real.predictor(variable) for variable in terms.variables},
        )
        sizes = {variable: len(own.labels) for variable, own in values.items() if isinstance(own, Column)}
        codes: dict[Expression, list[np.ndarray]] = {variable: [] for variable in sizes}
        n_rows = 0
        for product in ((), *terms.products):
            factors = [variable for variable in product if variable in sizes]
            copies = (
                2
                * np.prod([len(own) for own in map(values.get, product) if isinstance(own, dict)], dtype=int)
                + 2
            )
            cells = np.indices([copies, *(sizes[factor] for factor in factors)]).reshape(len(factors) + 1, -1)
            n_rows += cells.shape[1]
            for variable, size in sizes.items():
                is_own = variable in factors
                codes[variable].append(
                    cells[1 + factors.index(variable)] if is_own else rng.integers(size, size=cells.shape[1])
                )
        super().__init__(Table({"row": np.arange(n_rows)}), real.memory)
        self.made: dict[Expression, Column | Basis] = {
            variable: replace(own, values=np.concatenate(codes[variable]))
            if isinstance(own, Column)
            else {ending: rng.normal(size=n_rows) for ending in own}
            for variable, own in values.items()
        }

    def predictor(self, expression: Expression) -> Column | Basis:
        return self.made[expression]


def spare_columns(terms: Terms, variables: Variables) -> tuple[str, ...]:
    """Those that are aliased only because a basis sums to one, as a factor's levels do."""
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
