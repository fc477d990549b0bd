"""Reading the signatures of an author's functions, and calling each with the values it asks for."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from jaxglmm.exceptions import InputError

OBSERVED = "observed"  # the argument by which a vector family learns which entries of y are present


@dataclass(frozen=True)
class Selective:
    """A function that is offered all of a family's values and receives those that it names."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    n_leading: int | None = None  # of the arguments by position, if it takes only the first few

    def __call__(self, *leading: Any, **values: Any) -> Any:
        named = {name: values[name] for name in self.names if name in values}
        return self.function(*leading[: self.n_leading], **named)


@dataclass(frozen=True)
class Masked(Selective):
    """A function of a vector family. Its mask travels as floats, like all data, and arrives as bools."""

    def __call__(self, *leading: Any, **values: Any) -> Any:
        mask = {OBSERVED: values[OBSERVED] != 0} if OBSERVED in values else {}
        return super().__call__(*leading, **values | mask)


def named_arguments(function: Any, subject: str, n_leading: int) -> dict[str, bool]:
    """The arguments after the leading, positional ones, and whether each has a default."""
    if not callable(function):
        raise InputError(f"{subject} must be a function, not {function!r}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # such as numpy.exp
        return {}
    try:
        leading = signature.bind_partial(*[None] * n_leading).arguments
    except TypeError:
        raise InputError(
            f"{subject} must take {n_leading} argument{'s' * (n_leading > 1)} by position, "
            f"but its signature is {signature}."
        ) from None
    return {
        name: argument.default is not argument.empty
        for name, argument in signature.parameters.items()
        if name not in leading and argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    }


def selective(
    function: Any,
    subject: str,
    n_leading: int,
    offered: Collection[str],
    optional: Collection[str],
    parameters: Collection[str] = (),
    has_mask: bool = False,
) -> Selective:
    # In `variance=lambda sigma: sigma**2`, the argument is the parameter of that name, and not eta.
    after_leading = named_arguments(function, subject, n_leading)
    first = [name for name in named_arguments(function, subject, 0) if name not in after_leading]
    fewer = next((place for place, name in enumerate(first) if name in parameters), None)
    arguments = named_arguments(function, subject, n_leading if fewer is None else fewer)
    for name, has_default in arguments.items():
        if name not in offered and not has_default:
            raise InputError(f"{subject} takes {name!r}, but can be given only {list(offered)}.")
        if name in optional and not has_default:
            raise InputError(f"{subject} needs a default for {name!r}, since that column is optional.")
    takes_all = _takes_any_keyword(function)
    names = tuple(sorted(name for name in offered if takes_all or name in arguments))
    return (Masked if has_mask else Selective)(function, names, fewer)


def _takes_any_keyword(function: Callable[..., Any]) -> bool:
    code = getattr(function, "__code__", None)
    return code is not None and bool(code.co_flags & inspect.CO_VARKEYWORDS)
