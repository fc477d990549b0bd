"""Autoregressive moving-average correlations, for visits that are whole numbers apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance import homogeneous
from jaxglmm.covariance.base import Axes, Range, Structure
from jaxglmm.exceptions import InputError

_MAX_ORDER, _MAX_LAG = 12, 2000


def arma(p: int, q: int) -> Structure:
    """One variance, with p autoregressive coefficients, `phi`, and q moving-average ones, `theta`.

    One step is the greatest common divisor of the gaps between visits.
    """
    are_whole = all(isinstance(order, Integral) and 0 <= order <= _MAX_ORDER for order in (p, q))
    if not are_whole or p + q == 0:
        raise InputError(
            f"arma takes two orders from 0 to {_MAX_ORDER}, not both 0, but got {p!r} and {q!r}."
        )
    return ARMA(int(p), int(q))


@dataclass(frozen=True)
class ARMA(Structure):
    """Each polynomial is read from partial autocorrelations, so it is stationary or invertible."""

    p: int
    q: int
    step: int = 1
    longest: int = 0  # lag, in steps
    variance: float | None = None

    name = "arma"
    is_homogeneous = True
    needs_positions = True

    def bind(self, dimensions: Sequence[str], positions: np.ndarray) -> Structure:
        homogeneous.require_several(self.name, dimensions)
        step = homogeneous.whole_step(self.name, positions)
        longest = round(np.ptp(positions) / step)
        if not self.p + self.q <= longest <= _MAX_LAG:
            raise InputError(
                f"arma({self.p}, {self.q}) needs visits that span from {self.p + self.q} to {_MAX_LAG:,} "
                f"steps, but these span {longest:,} steps of {step}."
            )
        return replace(self, step=step, longest=longest)

    def start(self, axes: Axes) -> np.ndarray:
        # With both polynomials at zero, their first coefficients would act alike.
        return np.r_[[1.0] * (self.variance is None), 0.5 * np.eye(1, self.p)[0], np.zeros(self.q)]

    def matrix(self, theta: jax.Array, axes: Axes) -> jax.Array:
        partials, moving = self._parts(theta)
        padded = jnp.pad(partials, (0, self.longest + self.q - self.p))
        plain = jnp.r_[1.0, homogeneous.durbin_levinson(padded)]
        weights, orders = jnp.r_[1.0, moving], np.arange(self.q + 1)
        shifted = np.abs(np.arange(self.longest + 1)[:, None, None] + orders[:, None] - orders)
        covariances = plain[shifted] @ weights @ weights
        lags = jnp.round(homogeneous.lags_of(axes) / self.step).astype(int)
        return homogeneous.variance_of(self.variance, theta, axes) * (covariances / covariances[0])[lags]

    def named_parameters(self, theta: jax.Array, axes: Axes) -> dict[str, jax.Array]:
        partials, moving = self._parts(theta)
        both = {"phi": _coefficients(partials), "theta": moving}
        return {f"{name}[{lag}]": value for name, terms in both.items() for lag, value in enumerate(terms, 1)}

    def range_of(self, name: str, axes: Axes) -> Range:
        """The last coefficient is a partial autocorrelation. Coefficient j of n is at most n choose j."""
        order, lag = self.p if name.startswith("phi") else self.q, int(name[:-1].partition("[")[2])
        return "correlation" if lag == order else (-comb(order, lag), comb(order, lag))

    def _parts(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The autoregression's partial autocorrelations, and the moving-average coefficients."""
        sines = jnp.sin(theta[-self.p - self.q :])
        return sines[: self.p], -_coefficients(-sines[self.p :])


def _coefficients(partials: jax.Array) -> jax.Array:
    coefficients = partials[:0]
    for partial in partials:
        coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients
