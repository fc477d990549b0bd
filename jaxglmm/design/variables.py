"""Evaluates a formula's expressions on a table, learning from it or replaying what was learnt."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxglmm.design import factors
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import Call, Constant, Expression, Name, columns_of
from jaxglmm.formula.functions import COMPARISONS, FUNCTIONS
from jaxglmm.formula.transforms.base import Basis, State, Transform
from jaxglmm.messages import show, show_some
from jaxglmm.tables.columns import Column, from_numbers, recode
from jaxglmm.tables.labels import find
from jaxglmm.tables.look_alikes import warn_of_look_alikes, warn_of_near_misses
from jaxglmm.tables.table import Table

_MOST_REPEATED_ROWS = 10_000_000


@dataclass
class Memory:
    """What one response's variables learnt from the fitted rows, by each expression's text."""

    levels: dict[str, pd.Index] = field(default_factory=dict)
    transforms: dict[str, State] = field(default_factory=dict)


def levels_column(factor: Expression) -> str:
    """Where a reference grid gives the levels of a factor that a formula makes. No formula can name it."""
    return f"`levels of {factor.text}`"


class Variables:
    """Without a `memory`, the table is the one being fitted, and fills a new memory."""

    def __init__(self, table: Table, memory: Memory | None = None, weights: np.ndarray | None = None) -> None:
        self.table = table
        self.learning = memory is None
        self.memory = memory or Memory()
        self._weights = weights
        self._predictors: dict[Expression, Column | Basis] = {}

    def where(self, keep: np.ndarray) -> "Variables":
        """Those of some rows, with the same memory."""
        weights = None if self._weights is None else self._weights[keep]
        subset = Variables(self.table.where(keep), self.memory, weights)
        subset.learning = self.learning
        return subset

    def column(self, expression: Expression) -> Column:
        """An expression that gives one value for each row."""
        value = self.evaluate(expression)
        if isinstance(value, dict):
            raise InputError(f"{expression.text} gives several columns, where one is needed.")
        return value

    def numbers(self, expression: Expression) -> np.ndarray:
        """One finite number for each row."""
        return self._finite(expression, self.column(expression).numbers())

    def predictor(self, expression: Expression) -> Column | Basis:
        """A factor coded by the fitted levels, or numeric columns by the ending of their names."""
        if expression not in self._predictors:
            is_given = not self.learning and levels_column(expression) in self.table
            value = self.table[levels_column(expression)] if is_given else self.evaluate(expression)
            if isinstance(value, dict):
                value = {f"[{key}]": self._finite(expression, part) for key, part in value.items()}
            elif self.learning and not value.is_numeric:
                value = self._learn_factor(expression.text, value)
            elif expression.text in self.memory.levels:
                value = self._replay_factor(expression.text, value.coded())
            else:
                value = {"": self._finite(expression, value.numbers())}
            self._predictors[expression] = value
        return self._predictors[expression]

    def _finite(self, expression: Expression, values: np.ndarray) -> np.ndarray:
        rule = f"{expression.text!r} must be finite"
        self.table.require(np.isfinite(values), values, rule, "Correct or drop such rows.")
        return values

    def _learn_factor(self, text: str, column: Column) -> Column:
        column.check_meant_as_factor()
        factor = column.coded()
        warn_of_look_alikes(factor.labels, repr(text))
        self.memory.levels[text] = factor.labels
        return factor

    def _replay_factor(self, text: str, factor: Column) -> Column:
        known = self.memory.levels[text]
        places = find(factor.labels, known, repr(text))
        if (places < 0).any():
            raise InputError(
                f"{text!r} has the level {show(factor.labels[places.argmin()])}, which the fit did not see, "
                f"so it has no coefficient. The fitted levels are {show_some(known)}."
            )
        return replace(factor, values=recode(factor.values, places), labels=known)

    def evaluate(self, expression: Expression) -> Column | Basis:
        if isinstance(expression, Name):
            return self.table[expression.column]
        if isinstance(expression, Constant):
            if not isinstance(expression.value, int | float):
                raise InputError(f"Expected a number or a column, not {expression.text}.")
            return from_numbers(expression.text, np.full(len(self.table), float(expression.value)))
        if expression.function == "I":
            return self.evaluate(expression.operands[0])
        if expression.function in ("C", "relevel", "interaction"):
            return self._factor(expression)
        with np.errstate(all="ignore"):  # a result that is not finite is refused with its row
            if transform := expression.transform:
                return self._transform(expression, transform)
            return from_numbers(expression.text, self._compute(expression))

    def learn(self, call: Call, transform: Transform, x: np.ndarray) -> None:
        with _computing(call):
            self.memory.transforms[call.text] = transform.learn(self._repeated(x))

    def _compute(self, call: Call) -> np.ndarray:
        function = FUNCTIONS[call.function][1]
        if call.function in ("==", "!="):
            for label, other in (call.operands, call.operands[::-1]):
                if isinstance(label, Constant) and isinstance(label.value, str):
                    factor = self.column(other).coded()
                    wanted = pd.Index([label.value])
                    place = find(wanted, factor.labels, repr(other.text))[0]
                    warn_of_near_misses(wanted, factor.labels, call.text)
                    return function(factor.values, place if place >= 0 else len(factor.labels))
            left, right = map(self.column, call.operands)
            if not left.is_numeric and not right.is_numeric:
                return function(find(left.labels, right.labels, repr(right.name))[left.values], right.values)
        columns = [self.column(operand) for operand in call.operands]
        operands = [column.numbers() for column in columns]
        if call.function in COMPARISONS:
            # A constant takes the column's precision, or float32's 0.3 would exceed 0.3.
            for side, opposite in enumerate(reversed(columns)):
                if opposite.values.dtype.kind == "f" and not list(columns_of(call.operands[side])):
                    operands[side] = operands[side].astype(opposite.values.dtype)
        result = function(*operands)
        # A comparison would turn the NaN of log(-1) into a plain False.
        undefined = np.isnan(operands[:1] if call.function == "where" else operands).any(axis=0)
        return np.where(undefined, np.nan, result) if undefined.any() else result

    def _factor(self, call: Call) -> Column:
        operands = [self.column(operand).coded() for operand in call.operands]
        for operand in operands:
            undefined = np.full(len(self.table), np.nan)
            self.table.require(~operand.missing, undefined, f"{call.text} must be defined")
        if call.function == "interaction":
            return factors.interaction(call, operands)
        # New rows may lack the reference, and take their order from the fitted levels.
        if call.function == "relevel" and self.learning:
            return factors.relevel(call, operands[0])
        return factors.as_factor(call, operands[0])

    def _transform(self, call: Call, transform: Transform) -> Column | Basis:
        x = self.numbers(call.operands[0])
        if self.learning and call.text not in self.memory.transforms:
            self.learn(call, transform, x)
        with _computing(call):
            value = transform.apply(x, self.memory.transforms[call.text])
        return value if isinstance(value, dict) else from_numbers(call.text, value)

    def _repeated(self, x: np.ndarray) -> np.ndarray:
        """A row of weight 3 counts three times in a mean or a knot, too."""
        weights = self._weights
        if weights is None or weights.sum() > _MOST_REPEATED_ROWS or np.any(weights != np.rint(weights)):
            return x
        return np.repeat(x, weights.astype(np.intp))


@contextmanager
def _computing(call: Call) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise InputError(f"Cannot compute {call.text}: {error}") from None
