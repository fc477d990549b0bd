"""Model matrices, with the columns and names that formulaic gives.

formulaic's own materializer takes longer than a whole small fit, and keeps its state in objects
that only pickle can save.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxglmm import limits, tolerances
from jaxglmm.design.matrix import DenseMatrix
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import Call, Expression
from jaxglmm.formula.terms import Terms
from jaxglmm.messages import show, show_some
from jaxglmm.tables.columns import Column

INTERCEPT = "Intercept"

Coding = dict[Expression, bool]  # a block's variables, and whether each is a factor coded by contrasts


def model_matrix(terms: Terms, variables: Variables, contrasts: str | None = None) -> DenseMatrix:
    """`contrasts`, such as "Sum", overrules every factor's own."""
    blocks, width = [], int(terms.intercept)
    for product, coding in _codings(terms, variables):
        blocks.append((term_name(product), coding))
        width += math.prod(_width(variable, reduced, variables) for variable, reduced in coding.items())
        _check_size(len(variables.table), width, term_name(product))

    values = np.empty((width, len(variables.table)))
    values[: terms.intercept] = 1.0
    names, owners = [INTERCEPT] * terms.intercept, [INTERCEPT] * terms.intercept
    for owner, coding in blocks:
        parts = [_columns(variable, reduced, variables, contrasts) for variable, reduced in coding.items()]
        for combination in itertools.product(*reversed(parts)):  # the first variable varies fastest
            row = values[len(names)]
            row[:] = combination[0][1]
            for _, column in combination[1:]:
                row *= column
            names.append(":".join(name for name, _ in reversed(combination)))
            owners.append(owner)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns of the model are both named {repeated!r}. Rename one in the table.")
    return DenseMatrix(values.T, tuple(names), tuple(owners))


def term_name(product: Sequence[Expression]) -> str:
    return ":".join(variable.text for variable in product)


def without(matrix: DenseMatrix, names: Sequence[str]) -> DenseMatrix:
    if not names:
        return matrix
    kept = [j for j, name in enumerate(matrix.names) if name not in names]
    return DenseMatrix(
        matrix.values[:, kept], tuple(matrix.names[j] for j in kept), tuple(matrix.terms[j] for j in kept)
    )


def aliased_columns(matrix: DenseMatrix) -> tuple[str, ...]:
    """The columns that are combinations of earlier ones, whatever their scales."""
    X = matrix.values
    if not matrix.names or _is_clearly_full_rank(X):
        return ()
    largest = np.abs(X).max(axis=0)
    triangle: Any = np.linalg.qr(X / np.where(largest > 0, largest, 1.0), mode="r")
    basis, rank, aliased = np.zeros((len(triangle), len(triangle))), 0, []
    for name, column in zip(matrix.names, triangle.T, strict=True):
        rest = column
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - (basis[:rank] @ rest) @ basis[:rank]
        if np.linalg.norm(rest) > tolerances.COLLINEAR * np.linalg.norm(column):  # as in R
            basis[rank] = rest / np.linalg.norm(rest)
            rank += 1
        else:
            aliased.append(name)
    return tuple(aliased)


def _is_clearly_full_rank(X: np.ndarray) -> bool:
    """Much quicker than QR, but squaring halves the digits, so it settles only the clear cases."""
    with np.errstate(all="ignore"):
        gram = X.T @ X
        lengths = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(lengths, lengths)
    return bool(np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > 1e-9)


def _check_size(rows: int, width: int, term: str) -> None:
    if width > limits.MAX_COLUMNS or rows * width > limits.MAX_MATRIX_CELLS:
        raise InputError(
            f"With the term {term!r} the model matrix has {rows:,} rows and {width:,} columns; the limits "
            f"are {limits.MAX_COLUMNS:,} columns and {limits.MAX_MATRIX_CELLS:,} cells. A factor with many "
            "levels belongs in a random term, as in (1 | g)."
        )


def _codings(terms: Terms, variables: Variables) -> Iterator[tuple[tuple[Expression, ...], Coding]]:
    """Codes each term so that it adds only what earlier terms do not span.

    A term spans one piece for each subset of its factors, each coded by contrasts. A piece joins the
    piece that lacks one of its factors, and that factor then has a column for every level.
    """
    spanned: set[frozenset[Expression]] = {frozenset()} if terms.intercept else set()
    for product in terms.products:
        factors = [variable for variable in product if isinstance(variables.predictor(variable), Column)]
        blocks: list[Coding] = []
        for size in range(len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                piece = {v: v in subset for v in product if v in subset or v not in factors}
                if frozenset(piece) not in spanned:
                    spanned.add(frozenset(piece))
                    _join(blocks, piece)
        yield from ((product, block) for block in blocks)


def _join(blocks: list[Coding], piece: Coding) -> None:
    for block in blocks:
        extra = [variable for variable in piece if variable not in block]
        if len(extra) == 1 and piece[extra[0]] and block.items() <= piece.items():
            blocks.remove(block)
            return _join(blocks, {**piece, extra[0]: False})
    blocks.append(piece)
    blocks.sort(key=len)


def _width(variable: Expression, reduced: bool, variables: Variables) -> int:
    value = variables.predictor(variable)
    if not isinstance(value, Column):
        return len(value)
    if reduced and len(value.labels) == 1:
        raise InputError(
            f"The factor {variable.text!r} has one level, {show(value.labels[0])}, in the rows used. "
            "Remove it from the formula."
        )
    return len(value.labels) - reduced


def _columns(
    variable: Expression, reduced: bool, variables: Variables, overruling: str | None
) -> list[tuple[str, np.ndarray]]:
    value = variables.predictor(variable)
    if not isinstance(value, Column):
        return [(variable.text + ending, column) for ending, column in value.items()]
    from formulaic.transforms import contrasts  # slow to import, and not needed for arrays

    levels = value.labels.tolist()
    options = variable.options if isinstance(variable, Call) else {}
    kind, *reference = [overruling] if overruling else options.get("contrasts", ["Treatment"])
    if reference and reference[0] not in levels:
        raise InputError(f"The reference of {variable.text} is not among its levels, {show_some(levels)}.")
    scheme = getattr(contrasts, f"{kind if reduced else 'Treatment'}Contrasts")(*reference)
    pattern = scheme.get_factor_format(levels, reduced_rank=reduced)
    fields = scheme.get_coding_column_names(levels, reduced_rank=reduced)
    if isinstance(scheme, contrasts.TreatmentContrasts):  # indicators take an eighth of the memory
        codes = {level: code for code, level in enumerate(levels)}
        columns = [value.values == codes[field] for field in fields]
    else:
        coding = np.asarray(scheme.get_coding_matrix(levels, reduced_rank=True), dtype=float)
        columns = [contrast[value.values] for contrast in coding.T]
    names = [pattern.format(name=variable.text, field=field) for field in fields]
    return list(zip(names, columns, strict=True))
