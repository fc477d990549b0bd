"""Structures with one variance for all dimensions: compound symmetry, AR(1) and Toeplitz."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes, Range, Structure
from jaxglmm.covariance.checks import finite_number
from jaxglmm.exceptions import InputError

_MAX_STEPS = 1000  # in a typical gap between visits: a higher power of a cosine loses digits
_READABLE_GAPS = 0.1, 100.0  # beyond these, the correlation at a lag of 1 looks like 0 or 1 whatever it is


def compound_symmetry(*, variance: float | None = None, rho: float | None = None) -> Structure:
    """One variance, and one correlation from -1/(k - 1) to 1. Either is held if given."""
    return CompoundSymmetry(*_read_held(variance, rho))


def ar1(*, variance: float | None = None, rho: float | None = None) -> Structure:
    """One variance, and the correlation `rho ** lag`. Either is held if given.

    The lag is the distance between two visits. `rho` can be negative when all lags are whole numbers.
    """
    return AR1(*_read_held(variance, rho))


def toeplitz() -> Structure:
    """One variance, and a correlation for each lag. Visits must be whole numbers apart."""
    return Toeplitz()


@dataclass(frozen=True)
class CompoundSymmetry(Structure):
    """With nothing held, theta holds the roots of the two eigenvalues, so each boundary is at a zero."""

    variance: float | None = None
    rho: float | None = None

    name = "compound_symmetry"
    is_homogeneous = True

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        require_several(self.name, dimensions)
        if self.rho is not None and self.rho < -1 / (len(dimensions) - 1):
            raise InputError(
                f"{len(dimensions)} dimensions cannot all have the correlation {self.rho:g}. "
                f"The lowest is -1/{len(dimensions) - 1}."
            )
        return self

    def start(self, axes: Axes) -> np.ndarray:
        if self.rho is not None:
            return np.ones(int(self.variance is None))
        size, rho = len(axes.basis), 0.25
        if self.variance is not None:
            return np.arcsin(np.sqrt([(1 - rho) * (size - 1) / size]))
        return np.sqrt([rho + (1 - rho) / size, 1 - rho])

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        return jnp.where(jnp.eye(len(axes.basis), dtype=bool), *self._entries(theta, axes))

    def rank(self, size: int) -> int:
        if self.rho == 1:
            return 1
        return size - 1 if self.rho == -1 / (size - 1) else size

    def parameters_of(self, matrix: np.ndarray, axes: Axes) -> np.ndarray | None:
        if self.variance is not None or self.rho is not None:
            return None
        size, scaled = len(matrix), matrix / np.square(axes.basis).sum(1).mean()
        between = scaled.mean()
        within = (np.diag(scaled).mean() - between) * size / (size - 1)
        return np.sqrt(np.maximum([between, within], 0.0))

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        variance, covariance = self._entries(theta, axes)
        return {"rho": covariance / variance if self.rho is None else jnp.asarray(self.rho)}

    def range_of(self, name: str, axes: Axes) -> Range:
        size = len(axes.basis)
        return "correlation" if size == 2 else (-1 / (size - 1), 1.0)

    def correlation_range(self, a: int, b: int, axes: Axes) -> Range:
        return self.range_of("rho", axes)

    def _entries(self, theta: jax.Array, axes: Axes) -> tuple[jax.Array, jax.Array]:
        """The variance and the covariance."""
        size = len(axes.basis)
        if self.variance is None and self.rho is None:
            between, within = _rough_variance(axes) * theta**2
            return between + within * (1 - 1 / size), between - within / size
        variance = variance_of(self.variance, theta, axes)
        if self.rho is not None:
            return variance, variance * self.rho
        return variance, variance * (1 - jnp.sin(theta[0]) ** 2 * size / (size - 1))


@dataclass(frozen=True)
class AR1(Structure):
    """The correlation at a lag of one `step` is a cosine, squared where it cannot be negative.

    The angle is scaled so that the correlation across a typical `gap` is about exp(-theta^2 / 2),
    whatever the unit of time.
    """

    variance: float | None = None
    rho: float | None = None
    step: float = 1.0
    gap: float = 1.0
    signed: bool = True

    name = "ar1"
    is_homogeneous = True
    needs_positions = True

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        require_several(self.name, dimensions)
        return self.with_gaps(_gaps(positions))

    def with_gaps(self, gaps: np.ndarray) -> "AR1":
        """This structure, for these positive gaps between one visit and the next."""
        factor, gap = _common_factor(gaps), float(np.median(gaps))
        if self.rho is not None:
            if self.rho < 0 and factor is None:
                raise InputError("A negative rho needs visits that are whole numbers apart. Renumber them.")
            return replace(self, signed=self.rho < 0)
        # When every lag is even, rho and -rho give one matrix.
        if factor is not None and factor % 2 == 1 and gap <= _MAX_STEPS * factor:
            return replace(self, step=float(factor), gap=gap, signed=True)
        return replace(self, step=max(float(gaps.min()), gap / _MAX_STEPS), gap=gap, signed=False)

    def start(self, axes: Axes) -> np.ndarray:
        theta = [1.0] if self.variance is None else []
        if self.rho is None:
            # One subject's visits may lie much further apart than all subjects' together, and the
            # likelihood is flat where correlations vanish. So err towards a long memory.
            half_life = max(self.gap, np.ptp(np.asarray(axes.positions)) / 20)
            theta.append(math.acos(0.5 ** (self._unit / half_life)) * math.sqrt(self.gap / self._unit))
        return np.array(theta)

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        lags = lags_of(axes)
        base, powers = (self._cosine(theta), lags / self._unit) if self.rho is None else (self.rho, lags)
        if self.signed:
            powers = jnp.round(powers)
        # Powers 0 and 1 are kept from `**`, whose derivatives at a base of zero would be 0 * inf.
        higher = base ** jnp.where((powers == 0) | (powers == 1), 2.0, powers)
        correlation = jnp.where(powers == 0, 1.0, jnp.where(powers == 1, base, higher))
        return variance_of(self.variance, theta, axes) * correlation

    def rank(self, size: int) -> int:
        return 1 if self.rho in (-1, 1) else size

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        if self.rho is not None:
            return {"rho": jnp.asarray(self.rho)}
        cosine = self._cosine(theta)
        return {
            name: cosine if lag == self._unit else jnp.sign(cosine) * jnp.abs(cosine) ** (lag / self._unit)
            for name, lag in ({"rho": 1.0} | self._typical_lag).items()
        }

    def powers(self) -> dict[str, tuple[str, float]]:
        return next(({"rho": (name, 1 / lag)} for name, lag in self._typical_lag.items()), {})

    def range_of(self, name: str, axes: Axes) -> Range:
        return "correlation" if self.signed else "unit"

    def correlation_range(self, a: int, b: int, axes: Axes) -> Range:
        is_odd = round(abs(axes.positions[a] - axes.positions[b])) % 2 == 1
        return "correlation" if self.signed and is_odd else "unit"

    @property
    def _typical_lag(self) -> dict[str, float]:
        """A second lag to report, by its name, if the visits' unit is far from their gaps."""
        if self.rho is not None or _READABLE_GAPS[0] < self.gap < _READABLE_GAPS[1]:
            return {}
        # An odd number of steps keeps the sign.
        lag = self.step * (round(self.gap / self.step) | 1) if self.signed else self.gap
        return {f"rho[{lag:.0f}]" if lag > 1 else f"rho[{lag:.3g}]": lag}

    @property
    def _unit(self) -> float:
        """The lag at which the correlation is the cosine itself."""
        return self.step if self.signed else self.step / 2

    def _cosine(self, theta: jax.Array) -> jax.Array:
        cosine = jnp.cos(theta[-1] * math.sqrt(self._unit / self.gap))
        return cosine if self.signed else jnp.abs(cosine)


@dataclass(frozen=True)
class Toeplitz(Structure):
    """The sines of theta[1:] are partial autocorrelations, which always give a valid matrix.

    Where some lag never occurs, they would outnumber the correlations that the data can tell apart.
    The sines are then the correlations themselves, and some theta give an indefinite matrix.
    """

    lags: tuple[int, ...] = ()  # those that occur, ascending, without 0
    variance: float | None = None

    name = "toeplitz"
    is_homogeneous = True
    needs_positions = True

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        require_several(self.name, dimensions)
        whole_step(self.name, positions)
        lags = np.unique(np.round(np.abs(np.subtract.outer(positions, positions))))
        return replace(self, lags=tuple(int(lag) for lag in lags[1:]))

    def start(self, axes: Axes) -> np.ndarray:
        return np.concatenate([[1.0] * (self.variance is None), np.zeros(len(self.lags))])

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        places = jnp.searchsorted(np.array([0.0, *self.lags]), jnp.round(lags_of(axes)))
        variance = variance_of(self.variance, theta, axes)
        return variance * jnp.concatenate([jnp.ones(1), self._correlations(theta)])[places]

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        return {f"rho[{lag}]": rho for lag, rho in zip(self.lags, self._correlations(theta), strict=True)}

    def _correlations(self, theta: jax.Array) -> jax.Array:
        sines = jnp.sin(theta[-len(self.lags) :])
        has_every_lag = all(lag == n * self.lags[0] for n, lag in enumerate(self.lags, 1))
        return durbin_levinson(sines) if has_every_lag else sines


def durbin_levinson(partials: jax.Array) -> jax.Array:
    """Autocorrelations from partial autocorrelations, both from lag 1."""

    def extend(n: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        correlations, forward, backward, innovation = state  # backward is the AR coefficients reversed
        partial = partials[n]
        return (
            correlations.at[n].set(backward @ correlations + partial * innovation),
            (forward - partial * backward).at[n].set(partial),
            jnp.concatenate([partial[None], (backward - partial * forward)[:-1]]),
            innovation * (1 - partial**2),
        )

    zeros = jnp.zeros_like(partials)
    return jax.lax.fori_loop(0, len(partials), extend, (zeros, zeros, zeros, jnp.ones((), zeros.dtype)))[0]


def variance_of(held: float | None, theta: jax.Array, axes: Axes) -> jax.Array:
    return _rough_variance(axes) * theta[0] ** 2 if held is None else jnp.asarray(held)


def _rough_variance(axes: Axes) -> jax.Array:
    return (axes.basis**2).sum(1).mean()


def lags_of(axes: Axes) -> jax.Array:
    return jnp.abs(axes.positions[:, None] - axes.positions)


def _gaps(positions: np.ndarray) -> np.ndarray:
    gaps = np.diff(np.sort(positions))
    if not (np.isfinite(gaps).all() and (gaps > 0).all()):
        raise InputError("Visits must lie at finite and distinct times.")
    return gaps


def _common_factor(gaps: np.ndarray) -> int | None:
    """The greatest common divisor of all lags, or None unless they are whole numbers."""
    whole = np.round(gaps)
    if (whole == 0).any() or np.abs(gaps - whole).max() > 1e-9:
        return None
    return math.gcd(*map(int, whole))


def whole_step(name: str, positions: np.ndarray) -> int:
    step = _common_factor(_gaps(positions))
    if step is None:
        raise InputError(
            f"The structure {name!r} needs visits that are whole numbers apart. "
            "Renumber them, or use 'ar1', which takes any times."
        )
    return step


def require_several(name: str, dimensions: Sequence[str]) -> None:
    if len(dimensions) < 2:
        raise InputError(
            f"The structure {name!r} correlates several effects or visits, but there is only "
            f"{list(dimensions)}. Write a term such as (0 + visit | subject), or leave the structure out."
        )


def _read_held(variance: float | None, rho: float | None) -> tuple[float | None, float | None]:
    if variance is not None and (variance := finite_number(variance, "variance=")) <= 0:
        raise InputError(f"variance= must be positive, not {variance:g}.")
    if rho is not None and abs(rho := finite_number(rho, "rho=")) > 1:
        raise InputError(f"rho= must lie between -1 and 1, not {rho:g}.")
    return variance, rho
