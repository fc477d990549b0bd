"""Unordered categories, coded from 0. Each but the first has its log odds against the first."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglmm.families.arguments import Selective
from jaxglmm.families.base import Family, category_predictor
from jaxglmm.families.counts import is_count


@dataclass(frozen=True)
class _Everything(Selective):
    """The parameters are as many as the categories ask for."""

    names: tuple[str, ...] = ()

    def __call__(self, *leading: Any, **values: Any) -> Any:
        return self.function(*leading, **values)


def _log_odds(eta: Any, others: dict[str, Any]) -> list[Any]:
    return [0 * eta, eta, *(others[category_predictor(code)] + 0 * eta for code in range(2, len(others) + 2))]


def _log_likelihood(y: Array, eta: Array, **others: Array) -> Array:
    log_odds = jnp.stack(_log_odds(eta, others))
    log_odds -= lax.stop_gradient(log_odds.max())
    return jnp.where(np.arange(len(log_odds)) == y, log_odds, 0.0).sum() - jnp.log(jnp.exp(log_odds).sum())


def _cumulative(eta: np.ndarray, others: dict[str, Any]) -> np.ndarray:
    log_odds = np.array(_log_odds(eta, others))
    totals = np.exp(log_odds - log_odds.max(0)).cumsum(0)
    return totals / totals[-1]


def _sample(rng: np.random.Generator, eta: np.ndarray, **others: Any) -> np.ndarray:
    return (rng.random(np.shape(eta)) >= _cumulative(eta, others)).sum(0)


def _cdf(y: np.ndarray, eta: np.ndarray, **others: Any) -> np.ndarray:
    cumulative = _cumulative(eta, others)
    return np.where(np.arange(len(cumulative))[:, None] <= y, cumulative, 0.0).max(0)


def _start(y: np.ndarray) -> dict[str, float]:
    logs = np.log(np.bincount(y.astype(int), minlength=2) + 0.5)
    return {category_predictor(code): log - logs[0] for code, log in enumerate(logs) if code}


multinomial = Family(
    "multinomial",
    _log_likelihood,
    "logit",
    sample=_Everything(_sample),
    cdf=_Everything(_cdf),
    start=Selective(_start, ()),
    support=Selective(is_count, ()),
    support_text="categories coded 0, 1, ...",
    outcome="nominal",
)
