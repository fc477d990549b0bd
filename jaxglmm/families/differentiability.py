"""Names the family, and its argument, when JAX has no rule for a derivative that was asked of it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.tiers import jax_settings

_MODES: tuple[tuple[Any, int], ...] = ((jax.jacfwd, 1), (jax.hessian, 0), (jax.grad, 3))  # and orders in eta
_KNOWN_GAPS = {  # by a word in JAX's message
    "igamma": "gammainc and gammaincc have only one derivative in their shape. "
    "Use jaxglmm.special.log_gammainc or log_gammaincc",
    "betainc": "betainc has no derivative in its shapes. Use jaxglmm.special.log_betainc",
    "custom_vjp": "a custom_vjp has only a reverse mode. Give that function a jax.custom_jvp in its place",
    "while_loop": "a while_loop has no reverse mode. Take a fixed number of steps with jax.lax.scan, or give "
    "that function a jax.custom_jvp",
    "callback": "a callback has no derivative. Give that function a jax.custom_jvp, or write it in jax.numpy",
}


@contextmanager
def naming_missing_derivatives(family: Family, columns: Iterable[str]) -> Iterator[None]:
    """Methods differ in the derivatives that they need, so none is sought until something has failed."""
    try:
        yield
    except Exception as error:
        if family.is_builtin or isinstance(error, InputError):
            raise
        if "Callback" in str(error) and "Expected: float64, Actual: float32" in str(error):
            raise InputError(
                f"A callback in the family {family.name!r} gave float32. XLA may run it in a thread of its "
                "own, where JAX rounds to that. Call jax.config.update('jax_enable_x64', True) first."
            ) from error
        for part, way_out, derivative in _derivatives(family, columns):
            if _raises(derivative, error):
                raise InputError(
                    f"JAX cannot differentiate the family {family.name!r} in {part} as often as is needed: "
                    f"{_cause(error)}{way_out}."
                ) from error
        raise


def missing_in_parameters(family: Family, columns: Iterable[str]) -> dict[str, str]:
    """The parameters for whose derivatives JAX has no rule, each with the cause. Nothing is compiled."""
    names, missing = {repr(parameter.name): parameter.name for parameter in family.parameters}, {}
    for part, way_out, derivative in _derivatives(family, columns):
        if part in names and names[part] not in missing:
            try:
                with jax_settings():
                    jax.eval_shape(derivative)
            except Exception as error:  # JAX raises several kinds
                missing[names[part]] = f"{_cause(error)}{way_out}"
    return missing


def _cause(error: Exception) -> str:
    known = (advice for mark, advice in _KNOWN_GAPS.items() if mark in str(error).lower())
    return next(known, f"{_first_line(error).rstrip('.')}. Write that part in another way")


def _derivatives(family: Family, columns: Iterable[str]) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Each derivative that a fit or prediction takes: its argument, advice if it fails, and a call of it."""
    zero, y = np.zeros(()), np.zeros(family.outcome_shape)
    parameters = {parameter.name: np.zeros(parameter.shape) for parameter in family.parameters}
    row = dict.fromkeys(columns, zero) | parameters | ({OBSERVED: y} if family.has_mask else {})

    def in_eta(order: int, given: dict[str, Any]) -> Any:
        return sum(family.derivatives(order, y, zero, row | given))

    yield "eta", ", or give the derivatives in eta by hand, with derivatives=", partial(in_eta, 4, {})
    for (name, value), (mode, order) in product(parameters.items(), _MODES):
        derivative = partial(mode(partial(in_eta, order)), {name: value})
        yield repr(name), f", or hold {name!r} at a value, with params=", derivative
    if mean := family.mean:
        gradient = jax.grad(lambda eta, given: jnp.asarray(mean(eta, **row | given)).sum(), (0, 1))
        yield "its mean", "", partial(gradient, zero, parameters)


def _raises(derivative: Callable[[], Any], error: Exception) -> bool:
    """Whether it fails in the same way, so that an unrelated error is never blamed on the family."""
    try:
        with jax_settings():
            jax.jit(derivative).lower()
    except Exception as found:
        return (type(found), _first_line(found)) == (type(error), _first_line(error))
    return False


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
