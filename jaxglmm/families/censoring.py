"""Censored outcomes of any family. A tail without a closed form is summed or integrated from y outwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglmm import special
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.families.continuous import LOG_TAILS
from jaxglmm.families.wrappers import Wrapper, is_discrete, supports

LogTerm = Callable[[Array], Array]

_TERMS = 256  # of a count's tail
_NEGLIGIBLE = 60.0  # in logs, below the term at y
# The exp-sinh rule on (0, inf), which serves both normal and algebraic tails to about seven digits.
_STEP = 1 / 10
_TAUS = np.arange(-33, 38) * _STEP
_NODES = np.exp(np.pi / 2 * np.sinh(_TAUS))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_TAUS) * _NODES)


@dataclass(frozen=True)
class Censored(Wrapper):
    """`censored` is 1 where the outcome is at least y, -1 where it is at most y, and 0 where it is y."""

    is_count: bool = False

    prefix = "censored"

    @staticmethod
    def of(base: Family, **parts: Any) -> Family:
        is_count = is_discrete(base)
        if base.has_zeros and not is_count:
            raise InputError(
                f"The family {base.name!r} mixes a mass at 0 with a density, so it cannot be censored."
            )
        values = base.support_text.rstrip(",") or "numbers"
        text = f"{values}, with censored -1 (left), 0 (observed) or 1 (right),"
        wrapper = Censored(base, is_count)
        return wrapper.wrapped(
            (), ("censored",), support=[base], support_text=text, is_censored=True, **parts
        )

    def log_likelihood(self, y: Array, eta: Array, censored: Array | None = None, **values: Any) -> Array:
        observed = self.base_loglik(y, eta, values)
        if censored is None:
            return observed
        if closed_form := LOG_TAILS.get(self.base.log_likelihood):
            log_tail = closed_form(y, eta, censored, **self.base_values(values))
            return jnp.where(censored == 0, observed, log_tail)
        tail = self._count_tail if self.is_count else self._density_tail
        side, log_tail = tail(y, eta, censored, values)
        # The other side's complement. Its argument stays below 0 even where it is not used.
        complement = special.log1mexp(jnp.where(side == -censored, jnp.minimum(log_tail, -1e-300), -1.0))
        return jnp.where(censored == 0, observed, jnp.where(side == censored, log_tail, complement))

    def support(self, y: np.ndarray, censored: Any = 0, **columns: Any) -> np.ndarray:
        is_valid = True if self.base.support is None else self.base.support(y, **columns)
        return np.isfinite(y) & is_valid & np.isin(censored, (-1, 0, 1))

    def _density_tail(self, y: Array, eta: Array, censored: Array, values: dict) -> tuple[Array, Array]:
        """The side on which the density falls, and the log of that tail, on a scale without ends."""
        forward, back, log_slope = self._unbounded

        def log_density(eta: Array, values: dict) -> LogTerm:
            return lambda t: self.base_loglik(back(t), eta, values) + log_slope(t)

        start, still = forward(lax.stop_gradient(y)), log_density(*lax.stop_gradient((eta, values)))
        slope, bend = jax.value_and_grad(jax.grad(still))(start)
        side, scale = jnp.where(slope > 0, -1.0, 1.0), 1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(bend)))
        nodes = start + side * scale * _NODES
        return side, _log_sum(log_density(eta, values), still, start, nodes, jnp.log(scale) + _LOG_WEIGHTS)

    def _count_tail(self, y: Array, eta: Array, censored: Array, values: dict) -> tuple[Array, Array]:
        """Like `_density_tail`, for counts. The censored side includes y. NaN if the tail is too long."""

        def log_mass(eta: Array, values: dict) -> LogTerm:
            return lambda count: self.base_loglik(count, eta, values)

        still = log_mass(*lax.stop_gradient((eta, values)))

        def has_ended(side: float) -> Array:
            return ~(still(y + side * _TERMS) > still(y) - _NEGLIGIBLE / 2) | (y + side * _TERMS <= 0)

        side = jnp.where(has_ended(1) & ~(still(y + 1) > still(y)), 1.0, -1.0)
        counts = y + side * (np.arange(_TERMS) + (side != censored))
        total = _log_sum(log_mass(eta, values), still, y, counts, jnp.where(counts < 0, -jnp.inf, 0.0))
        return side, total + jnp.where((side > 0) | has_ended(-1) | (censored == 0), 0.0, jnp.nan)

    @property
    def _unbounded(self) -> tuple[LogTerm, LogTerm, LogTerm]:
        """From y to t, back, and the log of dy/dt."""
        if supports(self.base, -1.0):
            return (lambda y: y), (lambda t: t), jnp.zeros_like
        if supports(self.base, 2.0):
            return jnp.log, jnp.exp, lambda t: t
        return (
            jax.scipy.special.logit,
            jax.nn.sigmoid,
            lambda t: special.log_sigmoid(t) + special.log_sigmoid(-t),
        )


def _log_sum(log_term: LogTerm, still: LogTerm, start: Array, nodes: Array, log_weights: Array) -> Array:
    """Terms that are negligible or undefined are not differentiated, since they could give NaN."""
    sizes = jax.vmap(still)(nodes)
    counts = (sizes > still(start) - _NEGLIGIBLE) & (sizes < jnp.inf) & (log_weights > -jnp.inf)
    largest = jnp.max(jnp.where(counts, sizes + log_weights, still(start) - 10 * _NEGLIGIBLE))
    terms = (
        jax.vmap(log_term)(jnp.where(counts, nodes, start)) + jnp.where(counts, log_weights, 0.0) - largest
    )
    return largest + jnp.log(jnp.where(counts, jnp.exp(jnp.where(counts, terms, 0.0)), 0.0).sum() + 1e-30)
