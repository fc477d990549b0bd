"""Families with zeros added or removed. eta keeps its meaning for the outcomes before that."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglmm import special
from jaxglmm.exceptions import InputError
from jaxglmm.families import cdfs
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.families.counts import count_size, draw_positive, log_any
from jaxglmm.families.inversion import draw_by_inversion
from jaxglmm.families.parameter import Parameter
from jaxglmm.families.wrappers import Wrapper, is_discrete, supports

Generator = np.random.Generator

_ZERO = (Parameter("zero", "unit"),)
_REDRAWS = 200


def has_mass_at_zero(family: Family) -> bool:
    return family.has_zeros or (supports(family, 0.0) and is_discrete(family))


@dataclass(frozen=True)
class Truncated(Wrapper):
    """Given that the outcome is not zero."""

    prefix = "truncated"

    def family(self) -> Family:
        base = self.base
        if not has_mass_at_zero(base):
            raise InputError(
                f"The family {base.name!r} gives no probability to 0, so there is nothing to truncate."
            )
        whole = is_discrete(base) and base.outcome == "number"
        text = "whole numbers from 1 up" if whole else f"{base.support_text or 'numbers'}, but not 0,"
        functions = {role: [getattr(base, role), base] for role in ("mean", "sample", "cdf")}
        return self.wrapped(
            **functions,
            variance=[base.mean, base.variance, base],
            support=[base],
            support_text=text,
            has_zeros=False,
            outcome="number",  # its mean is no multiple of the trials
        )

    def log_likelihood(self, y: Array, eta: Array, **values: Any) -> Array:
        return self.base_loglik(y, eta, values) - self._log_kept(eta, values)

    def mean(self, eta: Array, **values: Any) -> Array:
        return self.base.mean(eta, **values) * jnp.exp(-self._log_kept(eta, values))  # type: ignore[misc]

    def variance(self, eta: Array, **values: Any) -> Array:
        before, after = self.base.mean(eta, **values), self.mean(eta, **values)  # type: ignore[misc]
        return after * (self.base.variance(eta, **values) / before + before - after)  # type: ignore[misc]

    def sample(self, rng: Generator, eta: np.ndarray, **values: Any) -> np.ndarray:
        if (size := count_size(self.base, eta, values, np)) is not NotImplemented:
            return draw_positive(rng, eta, size)
        sample: Any = self.base.sample
        y = np.array(sample(rng, eta, **values), dtype=float)
        rows = FamilyRows.of(self.base, y, eta, self.base_values(values))
        for _ in range(_REDRAWS):
            if not len(again := np.flatnonzero(y == 0)):
                return y
            chosen = rows.take(again)
            y[again] = sample(rng, chosen.eta, **chosen.values)
        if not is_discrete(self.base):
            raise ValueError("nearly all of its outcomes are 0")
        rare, made = rows.take(y == 0), self.family()
        y[y == 0] = draw_by_inversion(
            rng, lambda k: derivatives_by_row(made, 0, rare._replace(y=k))[0], 1 + rare.y
        )
        return y

    def cdf(self, y: np.ndarray, eta: np.ndarray, **values: Any) -> np.ndarray:
        if (size := count_size(self.base, eta, values, np)) is not NotImplemented:
            return cdfs.positive_count(y, eta, size)
        up_to, zero = (self.base.cdf(at, eta, **values) for at in (np.maximum(y, 0), np.zeros_like(y)))  # type: ignore[misc]
        return (up_to - zero) / (1 - zero)

    def support(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        return (y != 0) & (True if self.base.support is None else self.base.support(y, **columns))

    def _log_kept(self, eta: Array, values: dict[str, Any]) -> Array:
        if (size := count_size(self.base, eta, values, jnp)) is not NotImplemented:
            return log_any(eta, size)
        return special.log1mexp(self.base_loglik(jnp.zeros_like(eta), eta, values))


@dataclass(frozen=True)
class ZeroInflated(Wrapper):
    """A share `zero` of zeros, mixed with the base's outcomes."""

    overlaps: bool = True  # whether the base gives zeros too

    prefix = "zero_inflated"

    @staticmethod
    def of(base: Family) -> Family:
        return ZeroInflated(base, has_mass_at_zero(base)).family()

    def family(self, **parts: Any) -> Family:
        base = self.base
        text = base.support_text if self.overlaps else f"0, or {base.support_text or 'other numbers'}"
        return self.wrapped(
            _ZERO,
            **{role: [getattr(base, role)] for role in ("mean", "sample", "cdf", "support")},
            variance=[base.mean, base.variance],
            start=[base],
            has_zeros=True,
            **{"support_text": text} | parts,
        )

    def log_likelihood(self, y: Array, eta: Array, zero: Array, **values: Any) -> Array:
        if not self.overlaps:
            # The base never sees a zero, at which it may have no finite derivative.
            log_base = self.base_loglik(jnp.where(y == 0, self._harmless, y), eta, values)
            return jnp.log(jnp.where(y == 0, zero, 1 - zero)) + jnp.where(y == 0, 0.0, log_base)
        log_base = self.base_loglik(y, eta, values)
        # A steep formula rounds `zero` to 1, which rows of zeros can bear but log(1 - zero) cannot.
        zero = jnp.where((y == 0) & (zero == 1), 1 - jnp.finfo(log_base.dtype).epsneg, zero)
        log_kept, log_zero = jnp.log1p(-zero) + log_base, jnp.log(zero)
        log_odds = log_kept - log_zero
        # Where the base has underflowed, its huge derivatives must not meet its weight of zero.
        log_odds = jnp.where((y == 0) & (log_odds > -750), log_odds, -750.0)
        return jnp.where(y == 0, log_zero + special.softplus(log_odds), log_kept)

    def mean(self, eta: Array, zero: Any, **values: Any) -> Array:
        return (1 - zero) * self.base.mean(eta, **values)  # type: ignore[misc]

    def variance(self, eta: Array, zero: Any, **values: Any) -> Array:
        return (1 - zero) * (self.base.variance(eta, **values) + zero * self.base.mean(eta, **values) ** 2)  # type: ignore[misc]

    def sample(self, rng: Generator, eta: np.ndarray, zero: Any, **values: Any) -> np.ndarray:
        outcomes = self.base.sample(rng, eta, **values)  # type: ignore[misc]
        return np.where(rng.random(np.shape(outcomes)) < zero, 0, outcomes)

    def cdf(self, y: np.ndarray, eta: np.ndarray, zero: Any, **values: Any) -> np.ndarray:
        return zero * (y >= 0) + (1 - zero) * np.nan_to_num(self.base.cdf(y, eta, **values))  # type: ignore[misc]

    def support(self, y: np.ndarray, zero: Any = None, **columns: Any) -> np.ndarray:
        return (y == 0) | self.base.support(y, **columns)  # type: ignore[misc]

    def start(self, y: np.ndarray, **columns: Any) -> dict[str, Any]:
        kept, share = y != 0, (np.sum(y == 0) + 0.5) / (len(y) + 1)
        given = self.base_values(columns)
        others = {name: column[kept] if np.ndim(column) else column for name, column in given.items()}
        guesses = self.base.start(y[kept], **others) if self.base.start and kept.any() else {}
        return {**guesses, "zero": share / 2 if self.overlaps else share}

    @property
    def _harmless(self) -> float:
        return next(y for y in (1.0, 0.5, 2.0, -1.0) if supports(self.base, y))


@dataclass(frozen=True)
class Hurdle(ZeroInflated):
    """Zero with probability `zero`, and otherwise the base's outcome given that it is not zero."""

    prefix = "hurdle"

    @staticmethod
    def of(base: Family) -> Family:
        if not has_mass_at_zero(base):
            return Hurdle(base, False).family()
        positive = Truncated(base).family()
        return Hurdle(positive, False).family(name=f"hurdle_{base.name}", support_text=base.support_text)
