"""The decorator that turns a log-likelihood into a family."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args, overload

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import OBSERVED, Masked, Selective, named_arguments, selective
from jaxglmm.families.base import Family
from jaxglmm.families.parameter import Bounds, Kind, Parameter

Function = Callable[..., Any]
Outcome = Literal["number", "binary", "ordinal"]
_NAMED_BOUNDS: dict[Bounds, Kind] = {(0, np.inf): "positive", (0, 1): "unit", (-np.inf, np.inf): "free"}


@overload
def family(function: Function, /, **options: Any) -> Family: ...
@overload
def family(function: None = None, /, **options: Any) -> Callable[[Function], Family]: ...
def family(  # type: ignore[misc]
    function: Function | None = None,
    /,
    *,
    params: Mapping[str, Kind | Bounds | tuple[Kind | Bounds, int]] | None = None,
    mean: Function | None = None,
    variance: Function | None = None,
    sample: Function | None = None,
    cdf: Function | None = None,
    start: Function | Mapping[str, Any] | None = None,
    support: Function | None = None,
    support_text: str = "",
    derivatives: Sequence[Function | None] | None = None,
    name: str | None = None,
    link: str = "",
    outcome: Outcome = "number",
    gaussian: bool = False,
    vector: bool = False,
) -> Family | Callable[[Function], Family]:
    """Make a family from one row's log-likelihood, `function(y, eta, ...)`, written in jax.numpy.

    Arguments named in `params` are estimated. Every other is a data column, optional if it has a
    default. The functions below name only those parameters and columns that they need.

    Args:
        params: Each parameter's kind, "positive", "unit", "ordered" or "free", or its bounds, such as
            (1, 2); and (kind, size) for a vector.
        mean, variance: Those of y, as `(eta, ...)` for one row, in jax.numpy.
        sample: `(generator, eta, ...)` draws y for all rows, in NumPy.
        cdf: `(y, eta, ...)` gives P(Y <= y) for all rows and any real y, in NumPy, for quantile residuals.
        start: A dict of starting values for "eta" and the parameters, or `(y, columns...)` that gives one.
        support: `(y, columns...)` tells which rows are valid, in NumPy.
        support_text: Completes the message "needs ..." for the other rows.
        derivatives: Hand-written eta-derivatives (d1, d2, d3, d4), with None for any that JAX is to take.
        name, link: Labels for summaries and messages. The name defaults to the function's.
        outcome: "binary" or "ordinal" has labels in y coded 0, 1, ... An ordinal family gets no
            intercept, and its "ordered" parameter has a value between each two categories.
        gaussian: A promise that the function is quadratic in eta and has only scale parameters.
        vector: y holds the columns of `cbind(a, b, c) ~ ...`, and `mean`, `variance` and `sample` give a
            value for each. An argument `observed` gets a mask of the entries that are present. Without
            it, a row with a missing entry is dropped.
    """

    def decorate(function: Function) -> Family:
        label = name or str(getattr(function, "__name__", type(function).__name__))
        arguments = named_arguments(function, f"The family {label!r}, a function of (y, eta),", 2)
        if outcome not in get_args(Outcome):
            raise InputError(f"outcome must be one of {get_args(Outcome)}, not {outcome!r}.")
        parameters = _read_parameters(label, {} if params is None else params, arguments, outcome)
        columns = tuple(argument for argument in arguments if argument not in (params or {}))
        has_mask = bool(vector) and OBSERVED in columns
        optional = tuple(each for each in columns if arguments[each] and not (has_mask and each == OBSERVED))
        for_scalars = {"cdf": cdf is not None, "outcome": outcome != "number", "gaussian": gaussian}
        if vector and (refused := [option for option, is_given in for_scalars.items() if is_given]):
            raise InputError(f"The family {label!r} has vector=True, so it cannot have {refused[0]}=.")
        if vector and OBSERVED in arguments and not has_mask:
            raise InputError(f"In the vector family {label!r}, {OBSERVED!r} is the mask, not a parameter.")

        def adapt(role: str, given: Any, n_leading: int, offered: Any) -> Selective | None:
            subject = f"The {role} of the family {label!r}"
            if given is None:
                return None
            by_name = (set(params or ()) | ({OBSERVED} if has_mask else set())) & set(offered)
            return selective(given, subject, n_leading, offered, optional, by_name, has_mask)

        made = Family(
            name=label,
            log_likelihood=Masked(function, tuple(arguments)) if has_mask else function,
            link=link,
            parameters=parameters,
            columns=columns,
            optional_columns=optional,
            mean=adapt("mean", mean, 1, arguments),
            variance=adapt("variance", variance, 1, arguments),
            sample=adapt("sampler", sample, 2, arguments),
            cdf=adapt("cdf", cdf, 2, arguments),
            start=_Fixed.of(start) if isinstance(start, Mapping) else adapt("start", start, 1, columns),
            support=adapt("support", support, 1, columns),
            support_text=support_text,
            outcome=outcome,
            gaussian=gaussian,
            vector=bool(vector),
        )
        if derivatives is not None:
            if not isinstance(derivatives, Sequence) or len(derivatives) > 4:
                raise InputError(
                    f"The derivatives of the family {label!r} must be a tuple of up to four, "
                    "(d1, d2, d3, d4), with None for any that JAX is to take."
                )
            made = made.with_derivatives(*derivatives)
        _show_pickle_the_way(made)
        return made

    return decorate if function is None else decorate(function)


@dataclass(frozen=True)
class _Fixed:
    """Starting values that ignore the data, in a form that can be hashed."""

    items: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "_Fixed":
        return cls(tuple((key, tuple(np.ravel(v)) if np.ndim(v) else float(v)) for key, v in values.items()))

    def __call__(self, y: np.ndarray, **columns: np.ndarray) -> dict[str, Any]:
        return dict(self.items)


def _read_parameters(
    label: str, params: Any, arguments: Mapping[str, bool], outcome: Outcome
) -> tuple[Parameter, ...]:
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a dict such as {{'shape': 'positive'}}, not {params!r}.")
    parameters = []
    for name, declared in params.items():
        subject = f"The parameter {name!r} of the family {label!r}"
        is_vector = isinstance(declared, tuple) and len(declared) == 2 and not isinstance(declared[0], Real)
        kind, *shape = declared if is_vector else (declared,)
        if is_bounded := _are_bounds(kind):
            kind = _NAMED_BOUNDS.get(bounds := (float(kind[0]), float(kind[1])), bounds)
        if name not in arguments:
            raise InputError(f"{subject} is not among its arguments after y and eta: {list(arguments)}.")
        if not (is_bounded or kind in get_args(Kind)) or not all(
            isinstance(size, Integral) and int(size) > 0 for size in shape
        ):
            raise InputError(
                f"{subject} must be one of {get_args(Kind)}, or bounds such as (1, 2), or (kind, size) for a "
                f"vector, not {declared!r}."
            )
        if kind == "ordered" and not shape and outcome != "ordinal":
            raise InputError(f"{subject} needs a size, as in ('ordered', 3), or else outcome='ordinal'.")
        parameters.append(Parameter(name, kind, tuple(int(size) for size in shape)))
    return tuple(parameters)


def _are_bounds(kind: Any) -> bool:
    is_pair = isinstance(kind, tuple | list) and len(kind) == 2
    return is_pair and all(isinstance(end, Real) for end in kind) and kind[0] < kind[1]


def _show_pickle_the_way(made: Family) -> None:
    """Pickle finds a function by its qualified name, which the decorator is about to give to the family.

    So name the function, and the lambdas beside it, by their place within the family.
    """
    function, place = made.log_likelihood, "log_likelihood"
    if isinstance(function, Masked):
        function, place = function.function, "log_likelihood.function"
    if not inspect.isfunction(function) or not function.__qualname__.isidentifier():
        return
    home = function.__qualname__
    if getattr(sys.modules.get(function.__module__), home, None) is function:
        return  # a plain call, not a decoration: the function keeps its name
    function.__qualname__ = f"{home}.{place}"
    for role in ("mean", "variance", "sample", "cdf", "start", "support"):
        helper = getattr(getattr(made, role), "function", None)
        if inspect.isfunction(helper) and "<" in helper.__qualname__:
            helper.__module__, helper.__qualname__ = function.__module__, f"{home}.{role}.function"
