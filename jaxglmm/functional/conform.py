"""What can be checked of arrays that may be traced: their names, shapes and types."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.exceptions import InputError


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "jaxglmm.functional needs float64, but JAX is in float32 mode. Call "
            "jax.config.update('jax_enable_x64', True) at the start of the program, or put "
            "`with jax.enable_x64(True):` around the outermost jit, vmap or grad."
        )


def conform(given: Any, template: Any, path: str, *, is_partial: bool) -> Any:
    """`given` as float64 arrays in the template's nested dicts, which fill the gaps of a partial one."""
    if not isinstance(template, Mapping):
        return _array(given, template.shape, path)
    if not isinstance(given, Mapping):
        raise InputError(f"{path} must be a dict with the keys {list(template)}, not {type(given).__name__}.")
    if unknown := [key for key in given if key not in template]:
        raise InputError(f"{path} has the unknown key {unknown[0]!r}. Its keys are {list(template)}.")
    if not is_partial and (missing := [key for key in template if key not in given]):
        raise InputError(f"{path} lacks the key {missing[0]!r}. Its keys are {list(template)}.")
    return {
        key: conform(given[key], default, f"{path}[{key!r}]", is_partial=is_partial)
        if key in given
        else default
        for key, default in template.items()
    }


def _array(given: Any, shape: tuple[int, ...], path: str) -> jax.Array:
    try:
        array = given if isinstance(given, jax.Array) else jnp.asarray(np.asarray(given))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} must be one array of numbers, of shape {shape}.") from error
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype != np.float64:
        raise InputError(
            f"{path} is {array.dtype}, but jaxglmm.functional needs float64. Compute it in float64, "
            "or convert it with .astype('float64')."
        )
    if array.shape != shape:
        raise InputError(f"{path} must have the shape {shape}, not {array.shape}.")
    return array.astype(np.float64)
