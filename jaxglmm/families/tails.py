"""Tail probabilities in logs, by summing or integrating a family's likelihood outwards from y."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.tiers import jax_settings, kernel

_TILE = 16  # rows to a call
_FARTHEST = 1e150  # stands for infinity; its square is still finite
_TERMS = 512  # of a sum are taken one by one, and the rest as an integral
# The trapezoid rule in the logit of the way from y to the end. It needs no scale, and bears a pole.
_STEP = 0.25
_LOGITS = np.arange(-440, 440, _STEP)
_LOG_WAY, _LOG_REST = -np.logaddexp(0, -_LOGITS), -np.logaddexp(0, _LOGITS)


@dataclass(frozen=True)
class TailIntegrator:
    family: Family
    is_discrete: bool  # whether y takes whole numbers only
    highest: float = np.inf  # the last category, which a log-likelihood need not know of

    def log_tail(self, rows: FamilyRows, side: int) -> np.ndarray:
        """log P(Y > y) for the side 1, and log P(Y < y) for -1.

        It is accurate if the mode lies behind y, or at most a few standard deviations ahead.
        """
        if side > 0:
            return self._up_to(rows, side, min(self.highest, _FARTHEST))
        tail = self._up_to(rows, side, -_FARTHEST if np.isinf(self.highest) else 0.0)
        # A formula for positive outcomes often grows without bound below zero, if no support rules that out.
        diverges = np.flatnonzero((tail > 0.01) & (rows.y >= 0))
        tail[diverges] = self._up_to(rows.take(diverges), side, 0.0)
        return tail

    def _up_to(self, rows: FamilyRows, side: int, limit: float) -> np.ndarray:
        size = len(rows.y)
        tail = np.empty(size)
        if not size:
            return tail
        with np.errstate(all="ignore"), jax_settings():
            end = self._end_of_support(rows, limit)
            for start in range(0, size, _TILE):
                chosen = np.minimum(np.arange(start, start + _TILE), size - 1)
                tail[chosen] = self._total(rows.take(chosen), side, end[chosen])
        return tail

    def _total(self, rows: FamilyRows, side: int, end: np.ndarray) -> np.ndarray:
        y, end = rows.y[:, None], end[:, None]
        if self.is_discrete:
            terms = y + side * np.arange(1, _TERMS + 1)
            nodes, log_weights = _nodes(y + side * (_TERMS + 0.5), end + side * 0.5, side)
            nodes = np.hstack([terms, np.rint(nodes)])
            log_weights = np.hstack([np.zeros(terms.shape), log_weights])
        else:
            nodes, log_weights = _nodes(y, end, side)
        logs = np.asarray(_log_likelihoods(self.family, rows._replace(y=nodes))) + log_weights
        logs = np.where((logs < np.inf) & (side * (end - nodes) >= 0), logs, -np.inf)
        largest = logs.max(axis=1, initial=np.finfo(float).min)
        return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))

    def _end_of_support(self, rows: FamilyRows, limit: float) -> np.ndarray:
        """The last possible outcome on the way from y to the limit, by bisection among all the floats."""
        inside, outside = _rank(rows.y), _rank(np.full(len(rows.y), limit))
        inside = np.where(self._is_possible(rows, _unrank(outside)), outside, inside)
        while ((inside > outside + 1) | (inside < outside - 1)).any():
            middle = (inside >> 1) + (outside >> 1) + (inside & outside & 1)
            is_possible = self._is_possible(rows, _unrank(middle))
            inside, outside = np.where(is_possible, middle, inside), np.where(is_possible, outside, middle)
        return np.rint(_unrank(inside)) if self.is_discrete else _unrank(inside)

    def _is_possible(self, rows: FamilyRows, y: np.ndarray) -> np.ndarray:
        y = np.rint(y) if self.is_discrete else y
        is_possible = np.isfinite(derivatives_by_row(self.family, 0, rows._replace(y=y))[0])
        support = self.family.support
        return is_possible if support is None else is_possible & support(y, **rows.values)


def _nodes(start: np.ndarray, end: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Each is measured from the nearer end, so that it keeps its digits."""
    length = np.maximum(side * (end - start), 0.0)
    nodes = np.where(
        _LOGITS < 0, start + side * length * np.exp(_LOG_WAY), end - side * length * np.exp(_LOG_REST)
    )
    return nodes, np.log(_STEP * length) + _LOG_WAY + _LOG_REST


def _rank(x: np.ndarray) -> np.ndarray:
    """A float's place in the order of all floats."""
    return np.where(x < 0, -1, 1) * np.abs(x).view(np.int64)


def _unrank(rank: np.ndarray) -> np.ndarray:
    return np.sign(rank) * np.abs(rank).view(np.float64)


@kernel(static_argnums=0)
def _log_likelihoods(family: Family, rows: FamilyRows) -> Float[jax.Array, "rows outcomes"]:
    """For several values of y in each row."""

    def of_row(outcomes: Any, eta: Any, values: dict[str, Any]) -> jax.Array:
        return jax.vmap(lambda y: family(y, eta, **values))(outcomes)

    return jax.vmap(of_row)(*rows)
