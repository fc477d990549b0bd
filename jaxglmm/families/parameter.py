"""A family's parameter, and the unconstrained scale on which it is estimated."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

Kind = Literal["positive", "unit", "ordered", "free"]
Bounds = tuple[float, float]
Spacing = Literal["free", "equidistant", "symmetric"]

_ROUNDS, _UNDERFLOWS = 33.0, 70.0  # logs; the second for a fourth derivative
_BOUNDS: dict[str, Bounds] = {"positive": (0.0, np.inf), "unit": (0.0, 1.0)}


@dataclass(frozen=True)
class Parameter:
    """A number or a vector whose kind, or pair of bounds, sets its range."""

    name: str
    kind: Kind | Bounds
    shape: tuple[int, ...] = ()
    spacing: Spacing = "free"  # of ordered values
    default: float | None = None  # at which it is held, unless params= says otherwise

    @property
    def bounds(self) -> Bounds:
        return self.kind if isinstance(self.kind, tuple) else _BOUNDS.get(self.kind, (-np.inf, np.inf))

    @property
    def raw_shape(self) -> tuple[int, ...]:
        """Of what is estimated: for ordered values, the first and the logs of the distinct gaps."""
        return self.shape if self.spacing == "free" else (2 + int(self._gap_of.max(initial=-1)),)

    @property
    def scale_name(self) -> str:
        """What a formula for it predicts."""
        low, high = self.bounds
        if np.isfinite(low) and np.isfinite(high):
            return f"logit({self.name})"
        if np.isfinite(high):
            return f"-log({high:g} - {self.name})"
        return f"log({self.name}{f' - {low:g}' if low else ''})" if np.isfinite(low) else self.name

    def constrain(self, raw: Any, xp: Any = jnp) -> Any:
        """The natural value, by `xp` (NumPy or jax.numpy). An ordered vector lies along the last axis."""
        if self.kind == "ordered":
            gaps = xp.exp(raw[..., 1:] if self.spacing == "free" else raw[..., 1 + self._gap_of])
            return xp.cumsum(xp.concatenate([raw[..., :1], gaps], axis=-1), axis=-1)
        low, high = self.bounds
        if np.isinf(low):
            return raw if np.isinf(high) else high - xp.exp(-raw)
        above = xp.exp(raw) if np.isinf(high) else xp.exp(-xp.logaddexp(0.0, -raw))
        return above if self.kind in _BOUNDS else low + above * (1.0 if np.isinf(high) else high - low)

    def clipped(self, raw: jax.Array) -> jax.Array:
        """Short of rounding to an end of the range, as it may at the outer nodes of a rule."""
        low, high = self.bounds
        if np.isinf(low) and np.isinf(high):
            return raw
        return jnp.clip(raw, -_ROUNDS if low else -_UNDERFLOWS, _UNDERFLOWS if np.isinf(high) else _ROUNDS)

    def unconstrain(self, value: Any) -> np.ndarray:
        """Ordered values that lack the spacing give the nearest that have it."""
        value, (low, high) = np.asarray(value, dtype=float), self.bounds
        if self.kind == "ordered":
            gaps = np.diff(value)
            if self.spacing != "free":
                gaps = np.bincount(self._gap_of, gaps) / np.bincount(self._gap_of)
            return np.concatenate([value[:1], np.log(gaps)])
        if np.isinf(low) and np.isinf(high):
            return value
        above = np.log(value - low) if np.isfinite(low) else np.zeros_like(value)
        return above - np.log(high - value) if np.isfinite(high) else above

    def jacobian(self, raw: np.ndarray) -> np.ndarray:
        """Of the natural values in the raw ones, for a vector of those."""
        values, (low, high) = self.constrain(raw, np), self.bounds
        if self.kind == "ordered":
            by_gap = np.tri(len(values), len(values) - 1, -1) * np.diff(values)
            return np.column_stack([np.ones(len(values)), by_gap @ np.eye(len(raw) - 1)[self._gap_of]])
        rooms = [room for room in (values - low, high - values) if np.isfinite(room).all()]
        width = high - low if len(rooms) == 2 else 1.0
        return np.diag(np.prod([np.ones_like(raw), *rooms], axis=0) / width)

    def starting_value(self, guess: Any = None) -> np.ndarray:
        """The guess in this parameter's shape; without one, the value at the unconstrained origin."""
        if guess is None:
            origin = self.constrain(np.zeros(self.raw_shape), np)
            return np.asarray(origin - origin.mean() if self.kind == "ordered" else origin)
        return np.broadcast_to(np.asarray(guess, dtype=float), self.shape).copy()

    @property
    def _gap_of(self) -> np.ndarray:
        """Which of the distinct gaps lies after each ordered value but the last."""
        places = np.arange(self.shape[0] - 1 if self.shape else 0)
        if self.spacing == "symmetric":
            return np.minimum(places, places[::-1])
        return places if self.spacing == "free" else 0 * places
