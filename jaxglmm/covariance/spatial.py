"""Correlation that falls with distance: among a response's errors, or among a group's levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance import homogeneous
from jaxglmm.covariance.base import Axes, Range, Structure
from jaxglmm.covariance.checks import finite_number
from jaxglmm.exceptions import InputError

KINDS = ("exponential", "gaussian", "spherical", "matern")
_ROUGHEST, _SMOOTHEST = 0.1, 10.0
_FEW_PLACES = 50
_LOG_SCALES = np.arange(-30.0, 4.5, 0.3)  # the trapezoid rule over a gamma variable


def exponential(places: Any = None, *, nugget: bool = False) -> Structure:
    """The correlation exp(-distance / range).

    places: for `level_covariance`, a DataFrame of coordinates with a row for each level. For `Errors`,
        leave it out, and name the coordinates' columns as `visit`.
    nugget: estimate a share of the variance that is independent even at no distance.
    """
    return Spatial("exponential", bool(nugget), places=places)


def gaussian(places: Any = None, *, nugget: bool = False) -> Structure:
    """The correlation exp(-(distance / range) ** 2). The arguments are those of `exponential`."""
    return Spatial("gaussian", bool(nugget), places=places)


def spherical(places: Any = None, *, nugget: bool = False) -> Structure:
    """A correlation that reaches 0 at the distance `range`. The arguments are those of `exponential`."""
    return Spatial("spherical", bool(nugget), places=places)


def matern(places: Any = None, *, smoothness: float | None = None, nugget: bool = False) -> Structure:
    """The Matern correlation of distance / range. Its `smoothness` is estimated unless it is given."""
    if smoothness is not None and not _ROUGHEST <= finite_number(smoothness, "smoothness=") <= _SMOOTHEST:
        raise InputError(f"smoothness= must lie between {_ROUGHEST} and {_SMOOTHEST:g}, not {smoothness:g}.")
    return Spatial("matern", bool(nugget), None if smoothness is None else float(smoothness), places=places)


@dataclass(frozen=True)
class Spatial(Structure):
    """Theta: the standard deviation unless held, the log range, any smoothness, and any nugget.

    Its axes' positions have a column for each coordinate.
    """

    name: str
    nugget: bool = False
    smoothness: float | None = None
    variance: float | None = None
    typical: float = 1.0  # the range at which its parameter is zero
    places: Any = field(default=None, compare=False, repr=False)

    is_homogeneous = True
    needs_positions = True
    has_several_maxima = True

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        homogeneous.require_several(self.name, dimensions)
        distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
        if not distances.any():
            raise InputError(f"The structure {self.name!r} needs places that differ.")
        nearest = np.median(np.where(distances > 0, distances, np.inf).min(1))
        # Between the nearest and the farthest neighbours, where the likelihood is not level.
        reach = np.sqrt(nearest * distances.max())
        shares = {"exponential": 1.0, "gaussian": 1.0, "spherical": 2.0, "matern": 0.5}
        is_delicate = not self.nugget and self.name in ("gaussian", "matern")  # long ranges make it singular
        typical = float(shares[self.name] * (nearest if is_delicate else reach))
        return replace(self, typical=typical, places=None)

    def start(self, axes: Axes) -> np.ndarray:
        return np.array(
            [1.0] * (self.variance is None) + [0.0] * (1 + self._estimates_smoothness) + [0.5] * self.nugget
        )

    def starts(self, axes: Axes) -> list[np.ndarray]:
        """The spherical likelihood bends at each distance. With few places, a short range may be a peak."""
        start, shifts = self.start(axes), [0.0, -0.7, 0.35, 0.7, 1.2] if self.name == "spherical" else [0.0]
        shifts += [-2.5] * (len(axes.basis) <= _FEW_PLACES)
        return [start + shift * np.eye(len(start))[int(self.variance is None)] for shift in shifts]

    def limits(self, axes: Axes) -> list[np.ndarray]:
        """Independent places at a range of zero, and one effect for all at an infinite range."""
        start = self.start(axes)
        return [start + shift * np.eye(len(start))[int(self.variance is None)] for shift in (-40.0, 40.0)]

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        values, places = self.named_parameters(theta, axes), jnp.asarray(axes.positions)
        scaled = jnp.sqrt(((places[:, None] - places) ** 2).sum(-1)) / values["range"]
        if self.name == "spherical":
            correlation = jnp.where(scaled < 1, 1 - 1.5 * scaled + 0.5 * scaled**3, 0.0)
        elif self.name == "matern":
            correlation = _matern(scaled, values["smoothness"], self.smoothness)
        else:
            correlation = jnp.exp(-scaled if self.name == "exponential" else -(scaled**2))
        with_nugget = (1 - values.get("nugget", 0.0)) * correlation
        correlation = jnp.where(np.eye(len(places), dtype=bool), 1.0, with_nugget)
        return homogeneous.variance_of(self.variance, theta, axes) * correlation

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        raw = theta[self.variance is None :]
        values = {"range": self.typical * jnp.exp(raw[0])}
        if self.name == "matern":
            given = self.smoothness
            values["smoothness"] = _SMOOTHEST ** jnp.sin(raw[1]) if given is None else jnp.asarray(given)
        return values | {"nugget": jnp.sin(raw[-1]) ** 2} if self.nugget else values

    def range_of(self, name: str, axes: Axes) -> Range:
        if name == "smoothness":
            return _ROUGHEST, _SMOOTHEST
        return "unit" if name == "nugget" else "positive"

    @property
    def _estimates_smoothness(self) -> bool:
        return self.name == "matern" and self.smoothness is None


def _matern(scaled: jax.Array, smoothness: jax.Array, held: float | None) -> jax.Array:
    """It is the mean of exp(-d^2 / 4S) for a gamma variable S, whose shape is the smoothness."""
    if held in (0.5, 1.5, 2.5):
        return (1 + (held > 1) * scaled + (held > 2) * scaled**2 / 3) * jnp.exp(-scaled)
    weights = 0.3 * jnp.exp(smoothness * _LOG_SCALES - np.exp(_LOG_SCALES) - jax.lax.lgamma(smoothness))
    return jnp.where(scaled > 0, jnp.exp(-(scaled[..., None] ** 2) * np.exp(-_LOG_SCALES) / 4) @ weights, 1.0)
