"""The functions that a formula may call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxglmm.formula.transforms import TRANSFORMS

# name -> (number of operands, function)
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in (
            "log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square", "abs", "sign",
            "sin", "cos", "tan", "tanh", "arcsin", "arctan", "arcsinh", "floor", "ceil", "round",
            "negative", "logical_not",
        )
    },
    "minimum": (2, np.minimum), "maximum": (2, np.maximum), "power": (2, np.power),
    "clip": (3, np.clip), "where": (3, np.where),
    "+": (2, np.add), "-": (2, np.subtract), "*": (2, np.multiply), "/": (2, np.divide),
    "//": (2, np.floor_divide), "%": (2, np.mod), "**": (2, np.power),
    "&": (2, np.logical_and), "|": (2, np.logical_or), "==": (2, np.equal), "!=": (2, np.not_equal),
    "<": (2, np.less), "<=": (2, np.less_equal), ">": (2, np.greater), ">=": (2, np.greater_equal),
}  # fmt: skip

# name -> the options that may follow the one operand, in order. interaction() has several operands
SIGNATURES: dict[str, tuple[str, ...]] = {
    "I": (),
    "C": ("contrasts", "levels"),
    "relevel": ("ref",),
    "interaction": ("sep", "drop"),
    **{name: kind.option_names for name, kind in TRANSFORMS.items()},
}
COMPARISONS = "==", "!=", "<", "<=", ">", ">="
