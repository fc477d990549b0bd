"""The derivatives of a table's model matrices in one of its columns."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxglmm.design.arrays import Predictors
from jaxglmm.design.encoder import Encoder
from jaxglmm.design.matrix import DenseMatrix, ModelMatrix
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.variables import Variables, levels_column
from jaxglmm.formula import derivatives
from jaxglmm.formula.derivatives import OneSided
from jaxglmm.formula.expressions import Call, Expression, columns_of
from jaxglmm.formula.functions import FUNCTIONS
from jaxglmm.formula.terms import Terms
from jaxglmm.formula.transforms.base import Basis
from jaxglmm.tables.columns import Column, from_numbers


class Slopes:
    """At a corner, a slope is the mean of those on both sides.

    Where a function jumps or is vertical, its slope is given as zero and the row is marked as undefined.
    """

    def __init__(self, variables: Variables, column: str) -> None:
        self.variables, self.column = variables, column
        self.are_undefined, self.has_corners = np.zeros(len(variables.table), dtype=bool), False

    def of_predictors(
        self, encoder: Encoder, response: str, rows: Predictors, formulas: Collection[str]
    ) -> Predictors:
        """The derivative of each array of the table's `rows`. It is zero outside of these `formulas`."""
        specification = encoder.recipes[response].specification
        terms = specification.fixed_by_formula
        offsets = {name: formula.offsets for name, formula in specification.parameter_parsed.items()}
        offsets["eta"] = specification.offsets
        random = [term for name, term in specification.random if name in formulas]

        def matrix(key: str, X: ModelMatrix) -> DenseMatrix:
            if key not in formulas:
                return DenseMatrix(np.zeros((len(rows.offset), len(X.names))), X.names, X.terms)
            is_kept = np.isin(model_matrix(terms[key], self.variables).names, X.names)
            return DenseMatrix(self.of_matrix(terms[key])[:, is_kept], X.names, X.terms)

        def offset(key: str) -> np.ndarray:
            slopes = (self._of(expression)[:, 0] for expression in offsets[key] if key in formulas)
            return sum(slopes, np.zeros_like(rows.offset))

        def members(name: str, variables: Variables) -> np.ndarray:
            return encoder.memberships(response, variables)[name].values

        effects = [variable for term in random for variable in term.effects.variables]
        weights = [member.weight for term in random for member in term.members]
        return replace(
            rows,
            X=matrix("eta", rows.X),
            offset=offset("eta"),
            memberships={
                name: replace(part, values=self._of_products(partial(members, name), effects, weights))
                for name, part in rows.memberships.items()
            },
            columns={name: self._of(specification.family_data[name])[:, 0] for name in rows.columns},
            parameter_designs={key: matrix(key, X) for key, X in rows.parameter_designs.items()},
            parameter_offsets={key: offset(key) for key in rows.parameter_offsets},
        )

    def of_matrix(self, terms: Terms) -> np.ndarray:
        return self._of_products(lambda variables: model_matrix(terms, variables).values, terms.variables)

    def _moves(self, expression: Expression) -> bool:
        return self.column in columns_of(expression) and levels_column(expression) not in self.variables.table

    def _of(self, expression: Expression) -> np.ndarray:
        """The slopes, (rows, the expression's columns). It records corners and undefined rows."""
        with np.errstate(all="ignore"):
            right, left = (side * self._rates(expression, side) for side in (1, -1))
            is_corner = np.abs(right - left) > 1e-6 * np.abs(right).max(1, keepdims=True)
            self.has_corners |= bool(is_corner.any())
            is_finite = np.isfinite(right + left)
            self.are_undefined |= ~is_finite.all(1)
            return np.where(is_finite, (right + left) / 2, 0.0)

    def _of_products(
        self,
        build: Callable[[Variables], np.ndarray],
        predictors: Iterable[Expression],
        weights: Iterable[Expression] = (),
    ) -> np.ndarray:
        """The product rule, for an array by row that is linear in each of these predictors and weights."""
        total = np.zeros_like(build(self.variables))
        for expressions, is_weight in ((predictors, False), (weights, True)):
            for expression in filter(self._moves, dict.fromkeys(expressions)):
                slopes = self._of(expression)
                if is_weight or expression.text not in self.variables.memory.levels:  # factors only jump
                    moving, still = (
                        build(_Replaced(self.variables, expression, is_weight, values))
                        for values in (slopes, np.zeros_like(slopes))
                    )
                    total += moving - still
        return total

    def _rates(self, expression: Expression, side: int) -> np.ndarray:
        """The expression's rates of change as the column rises (side 1) or falls (side -1)."""
        if not self._moves(expression):
            return np.zeros((len(self.variables.table), 1))
        if not isinstance(expression, Call) or expression.function in FUNCTIONS:
            limit, rate = self._side(expression, side)
            return np.where(limit == self.variables.column(expression).numbers(), rate, np.nan)[:, None]
        rates = np.hstack([self._rates(operand, side) for operand in expression.operands])
        if expression.function == "I":
            return rates
        if not (transform := expression.transform):  # a factor
            return np.where((rates == 0).all(1, keepdims=True), 0.0, np.nan)
        x = OneSided(self.variables.numbers(expression.operands[0]), rates[:, 0])
        state = self.variables.memory.transforms[expression.text]
        return derivatives.of_transform(transform, x, state)

    def _side(self, expression: Expression, side: int) -> OneSided:
        values = self.variables.column(expression).numbers()
        if not self._moves(expression):
            return OneSided(values, np.zeros(len(values)))
        if not isinstance(expression, Call):
            return OneSided(values, np.full(len(values), float(side)))
        if expression.function not in FUNCTIONS:
            return OneSided(values, self._rates(expression, side)[:, 0])
        operands = (self._side(operand, side) for operand in expression.operands)
        return derivatives.of_function(expression.function, *operands)


class _Replaced(Variables):
    """With other values for one expression: as a predictor, or else as a member's weight."""

    def __init__(self, real: Variables, expression: Expression, is_weight: bool, values: np.ndarray) -> None:
        super().__init__(real.table, real.memory)
        self._real, self._key, self._values = real, (expression, is_weight), values

    def predictor(self, expression: Expression) -> Column | Basis:
        real = self._real.predictor(expression)
        if isinstance(real, dict) and (expression, False) == self._key:
            return dict(zip(real, self._values.T, strict=True))
        return real

    def column(self, expression: Expression) -> Column:
        if (expression, True) == self._key:
            return from_numbers(expression.text, self._values[:, 0])
        return self._real.column(expression)
