"""Contrasts as users write them, turned into rows of weights."""

import ast
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.messages import show_some, suggestion
from jaxglmm.results.names import label_of

_LONGEST_TEXT = 10_000


def read_contrasts(
    given: Any, names: Sequence[str], n_fixed: int
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The labels, L and c of the hypotheses L beta = c. A vector may stop after the fixed effects."""
    labelled = _labelled(given)
    if not labelled:
        raise InputError("There are no contrasts. Give one, such as 'a - b' or {'a': 1, 'b': -1}.")
    rows = np.array([_row(item, names, n_fixed) for _, item in labelled])
    for (label, _), row in zip(labelled, rows, strict=True):
        if not (np.isfinite(row).all() and row[:-1].any()):
            raise InputError(f"The contrast {label!r} needs finite weights, not all of them zero.")
    return [label for label, _ in labelled], rows[:, :-1], 0.0 - rows[:, -1]


def _labelled(given: Any) -> list[tuple[Any, Any]]:
    if isinstance(given, pd.DataFrame):
        return list(given.iterrows())
    if isinstance(given, Mapping | pd.Series):
        pairs = list(given.items())
        return [(0, given)] if any(isinstance(item, Real) for _, item in pairs) else pairs
    is_one = isinstance(given, str) or not np.iterable(given)
    several = [given] if is_one else list(given)
    if not is_one and any(isinstance(item, Real) for item in several):
        several = [several]
    return [(item if isinstance(item, str) else index, item) for index, item in enumerate(several)]


def _row(given: Any, names: Sequence[str], n_fixed: int) -> np.ndarray:
    """A weight for each coefficient, then the constant."""
    if isinstance(given, str):
        return _parse(given, names)
    if isinstance(given, Mapping | pd.Series):
        weights: list[Any] = [0.0] * len(names)
        for key, weight in given.items():
            name = label_of(key)
            if name not in names:
                raise InputError(f"The fit has no coefficient {name!r}. {suggestion(name, names)}")
            weights[names.index(name)] = weight
        given = weights
    row = list(given) if np.iterable(given) else []
    if len(row) not in (n_fixed, len(names)) or not all(isinstance(weight, Real) for weight in row):
        raise InputError(
            f"A contrast needs a number for each of the {n_fixed} coefficients "
            f"({show_some(names[:n_fixed])}), not {given!r}."
        )
    return np.pad(np.array(row, dtype=float), (0, len(names) + 1 - len(row)))


def _parse(text: str, names: Sequence[str]) -> np.ndarray:
    """Names may hold any character, so they are swapped for plain ones before Python reads the sum."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])`?({choices})`?(?![\w.])", lambda m: f" β{names.index(m[1])} ", text)
    units = dict(zip((f"β{index}" for index in range(len(names))), np.eye(len(names) + 1), strict=False))

    def form(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(name) if name in units:
                return units[name]
            case ast.Constant(int() | float() as number):
                return np.append(np.zeros(len(names)), float(number))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -form(operand) if isinstance(sign, ast.USub) else form(operand)
            case ast.BinOp(first, operator, second):
                left, right = form(first), form(second)
                if isinstance(operator, ast.Add | ast.Sub):
                    return left + right if isinstance(operator, ast.Add) else left - right
                if isinstance(operator, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                    return left * right[-1] if left[:-1].any() else right * left[-1]
                if isinstance(operator, ast.Div) and right[-1] and not right[:-1].any():
                    return left / right[-1]
        raise SyntaxError

    try:
        left, equals, right = plain.partition("=")
        if len(text) > _LONGEST_TEXT:
            raise SyntaxError
        sides = [ast.parse(side.strip(), mode="eval").body for side in (left, right if equals else "0")]
        return form(sides[0]) - form(sides[1])
    except (SyntaxError, ValueError, RecursionError, OverflowError):
        raise InputError(
            f"The contrast {text[:200]!r} is not a sum of multiples of coefficients, like 'a - 2 * b = 1'. "
            f"The coefficients are {show_some(names)}."
        ) from None
