"""The type III hypothesis of a term: that its coefficients are zero under sum-to-zero contrasts."""

from functools import cache

import numpy as np
from scipy.linalg import null_space

from jaxglmm.design.made_up import AllCells
from jaxglmm.design.matrix import DenseMatrix, ModelMatrix
from jaxglmm.design.model_matrices import model_matrix, term_name
from jaxglmm.design.reference import Reference, booleans
from jaxglmm.design.variables import Memory
from jaxglmm.formula.expressions import Expression
from jaxglmm.formula.terms import Terms


def type_three_rows(
    terms: Terms, fitted: ModelMatrix, memory: Memory, reference: Reference, key: str
) -> dict[str, np.ndarray]:
    """Each term's L, on the fitted columns. With empty cells it is the part that can be estimated."""
    one_row = reference.one_row(terms, memory)
    cells = AllCells(terms, one_row)
    given, summed = model_matrix(terms, cells), _summed(terms, cells, booleans(terms, one_row))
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


def _summed(terms: Terms, cells: AllCells, flags: list[Expression]) -> DenseMatrix:
    """The same model, in contrasts that sum to zero. A boolean is centred where that keeps the span."""
    plain = dict(cells.made)

    @cache
    def centring(*chosen: Expression) -> DenseMatrix:
        cells.made = plain | {flag: {"": plain[flag][""] - 0.5} for flag in chosen}  # type: ignore[index]
        return model_matrix(terms, cells, "Sum")

    summed = centring()
    if not flags:
        return summed
    values, span = summed.values.copy(), np.linalg.qr(summed.values)[0]
    for product in terms.products:
        in_term, chosen = np.equal(summed.terms, term_name(product)), list[Expression]()
        for boolean in (flag for flag in flags if flag in product):
            columns = centring(*chosen, boolean).values[:, in_term]
            if np.allclose(span @ (span.T @ columns), columns):  # not so for flag:x without x
                values[:, in_term] = columns
                chosen.append(boolean)
    return DenseMatrix(values, summed.names, summed.terms)
