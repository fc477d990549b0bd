"""A family's parameter, and the unconstrained scale on which it is estimated."""

from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

Kind = Literal["positive", "unit", "ordered", "free"]


@dataclass(frozen=True)
class Parameter:
    """A number or a vector whose kind sets its range."""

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

    def starting_value(self, guess: Any = None) -> np.ndarray:
        """The guess in this parameter's shape; without one, the value at the unconstrained origin."""
        if guess is None:
            origin = self.constrain(np.zeros(self.shape), np)
            return np.asarray(origin - origin.mean() if self.kind == "ordered" else origin)
        return np.broadcast_to(np.asarray(guess, dtype=float), self.shape).copy()
