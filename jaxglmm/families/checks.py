"""Checks of an author's family: that JAX can trace it, and that its derivatives are right."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.families.catalogue import lookup

if TYPE_CHECKING:
    import pandas as pd

_NAMES = ("loglik", "d1", "d2", "d3", "d4")
_ADVICE = {
    jax.errors.TracerBoolConversionError: "branches in Python on a traced value. "
    "Use jnp.where(condition, a, b) in place of if, and jnp.maximum in place of max",
    jax.errors.TracerArrayConversionError: "gives a traced value to NumPy or SciPy. "
    "Use jax.numpy and jax.scipy, and index only JAX arrays",
    jax.errors.TracerIntegerConversionError: "uses a traced value as a Python integer. "
    "Index a JAX array with y.astype(int), and do not loop up to y",
    jax.errors.ConcretizationTypeError: "needs a plain number, as math and float() do, but is given a "
    "traced value. Use jax.numpy",
}


def require_scalar_function(family: Family, y: Any, values: Mapping[str, Any]) -> None:
    """Raise an InputError unless JAX can trace the family on one row to a number. Nothing is compiled."""
    _trace(family, np.shape(y), tuple((name, np.shape(value)) for name, value in values.items()))


@lru_cache(maxsize=256)
def _trace(family: Family, y_shape: tuple[int, ...], shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> None:
    like = partial(jax.ShapeDtypeStruct, dtype=np.float64)
    values = {name: like(shape) for name, shape in shapes}
    functions: tuple[Any, ...] = (family.log_likelihood, *family.hand_coded)
    for order, function in enumerate(functions):
        subject = f"{f'Derivative {order} of the' if order else 'The'} family {family.name!r}"
        try:
            with jax.enable_x64(True):
                result = jax.eval_shape(partial(function), like(y_shape), like(()), **values)
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            fallback = f"fails on one row, with {type(error).__name__}: {first_line.rstrip('.')}"
            advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), fallback)
            raise InputError(f"{subject} {advice}.") from error
        if not isinstance(result, jax.ShapeDtypeStruct):
            kind = "nothing" if result is None else f"a {type(result).__name__}"
            raise InputError(f"{subject} returns {kind}. It must return one number for one row.")
        if result.shape:
            raise InputError(
                f"{subject} returns an array of shape {result.shape}. It must return one number for one row."
            )
        if not order and result.dtype != np.float64:
            raise InputError(f"{subject} returns {result.dtype}. A log-likelihood must be float64.")


def check_family(
    family: str | Family,
    y: ArrayLike,
    eta: ArrayLike | None = None,
    *,
    values: Mapping[str, ArrayLike] | None = None,
    link: Any = None,
    tolerance: float = 1e-6,
) -> "pd.DataFrame":
    """Find where a family's log-likelihood or its four derivatives are not finite or not accurate.

    Each derivative is compared with numerical derivatives of the one before it, over many step sizes,
    and with its own values close by, which shows rounding noise.

    Args:
        y: A few values of the response.
        eta: The points to try. The default runs from -40 to 40 and includes 0.
        values: Parameters, which default to their starting values, and columns, as one value or one per y.
        tolerance: The relative error to allow, beyond the uncertainty of the numerical derivative.

    Returns:
        A row for each y, derivative and stretch of eta with a problem. An empty table is a pass.
    """
    import pandas as pd

    family, y, eta, rows = _prepare(lookup(family, link), y, eta, values)
    steps = 0.5 ** np.arange(1, 22)
    offsets = np.concatenate([[0.0], steps, -steps])
    table = _evaluate(family, y, (eta[:, None] + offsets).ravel(), rows).reshape(5, len(y), len(eta), -1)
    found = []
    for order, name in enumerate(_NAMES):
        own = table[order, ..., 0]
        errors = np.zeros_like(own)
        if order:
            errors = np.maximum(
                _slope_errors(own, table[order - 1], steps, eta, tolerance), _noise(table, order, tolerance)
            )
        for problem, is_bad in (("not finite", ~np.isfinite(own)), ("inaccurate", errors > 0)):
            for row in range(len(y)):
                edges = np.flatnonzero(np.diff(is_bad[row], prepend=False, append=False))
                for first, stop in edges.reshape(-1, 2):
                    worst = errors[row, first:stop].max() or np.nan
                    found.append((name, problem, y[row], eta[first], eta[stop - 1], worst))
    return pd.DataFrame(found, columns=["derivative", "problem", "y", "eta_from", "eta_to", "relative_error"])


def compare_derivatives(
    family: Family,
    y: ArrayLike,
    eta: ArrayLike | None = None,
    *,
    values: Mapping[str, ArrayLike] | None = None,
) -> "pd.DataFrame":
    """Tabulate a family's hand-coded derivatives beside the automatic ones, by derivative, y and eta.

    The arguments are those of `check_family`. The relative difference is taken to the larger of the two,
    and is infinite where either is not finite.
    """
    import pandas as pd

    family = lookup(family)
    if not family.hand_coded:
        raise InputError(
            f"The family {family.name!r} has no hand-coded derivatives. "
            "Add them with family.with_derivatives(d1, d2, d3, d4)."
        )
    family, y, eta, rows = _prepare(family, y, eta, values)
    by_hand = _evaluate(family, y, eta, rows)[1:].ravel()
    automatic = _evaluate(replace(family, hand_coded=()), y, eta, rows)[1:].ravel()
    with np.errstate(all="ignore"):
        difference = by_hand - automatic
        relative = np.abs(difference) / np.maximum(np.abs(by_hand), np.abs(automatic))
    index = pd.MultiIndex.from_product([_NAMES[1:], y, eta], names=["derivative", "y", "eta"])
    return index.to_frame(index=False).assign(
        hand_coded=by_hand,
        automatic=automatic,
        difference=difference,
        relative_difference=np.where(difference == 0, 0.0, np.where(np.isnan(relative), np.inf, relative)),
    )


def _prepare(
    family: Family, y: ArrayLike, eta: ArrayLike | None, values: Mapping[str, ArrayLike] | None
) -> tuple[Family, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The family, y, the sorted grid, and every value with a leading axis along y."""
    y = np.asarray(y, dtype=float).ravel()
    eta = np.linspace(-40, 40, 161) if eta is None else np.unique(np.asarray(eta, dtype=float))
    if not (y.size and eta.size and np.isfinite(y).all() and np.isfinite(eta).all()):
        raise InputError("y and eta must each hold at least one number, and only finite ones.")
    given = {name: np.asarray(value, dtype=float) for name, value in (values or {}).items()}
    known = [*(parameter.name for parameter in family.parameters), *family.columns]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"The family {family.name!r} takes no {unknown[0]!r}. It takes {known}.")
    if missing := [name for name in family.columns if name not in (*given, *family.optional_columns)]:
        raise InputError(f"The family {family.name!r} needs a column. Pass values={{{missing[0]!r}: ...}}.")

    def along_y(name: str, value: np.ndarray, shape: tuple[int, ...] = ()) -> np.ndarray:
        try:
            return np.broadcast_to(value, (len(y), *shape))
        except ValueError:
            raise InputError(
                f"values[{name!r}] must have shape {shape or (len(y),)}, not {value.shape}."
            ) from None

    rows = {name: along_y(name, given[name]) for name in family.columns if name in given}
    if family.support is not None and not np.all(family.support(y, **rows)):
        raise InputError(f"The family {family.name!r} needs {family.support_text or 'other values'} in y.")
    if family.outcome == "ordinal":
        sizes = [
            given[own.name].size for own in family.parameters if own.kind == "ordered" and own.name in given
        ]
        if sizes and y.max() > sizes[0]:
            raise InputError(f"With {sizes[0]} thresholds, y must be at most {sizes[0]}.")
        family = family.for_outcomes(1 + (sizes[0] if sizes else max(int(y.max()), 1)))
    if any(parameter.name not in given for parameter in family.parameters):
        given = family.starting_values(y, rows) | given
    rows |= {own.name: along_y(own.name, given[own.name], own.shape) for own in family.parameters}
    require_scalar_function(family, y[0], {name: value[0] for name, value in rows.items()})
    return family, y, eta, rows


def _evaluate(family: Family, y: np.ndarray, eta: np.ndarray, rows: dict[str, np.ndarray]) -> np.ndarray:
    """The log-likelihood and four derivatives, with shape (5, y, eta)."""
    over_eta = jax.vmap(partial(family.derivatives, 4), (None, 0, None))
    with jax.enable_x64(True):
        return np.array(jax.jit(jax.vmap(over_eta, (0, None, 0)))(y, eta, rows))


def _slope_errors(
    own: np.ndarray, lower: np.ndarray, steps: np.ndarray, eta: np.ndarray, tolerance: float
) -> np.ndarray:
    """The relative error of `own` as the slope of `lower`, or 0 where differences cannot fault it.

    The last axis of `lower` holds its values at eta, at eta + steps and at eta - steps.
    """
    with np.errstate(all="ignore"):
        above, below = np.split(lower[..., 1:], 2, axis=-1)
        slopes = (above - below) / (2 * steps)
        for power in (4, 16):  # Richardson's extrapolation
            slopes = (power * slopes[..., 1:] - slopes[..., :-1]) / (power - 1)
        # A step's doubt is its disagreement with both neighbours, plus rounding. Terms of order one
        # may have cancelled in `lower`, so that its rounding is never taken to be below theirs.
        changes = np.abs(np.diff(slopes))
        size = np.maximum(np.abs(above), np.abs(below))[..., 3:-1] + np.abs(eta[:, None] * slopes[..., 1:-1])
        doubts = changes[..., 1:] + changes[..., :-1] + np.finfo(float).eps * (1 + size) / steps[3:-1]
        best = np.argmin(np.where(np.isnan(doubts), np.inf, doubts), axis=-1, keepdims=True)
        slope, doubt = (np.take_along_axis(array, best, -1)[..., 0] for array in (slopes[..., 1:-1], doubts))
        gap, scale = np.abs(own - slope), np.maximum(np.abs(own), np.abs(slope))
        return np.where(gap > tolerance * scale + 100 * doubt, gap / scale, 0.0)


def _noise(table: np.ndarray, order: int, tolerance: float) -> np.ndarray:
    """The relative rounding noise of a derivative, or 0 where it is harmless.

    Over the shortest steps, the fourth differences of a smooth function hold nothing else.
    """
    with np.errstate(all="ignore"):
        own = table[order, ..., :1]
        above, below = np.split(table[order, ..., 1:], 2, axis=-1)
        second = (above + below - 2 * own)[..., -5:]
        noise, size = np.abs(second[..., :-1] - 4 * second[..., 1:]).max(-1) / 8, np.abs(own[..., 0])
        floor = 1e-12 * (1 + np.abs(table[1:3, ..., 0]).sum(0))
        return np.where(noise > tolerance * size + floor, noise / np.maximum(size, noise), 0.0)
