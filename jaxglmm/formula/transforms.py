"""The functions that a formula may call.

A transform that learns from the data keeps what it learnt as lists of numbers, which are saved
with a fit and replayed on new rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxglmm import limits
from jaxglmm.formula import natural_splines

State = dict[str, Any]
Basis = dict[str, np.ndarray]  # several columns, by the label that goes in brackets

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
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
    "ns": ("df", "knots", "intercept", "Boundary.knots"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
    "cc": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}


def learn(name: str, x: np.ndarray, options: dict[str, Any]) -> State:
    if name in ("center", "scale"):
        return _learn_scale(x, **({"scale": False} if name == "center" else options))
    _check_size(name, len(x), options)
    if name == "ns":
        return {"knots": natural_splines.choose_knots(x, options)}
    learnt: dict[str, Any] = {}
    if name == "poly":
        degree = options.get("degree", 1)
        if len(np.unique(x)) <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        _formulaic(name)(x, **options, _state=learnt)
        return {key: [float(part[k]) for k in sorted(part)] for key, part in learnt.items()}
    _formulaic(name)(x, **options, _state=learnt)
    ends = options.get("degree", 3) + 1 if name == "bs" else 1
    knots = [float(knot) for knot in learnt["knots"]]
    state: State = {"knots": knots[ends:-ends], "lower_bound": knots[0], "upper_bound": knots[-1]}
    if learnt.get("constraints") is not None:
        state["constraints"] = learnt["constraints"].tolist()
    return state


def apply(name: str, x: np.ndarray, options: dict[str, Any], state: State) -> np.ndarray | Basis:
    if name in ("center", "scale"):
        return (x - state["center"]) / state["scale"]
    _check_size(name, len(x), options)
    if name == "ns":
        matrix = natural_splines.basis(x, state["knots"], bool(options.get("intercept")))
        return {str(k): values for k, values in enumerate(matrix.T, 1)}
    if name == "poly":
        recurrence = {key: dict(enumerate(part)) for key, part in state.items()}
        matrix = np.asarray(_formulaic(name)(x, **options, _state=recurrence))
        first = 0 if options.get("raw") else 1  # formulaic's numbering
        return {str(first + k): matrix[:, k] for k in range(matrix.shape[1])}
    arguments = {**options, "df": None, **state}
    if "constraints" in state:
        arguments["constraints"] = np.array(state["constraints"])
    return {str(k): np.asarray(values) for k, values in _formulaic(name)(x, **arguments, _state={}).items()}


def _learn_scale(x: np.ndarray, center: Any = True, scale: Any = True, ddof: float = 1) -> State:
    middle = float(x.mean() if center is True else center)
    spread = np.sqrt(np.sum((x - middle) ** 2) / (len(x) - ddof)) if scale is True else scale or 1.0
    if not spread > 0:
        raise ValueError("the column does not vary")
    return {"center": middle, "scale": float(spread)}


def _check_size(name: str, n_rows: int, options: dict[str, Any]) -> None:
    """Refuses a basis that is too large, before any of it is built."""
    degree, df = options.get("degree", {"poly": 1, "bs": 3}.get(name)) or 0, options.get("df") or 0
    n_knots = 0 if options.get("knots") is None else np.size(options["knots"])
    if max(degree, df, n_knots) > limits.MAX_BASIS_SIZE:
        raise ValueError(f"the limit on degree, df and knots is {limits.MAX_BASIS_SIZE}")
    width = max(df, n_knots + {"ns": 1, "cc": 1, "cr": 2}.get(name, degree))
    if n_rows * width > limits.MAX_MATRIX_CELLS:
        raise ValueError(
            f"it would have {n_rows:,} rows and {width:g} columns, and the limit is "
            f"{limits.MAX_MATRIX_CELLS:,} cells"
        )


def _formulaic(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]
