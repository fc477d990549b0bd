"""For each range, a scale on which it has no ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglmm.families.parameter import Parameter
from jaxglmm.marginal.quantities import Range, ends


class Scale(NamedTuple):
    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of `forward`


_SCALES: dict[Range, Scale] = {
    "free": Scale(lambda x: x, lambda z: z, lambda x: 1.0),
    "positive": Scale(np.log, np.exp, lambda x: 1 / x),
    "unit": Scale(lambda x: np.log(x / (1 - x)), lambda z: 1 / (1 + np.exp(-z)), lambda x: 1 / (x * (1 - x))),
    "correlation": Scale(np.arctanh, np.tanh, lambda x: 1 / (1 - x**2)),
}


def scale_of(kind: Range) -> Scale:
    if not isinstance(kind, tuple):
        return _SCALES[kind]
    bounded = Parameter("", kind)
    return Scale(
        bounded.unconstrain,
        lambda z: bounded.constrain(z, np),
        lambda x: 1 / bounded.jacobian(bounded.unconstrain([x]))[0, 0],
    )


def symmetric_limits(value: float, half_width: float, kind: Range) -> tuple[float, float]:
    """An interval that is symmetric on the range's own scale; NaN at an end of the range."""
    scale = scale_of(kind)
    if not ends(kind)[0] < value < ends(kind)[1]:
        return np.nan, np.nan
    centre, reach = scale.forward(value), half_width * scale.slope(value)
    with np.errstate(over="ignore"):
        return float(scale.back(centre - reach)), float(scale.back(centre + reach))
