"""The replicates of a bootstrap or a jackknife, and what follows from them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxglmm.marginal.quantities import Range
from jaxglmm.results.confidence import upper_tail
from jaxglmm.results.inference.distributions import t_quantile
from jaxglmm.results.inference.ranges import symmetric_limits


@dataclass(frozen=True, repr=False, eq=False)
class Resamples(ABC):
    estimate: pd.Series  # the statistics of the fit itself
    replicates: pd.DataFrame  # a row for each finished replicate; NaN if it failed
    failures: pd.Series  # why, for each replicate that failed
    n_requested: int
    notes: tuple[str, ...]
    _ranges: Sequence[Range]

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    @property
    def interrupted(self) -> bool:
        return len(self.replicates) < self.n_requested

    @property
    @abstractmethod
    def se(self) -> pd.Series: ...

    @property
    @abstractmethod
    def bias(self) -> pd.Series: ...

    @abstractmethod
    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The columns `lower` and `upper`."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each statistic's `estimate`, `bias`, `se` and interval, and the `n` replicates behind them."""
        table = pd.DataFrame({"estimate": self.estimate, "bias": self.bias, "se": self.se})
        return table.join(self.confint(level)).assign(n=self.replicates.count())

    @property
    def _mean(self) -> pd.Series:
        with np.errstate(invalid="ignore"):
            return self.replicates.mean()

    @property
    def _spread(self) -> pd.Series:
        is_infinite = np.isinf(self.replicates)
        return self.replicates.mask(is_infinite).std().mask(is_infinite.any(), np.inf)

    def __repr__(self) -> str:
        title = f"{type(self).__name__}: {len(self.replicates):,} replicates, {self.n_failed:,} failed"
        return "\n".join([title, self.summary().to_string(), *self.notes])


class Bootstrap(Resamples):
    """Its intervals are percentiles of the replicates."""

    @property
    def se(self) -> pd.Series:
        return self._spread.rename("se")

    @property
    def bias(self) -> pd.Series:
        return (self._mean - self.estimate).rename("bias")

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        tail = upper_tail(level)
        with np.errstate(invalid="ignore"):
            between = self.replicates.quantile([1 - tail, tail]).set_axis(["lower", "upper"]).T
        # Nothing lies between a number and infinity, so there the limit is the replicate further out.
        lower = self.replicates.quantile(1 - tail, interpolation="lower")
        upper = self.replicates.quantile(tail, interpolation="higher")
        return between.where(np.isfinite(between), pd.DataFrame({"lower": lower, "upper": upper}))


class Jackknife(Resamples):
    """Its intervals are Student's, on the scale that each parameter's range asks for."""

    @property
    def se(self) -> pd.Series:
        # With all g replicates this is (g - 1) / g times their sum of squares.
        g = self.n_requested
        return (self._spread * (g - 1) / np.sqrt(g)).rename("se")

    @property
    def bias(self) -> pd.Series:
        """NaN unless every replicate has a value: g - 1 times the error of a partial mean would swamp it."""
        mean = self._mean.where(self.replicates.count() == self.n_requested)
        return ((self.n_requested - 1) * (mean - self.estimate)).rename("bias")

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        reach = t_quantile(upper_tail(level), self.replicates.count() - 1) * self.se
        limits = list(map(symmetric_limits, self.estimate, reach, self._ranges))
        return pd.DataFrame(limits, self.estimate.index, ["lower", "upper"])
