"""Arithmetic, comparisons and special functions, with XLA's answers at the edges of their domains."""

import operator
from functools import cache
from typing import Any

import numpy as np
from jax import lax

from jaxglmm.tiers.rules.registry import Function, Operation, require, rule

# Python's operators are ten times as quick as ufuncs on scalars, and the same on arrays.
_CHEAP: dict[str, Function] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": operator.abs,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "max": np.maximum,
    "min": np.minimum,
    "floor": np.floor,
    "ceil": np.ceil,
    "is_finite": np.isfinite,
    "square": lambda x: x * x,
    "clamp": lambda lowest, x, highest: np.minimum(np.maximum(x, lowest), highest),
}
_COSTLY: dict[str, Function] = {
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "cbrt": np.cbrt,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
}


@rule(*_CHEAP, elementwise=True)
def _cheap(operation: Operation) -> Function:
    return _CHEAP[operation.primitive]


@rule(*_COSTLY, passes=6, elementwise=True)
def _costly(operation: Operation) -> Function:
    return _COSTLY[operation.primitive]


@rule("div", passes=2, elementwise=True)
def _divide(operation: Operation) -> Function:
    if operation.result.dtype.kind == "f":
        return operator.truediv
    all_bits = ~operation.result.dtype.type(0)
    # XLA rounds toward zero, where NumPy rounds down.
    return lambda x, y: np.where(y == 0, all_bits, (x - np.fmod(x, y)) // y)


@rule("rem", passes=6, elementwise=True)
def _remainder(operation: Operation) -> Function:
    if operation.result.dtype.kind == "f":
        return np.fmod
    return lambda x, y: np.where(y == 0, x, np.fmod(x, y))


@rule("sign", passes=3, elementwise=True)
def _sign(operation: Operation) -> Function:
    return (lambda x: np.copysign(np.sign(x), x)) if operation.result.dtype.kind == "f" else np.sign


@rule("round", passes=3, elementwise=True)
def _round(operation: Operation, *, rounding_method: Any) -> Function:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return np.rint
    require(rounding_method.name == "AWAY_FROM_ZERO", f"rounding {rounding_method}")
    return lambda x: np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.copysign(0.5, x), np.rint(x))


@rule("pow", passes=20, elementwise=True)
def _power(operation: Operation) -> Function:
    dtype = operation.result.dtype
    require(dtype.kind == "f", "powers of integers")
    # Unlike `power`, this never takes a square root for an exponent of 1/2, which differs at -inf.
    return lambda x, y: np.float_power(x, y).astype(dtype, copy=False)


@rule("integer_pow", passes=2, elementwise=True)
def _integer_power(operation: Operation, *, y: int) -> Function:
    def by_squaring(x: Any, exponent: int) -> Any:
        if exponent == 1:
            return x
        rest = by_squaring(x * x, exponent // 2)
        return x * rest if exponent % 2 else rest

    if y == 0:
        return np.ones_like
    return (lambda x: by_squaring(x, y)) if y > 0 else (lambda x: 1 / by_squaring(x, -y))


@rule("select_n", passes=3, elementwise=True)
def _select(operation: Operation) -> Function:
    which, *cases = operation.operands
    require(len(cases) > 1, "a choice of one")
    if which.dtype != bool or len(cases) != 2:
        last = len(cases) - 1
        return lambda which, *cases: np.select([which <= k for k in range(last)], cases[:last], cases[last])
    if which.ndim == 0 and cases[0].shape == cases[1].shape:
        return lambda which, if_false, if_true: if_true if which else if_false
    return lambda which, if_false, if_true: np.where(which, if_true, if_false)


@rule("convert_element_type", elementwise=True)
def _convert(operation: Operation, *, new_dtype: np.dtype, weak_type: bool) -> Function:
    if operation.operands[0].dtype.kind != "f" or new_dtype.kind not in "iu":
        return operator.methodcaller("astype", new_dtype)
    lowest, highest = (new_dtype.type(end) for end in (np.iinfo(new_dtype).min, np.iinfo(new_dtype).max))

    def saturate(x: Any) -> Any:
        whole = np.where(np.isnan(x), 0, x).astype(new_dtype)
        return np.where(x >= highest, highest, np.where(x <= lowest, lowest, whole))

    return saturate


@cache
def _digamma_of_zero_is_nan() -> bool:
    """Versions of XLA differ."""
    return bool(np.isnan(lax.digamma(0.0)))


@rule(
    "erf",
    "erfc",
    "erf_inv",
    "lgamma",
    "digamma",
    "polygamma",
    "bessel_i0e",
    "bessel_i1e",
    passes=30,
    elementwise=True,
)
def _special(operation: Operation) -> Function:
    from scipy import special  # slow to import, and a normal model never needs it

    def digamma(x: Any) -> Any:
        value = special.digamma(x)
        return np.where(x == 0, np.nan, value) if not x.all() and _digamma_of_zero_is_nan() else value

    def polygamma(order: Any, x: Any) -> Any:
        higher = np.where(order % 2 == 1, 1, -1) * special.gamma(order + 1) * special.zeta(order + 1, x)
        changes_sign = (x <= 0) & (x == np.floor(x)) & (order % 2 == 0)  # at a pole
        is_undefined = (order < 0) | (order != np.floor(order)) | changes_sign
        value = np.where(order == 0, digamma(x), np.where(is_undefined, np.nan, higher))
        return value.astype(operation.result.dtype)

    functions: dict[str, Function] = {
        "erf": special.erf,
        "erfc": special.erfc,
        "erf_inv": special.erfinv,
        "lgamma": lambda x: special.gammaln(np.where(x == -np.inf, np.inf, x)),
        "digamma": digamma,
        "polygamma": polygamma,
        "bessel_i0e": special.i0e,
        "bessel_i1e": special.i1e,
    }
    return functions[operation.primitive]
