"""Derivatives that are not finite on a fit's rows, and whether `jnp.where` is the cause."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, show_outcome
from jaxglmm.linalg.shapes import PerRow
from jaxglmm.tiers import jax_settings, kernel

ORDINALS = (
    "log-likelihood",
    "first derivative",
    "second derivative",
    "third derivative",
    "fourth derivative",
)
WHERE_ADVICE = (
    "The NaN comes from jnp.where, which differentiates the branch that it does not choose too. Give that "
    "branch a harmless argument, as in jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), 0.0)."
)


def require_finite_derivatives(
    family: Family,
    y: Any,
    eta: Any,
    values: Mapping[str, Any],
    derivatives: Sequence[Any],
    *,
    labels: Sequence[Any],
    response: str,
    where: str,
) -> None:
    """Refuse the first row in which the log-likelihood or one of its `derivatives` in eta is not finite.

    `values` has the family's columns and parameters, each by row or once for all. Rows beyond the
    `labels` are padding. `where` completes the message, as in "at the starting values".
    """
    for order, derivative in enumerate(derivatives):
        by_row = np.asarray(derivative)[: len(labels)]
        if np.isfinite(by_row).all():
            continue
        row = int(np.argmin(np.isfinite(by_row)))
        failing = FamilyRows.of(family, y, eta, values).take([row])
        advice = "Check that y is in its support, give the family a `start`, and see jaxglmm.check_family."
        if order and family.is_automatic(order) and spoilt_by_where(family, failing, order)[0]:
            advice = WHERE_ADVICE
        raise InputError(
            f"The family {family.name!r} gives a {ORDINALS[order]} of {by_row[row]} in row {labels[row]} of "
            f"{response!r} (y = {show_outcome(failing, 0)}) {where}. {advice}"
        )


def where_faults(family: Family, rows: FamilyRows, labels: Sequence[Any], response: str) -> list[str]:
    """A message for the first derivative, in eta or in a parameter, that `jnp.where` makes NaN."""
    orders = filter(family.is_automatic, range(1, 5))
    candidates = [
        *((ORDINALS[order], order, None) for order in orders),
        *((f"derivative in {parameter.name!r}", 1, parameter.name) for parameter in family.parameters),
    ]
    for derivative, order, parameter in candidates:
        if (is_spoilt := spoilt_by_where(family, rows, order, parameter)).any():
            row = int(np.argmax(is_spoilt))
            return [
                f"The family {family.name!r} gives a {derivative} of nan in row {labels[row]} of "
                f"{response!r} (y = {show_outcome(rows, row)}, eta = {rows.eta[row]:.6g}). {WHERE_ADVICE}"
            ]
    return []


def spoilt_by_where(family: Family, rows: FamilyRows, order: int, parameter: str | None = None) -> np.ndarray:
    """The rows in which `jnp.where` makes a NaN of this derivative, in eta or else in the parameter.

    Reverse mode multiplies the unchosen branch's derivative by zero, and forward mode drops it.
    So its mark is a NaN in the one where the other is finite.
    """
    with jax_settings():
        is_spoilt = np.zeros(len(rows.y), dtype=bool)
        if "select_n" in str(jax.make_jaxpr(partial(_derivative, family, jax.jacrev, 0, None))(rows)):
            is_spoilt = np.isnan(_derivative(family, jax.jacrev, order, parameter, rows))
        if is_spoilt.any():
            try:
                is_spoilt &= np.isfinite(_derivative(family, jax.jacfwd, order, parameter, rows))
            except TypeError:  # a custom_vjp has no forward mode
                is_spoilt[:] = False
    return is_spoilt


@kernel(static_argnums=(0, 1, 2, 3))
def _derivative(
    family: Family, mode: Callable[..., Any], order: int, parameter: str | None, rows: FamilyRows
) -> PerRow:
    """By row. A vector's derivatives are summed, which keeps any NaN."""

    def of_row(y: Any, eta: Any, values: dict[str, Any]) -> jax.Array:
        def function(x: jax.Array) -> jax.Array:
            return family(y, x, **values) if parameter is None else family(y, eta, **values | {parameter: x})

        for _ in range(order):
            function = mode(function)
        return jnp.sum(function(eta if parameter is None else values[parameter]))

    return jax.vmap(of_row)(*rows)
