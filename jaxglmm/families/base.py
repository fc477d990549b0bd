"""What a family is: one row's log-likelihood, and what may be added to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

Kind = Literal["positive", "unit", "ordered", "free"]


@dataclass(frozen=True)
class Parameter:
    """A family's own parameter. It is estimated on an unconstrained scale."""

    name: str
    kind: Kind
    shape: tuple[int, ...] = ()

    def constrain(self, raw: Any, xp: Any = jnp) -> Any:
        """The natural value, by `xp` (NumPy or jax.numpy). An ordered vector lies along the last axis."""
        if self.kind == "positive":
            return xp.exp(raw)
        if self.kind == "unit":
            return xp.exp(-xp.logaddexp(0.0, -raw))
        if self.kind == "ordered":
            return xp.cumsum(xp.concatenate([raw[..., :1], xp.exp(raw[..., 1:])], axis=-1), axis=-1)
        return raw

    def unconstrain(self, value: Any) -> np.ndarray:
        value = np.asarray(value, dtype=float)
        if self.kind == "positive":
            return np.log(value)
        if self.kind == "unit":
            return np.log(value) - np.log1p(-value)
        if self.kind == "ordered":
            return np.concatenate([value[:1], np.log(np.diff(value))])
        return value


@dataclass(frozen=True)
class Family:
    """A conditional distribution of y given the linear predictor eta.

    Equal families share compiled kernels, so every field is hashable. `values` stands for the
    family's parameters, on their natural scale, and its data columns, by name.
    """

    name: str
    log_likelihood: Callable[..., Any]  # (y, eta, **values) for one row, with all constants
    link: str = ""
    parameters: tuple[Parameter, ...] = ()
    columns: tuple[str, ...] = ()  # per-row data that the function takes
    optional_columns: tuple[str, ...] = ()  # those among them with a default; left out when not given
    mean: Callable[..., Any] | None = None  # (eta, **values) for one row, in jax.numpy
    variance: Callable[..., Any] | None = None  # likewise
    sample: Callable[..., Any] | None = None  # (numpy Generator, eta, **values) for all rows, in NumPy
    start: Callable[..., Any] | None = None  # (y, **columns) -> {"eta": number, parameter: value}, in NumPy
    support: Callable[..., Any] | None = None  # (y, **columns) -> which rows are valid, in NumPy
    support_text: str = ""  # completes "needs ...", as in "whole numbers from 0 up"
    outcome: Literal["number", "binary", "ordinal"] = "number"  # how labels in y are coded, from 0
    gaussian: bool = False  # quadratic in eta, with only scale parameters: every method is exact

    def __call__(self, y: Any, eta: Any, *args: Any, **values: Any) -> Any:
        return self.log_likelihood(y, eta, *args, **values)

    def derivatives(self, order: int, y: Any, eta: Any, values: Mapping[str, Any]) -> tuple[jax.Array, ...]:
        """One row's log-likelihood and its first `order` derivatives in eta."""
        functions = [lambda eta: self.log_likelihood(y, eta, **values)]
        for _ in range(order):
            functions.append(jax.grad(functions[-1]))
        return tuple(function(eta) for function in functions)
