"""What a rule is: from one operation's shapes and parameters, the NumPy function that performs it.

A rule names every parameter that it understands, so one that a later JAX adds is refused, not ignored.
Its function changes no operand, but may return one or a view of one. Scalars may be 0-d arrays.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

Function = Callable[..., Any]
Shape = tuple[int, ...]

# Many primitives have these, and they change nothing while they are None.
_UNSET = frozenset({"accuracy", "out_dtype", "out_sharding", "sharding"})
_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905


class Unsupported(Exception):
    """NumPy is not known to give XLA's result, so the kernel must be compiled."""


@dataclass(eq=False, slots=True)
class Value:
    """An array in a kernel."""

    shape: Shape
    dtype: Any
    constant: Any = None  # the array itself, if it is known before the call

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)


class Operation(NamedTuple):
    primitive: str
    parameters: Mapping[str, Any]
    operands: tuple[Value, ...]
    results: tuple[Value, ...]

    @property
    def result(self) -> Value:
        return self.results[0]


class Rule(NamedTuple):
    build: Callable[..., Function]  # (operation, **parameters)
    passes: float  # its time for each element, with an addition's as the unit
    is_elementwise: bool  # and so lets NumPy broadcast its operands


RULES: dict[str, Rule] = {}


def rule(*primitives: str, passes: float = 1, elementwise: bool = False) -> Callable[[Function], Function]:
    def register(build: Function) -> Function:
        RULES.update(dict.fromkeys(primitives, Rule(build, passes, elementwise)))
        return build

    return register


def require(condition: object, what: str) -> None:
    if not condition:
        raise Unsupported(what)


def require_plain_dtypes(*values: Value) -> None:
    for value in values:
        if value.dtype not in _DTYPES:
            raise Unsupported(f"arrays of {value.dtype}")


def numpy_function(operation: Operation) -> Function:
    """It returns one array, or a sequence if the operation has several results."""
    require(operation.primitive in RULES, f"the primitive {operation.primitive}")
    require_plain_dtypes(*operation.operands, *operation.results)
    return with_parameters(RULES[operation.primitive].build, operation)


def given_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in parameters.items() if value is not None or name not in _UNSET}


def with_parameters(build: Function, operation: Operation) -> Any:
    parameters = given_parameters(operation.parameters)
    try:
        return build(operation, **parameters)
    except TypeError as error:
        raise Unsupported(f"{operation.primitive} with {list(parameters)}") from error
