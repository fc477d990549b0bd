"""Refuses a family that JAX cannot trace on one row, and says what to write in its place."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.tiers import jax_settings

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
            with jax_settings():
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
