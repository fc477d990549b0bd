"""Exact derivatives of the functions that a formula may call.

They are one-sided, so that a corner or a jump can be told from a slope.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglmm.formula.functions import COMPARISONS, FUNCTIONS
from jaxglmm.formula.transforms.base import State, Transform


class OneSided(NamedTuple):
    """A function of a step t, as t falls to zero: it is limit + t * rate."""

    limit: np.ndarray
    rate: np.ndarray


# name -> the partial derivative in each operand
_SMOOTH: dict[str, Callable[..., tuple[Any, ...]]] = {
    "log": lambda x: (1 / x,),
    "log2": lambda x: (1 / (x * np.log(2)),),
    "log10": lambda x: (1 / (x * np.log(10)),),
    "log1p": lambda x: (1 / (1 + x),),
    "exp": lambda x: (np.exp(x),),
    "exp2": lambda x: (np.exp2(x) * np.log(2),),
    "expm1": lambda x: (np.exp(x),),
    "sqrt": lambda x: (0.5 / np.sqrt(x),),
    "square": lambda x: (2 * x,),
    "sin": lambda x: (np.cos(x),),
    "cos": lambda x: (-np.sin(x),),
    "tan": lambda x: (np.cos(x) ** -2,),
    "tanh": lambda x: (np.cosh(x) ** -2,),
    "arcsin": lambda x: (((1 - x) * (1 + x)) ** -0.5,),
    "arctan": lambda x: (1 / (1 + x**2),),
    "arcsinh": lambda x: (1 / np.hypot(1, x),),
    "negative": lambda _: (-1,),
    "+": lambda *_: (1, 1),
    "-": lambda *_: (1, -1),
    "*": lambda a, b: (b, a),
    "/": lambda a, b: (1 / b, -a / b / b),
    **dict.fromkeys(
        ("**", "power"),
        lambda a, b: (np.where(b == 0, 0, b * a ** (b - 1)), np.where(a == 0, 0, a**b * np.log(a))),
    ),
}


def of_function(name: str, *operands: OneSided) -> OneSided:
    """The chain rule for one of `FUNCTIONS`."""
    (first, *rest), function = operands, FUNCTIONS[name][1]
    limits, still = [operand.limit for operand in operands], np.zeros(len(first.limit))
    if name in _SMOOTH:
        pairs = zip(_SMOOTH[name](*limits), (operand.rate for operand in operands), strict=True)
        return OneSided(function(*limits), sum((_times(partial, rate) for partial, rate in pairs), still))
    if name == "abs":
        return of_function("maximum", first, of_function("negative", first))
    if name == "clip":
        return of_function("minimum", of_function("maximum", first, rest[0]), rest[1])
    if name in ("maximum", "minimum"):
        return of_function("where", of_function(">" if name == "maximum" else "<", *operands), *operands)
    if name == "where":
        return OneSided(*(np.where(_beside(*first), yes, no) for yes, no in zip(*rest, strict=True)))
    if name == "%":
        quotient = of_function("//", *operands).limit
        limit = function(*limits) + (limits[0] // limits[1] - quotient) * limits[1]
        return OneSided(limit, first.rate - quotient * rest[0].rate)
    # The others are step functions.
    if name in (*COMPARISONS, "//"):
        share = limits[0] / limits[1] if name == "//" else 1.0
        nudged = _beside(limits[0], first.rate - share * rest[0].rate)
        return OneSided(1.0 * function(nudged, limits[1]), still)
    return OneSided(1.0 * function(*(_beside(*operand) for operand in operands)), still)


def of_transform(transform: Transform, x: OneSided, state: State) -> np.ndarray:
    """The rate of each of its columns, (rows, columns). It is NaN at a jump."""
    return _times(transform.slopes(x.limit, _beside(*x), state), x.rate[:, None])


def _times(derivative: Any, rate: np.ndarray) -> np.ndarray:
    """The product, with infinity times zero as zero: a constant operand contributes no slope."""
    return np.where(rate == 0, 0.0, derivative * rate)


def _beside(limit: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The nearest number on the side from which the limit is approached."""
    return limit + np.sign(rate) * np.spacing(np.maximum(np.abs(limit), 1e-290))
