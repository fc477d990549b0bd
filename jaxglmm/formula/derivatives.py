"""Exact derivatives of the functions that a formula may call.

They are one-sided, so that a corner or a jump can be told from a slope.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglmm.formula import transforms
from jaxglmm.formula.transforms import FUNCTIONS, State


class Side(NamedTuple):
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
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def of_function(name: str, *operands: Side) -> Side:
    """The chain rule for one of `FUNCTIONS`."""
    (first, *rest), function = operands, FUNCTIONS[name][1]
    limits, still = [operand.limit for operand in operands], np.zeros(len(first.limit))
    if name in _SMOOTH:
        pairs = zip(_SMOOTH[name](*limits), operands, strict=True)
        return Side(function(*limits), sum((_times(partial, own.rate) for partial, own in pairs), still))
    if name == "abs":
        return of_function("maximum", first, of_function("negative", first))
    if name == "clip":
        return of_function("minimum", of_function("maximum", first, rest[0]), rest[1])
    if name in ("maximum", "minimum"):
        return of_function("where", of_function(">" if name == "maximum" else "<", *operands), *operands)
    if name == "where":
        return Side(*(np.where(_beside(*first), yes, no) for yes, no in zip(*rest, strict=True)))
    if name == "%":
        quotient = of_function("//", *operands).limit
        limit = function(*limits) + (limits[0] // limits[1] - quotient) * limits[1]
        return Side(limit, first.rate - quotient * rest[0].rate)
    # The others are step functions.
    if name in (*_COMPARISONS, "//"):
        share = limits[0] / limits[1] if name == "//" else 1.0
        return Side(1.0 * function(_beside(limits[0], first.rate - share * rest[0].rate), limits[1]), still)
    return Side(1.0 * function(*(_beside(*operand) for operand in operands)), still)


def of_transform(name: str, x: Side, options: dict[str, Any], state: State) -> np.ndarray:
    """The rate of each of a transform's columns, (rows, columns). It is NaN at a jump."""
    if name in ("center", "scale"):
        slopes = np.full((len(x.limit), 1), 1 / state["scale"])
    elif name == "poly":
        slopes = _of_polynomials(x.limit, options, state)
    else:
        slopes = _of_splines(name, x, options, state)
    return _times(slopes, x.rate[:, None])


def _times(derivative: Any, rate: np.ndarray) -> np.ndarray:
    """What stands still adds nothing, even where the derivative in it is infinite."""
    return np.where(rate == 0, 0.0, derivative * rate)


def _beside(limit: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The nearest number on the side from which the limit is approached."""
    return limit + np.sign(rate) * np.spacing(np.maximum(np.abs(limit), 1e-290))


def _of_polynomials(x: np.ndarray, options: dict[str, Any], state: State) -> np.ndarray:
    """Orthogonal ones follow P[k + 1] = (x - alpha[k]) P[k] - P[k - 1] norms2[k] / norms2[k - 1]."""
    degree = options.get("degree", 1)
    if options.get("raw"):
        return np.arange(1, degree + 1) * x[:, None] ** np.arange(degree)
    alpha, norms2 = state["alpha"], state["norms2"]
    values, slopes = [0 * x, 1 + 0 * x], [0 * x, 0 * x]
    for k in range(degree):
        ratio = norms2[k] / norms2[k - 1] if k else 0.0
        slopes.append(values[-1] + (x - alpha[k]) * slopes[-1] - ratio * slopes[-2])
        values.append((x - alpha[k]) * values[-1] - ratio * values[-2])
    return np.transpose(slopes[2:]) / np.sqrt(norms2[1:])


def _of_splines(name: str, side: Side, options: dict[str, Any], state: State) -> np.ndarray:
    """Between two knots a spline is a polynomial, which degree + 1 of its values give exactly.

    At an end of the range the piece within it counts.
    """
    knots = np.unique([*state["knots"], *(state[key] for key in state if key.endswith("_bound"))])
    x, (lower, upper), count = side.limit, knots[[0, -1]], options.get("degree", 3) + 1
    is_within = (lower <= x) & (x <= upper)
    if name == "cc":
        x, is_within = np.where(is_within, x, lower + (x - lower) % (upper - lower)), np.full(len(x), True)
    pieces = np.searchsorted(knots, _beside(x, side.rate), "right")
    pieces = np.where(is_within, np.clip(pieces, 1, len(knots) - 1), np.searchsorted(knots, x))
    edges = np.r_[x.min(initial=lower) - (upper - lower), knots, x.max(initial=upper) + (upper - lower)]
    starts, widths = edges[pieces, None], np.diff(edges)[pieces, None]
    nodes = starts + widths * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2

    def basis(at: np.ndarray) -> np.ndarray:
        columns = transforms.apply(name, at.ravel(), options, state)
        assert isinstance(columns, dict)
        return np.stack(list(columns.values()), -1).reshape(*at.shape, -1)

    powers = ((nodes - x[:, None]) / widths)[:, :, None] ** np.arange(count)
    taylor = np.linalg.solve(powers, basis(nodes) - basis(x[:, None]))
    jumps = np.abs(taylor[:, 0]) > 1e-8 * np.abs(taylor).max(1, initial=1.0)
    return np.where(jumps, np.nan, taylor[:, 1] / widths if count > 1 else 0.0)
