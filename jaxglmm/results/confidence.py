"""The level of an interval, checked."""

from numbers import Real
from statistics import NormalDist

from jaxglmm.exceptions import InputError


def upper_tail(level: float, name: str = "level") -> float:
    """The probability below a two-sided interval's upper limit."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {level!r}.")
    if (tail := 0.5 + 0.5 * float(level)) in (0.5, 1):
        raise InputError(f"{name}={level!r} is within rounding of {round(level)}. Give one such as 0.95.")
    return tail


def normal_critical_value(level: float, name: str = "level") -> float:
    return NormalDist().inv_cdf(upper_tail(level, name))
