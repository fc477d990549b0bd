"""The type III hypothesis of a term: that its coefficients are zero when every factor's sum to zero."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from jaxglmm.design.arrays import NamedMatrix
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.reference import Reference
from jaxglmm.design.variables import Memory, Variables
from jaxglmm.formula.expressions import Expression
from jaxglmm.formula.terms import Terms
from jaxglmm.formula.transforms import Basis
from jaxglmm.tables.columns import Column
from jaxglmm.tables.table import Table


class _AllCells(Variables):
    """Made-up rows that fill every cell of every term, with independent numbers. So no column is aliased."""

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
        self._made: dict[Expression, Column | Basis] = {
            variable: replace(own, values=np.concatenate(codes[variable]))
            if isinstance(own, Column)
            else {ending: rng.normal(size=n_rows) for ending in own}
            for variable, own in values.items()
        }

    def predictor(self, expression: Expression) -> Column | Basis:
        return self._made[expression]


def type_three_rows(
    terms: Terms, fitted: NamedMatrix, memory: Memory, reference: Reference, key: str
) -> dict[str, np.ndarray]:
    """Each term's L, on the fitted columns. With empty cells it is the part that can be estimated."""
    one_row = Table({name: values[:1] for name, values in reference.values.items()} | {"": [0]})
    cells = _AllCells(terms, Variables(one_row, memory))
    given, summed = model_matrix(terms, cells), model_matrix(terms, cells, "Sum")
    recoding = np.linalg.lstsq(summed.values, given.values)[0]
    recoding[np.abs(recoding) < 1e-10] = 0.0
    found, aliases = {}, reference.aliases.get(key)
    for term in dict.fromkeys(summed.terms):
        rows = recoding[np.equal(summed.terms, term)]
        if aliases is not None:
            misses = rows @ aliases
            sizes = (np.abs(rows) @ np.abs(aliases)).max(0)
            misses = np.where(np.abs(misses) > 1e-7 * sizes, misses, 0.0) / np.where(sizes > 0, sizes, 1.0)
            rows = null_space(misses.T, 1e-7).T @ rows
        found[term] = rows[:, np.isin(given.names, fitted.names)]
    return found
