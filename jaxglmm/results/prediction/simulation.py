"""Outcomes drawn from a fitted model, in NumPy."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.design.arrays import Design, Group, ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.families.all_rows import on_all_rows
from jaxglmm.families.by_row import FamilyRows
from jaxglmm.linalg.tools import any_root
from jaxglmm.marginal.distributions import constrained
from jaxglmm.results.prediction.arguments import (
    chosen_responses,
    generator,
    one_or_all,
    require_choice,
    require_count,
    require_part,
)
from jaxglmm.results.prediction.error_covariance import ErrorCovariance
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.record import Record


def simulate(
    fit: Record, n: int = 1, *, response: str | None = None, effects: str = "new", seed: Any = None
) -> Any:
    """`n` sets of outcomes for the fitted rows, as the columns 0 to n - 1 of a DataFrame.

    A joint model gives a dict by response, unless `response` names one; columns of the same number
    share their effects. `effects` is "new" to draw them for each set, or "fitted" for the EBLUPs.
    A row gets one outcome whatever its weight. A vector outcome's columns are (set, entry), with NaN where
    the data have a gap.
    """
    require_count("n", n)
    require_choice("effects", effects, "new", "fitted")
    rng, prior = generator(seed), FittedEffects(fit)
    samplers = [OutcomeSampler(Rows.fitted(fit, name)) for name in chosen_responses(fit.design, response)]
    if (cells := n * sum(sampler.response.y.size for sampler in samplers)) > limits.MAX_MATRIX_CELLS:
        raise InputError(
            f"{n:,} simulations would be {cells:,} outcomes, and the limit is {limits.MAX_MATRIX_CELLS:,}. "
            "Simulate in parts, each with its own seed."
        )
    draws = []
    for _ in range(n):
        drawn = prior.draw(rng) if effects == "new" else fit.solution.effects
        draws.append([sampler.draw(rng, drawn) for sampler in samplers])
    tables = {
        sampler.response.name: _labelled(sampler.response, np.stack(columns, axis=1))
        for sampler, columns in zip(samplers, zip(*draws, strict=True), strict=True)
    }
    return one_or_all(fit.design, response, tables)


def simulate_design(fit: Record, rng: np.random.Generator) -> Design:
    """The fit's design with new effects and outcomes. A row of weight 3 becomes three independent rows."""
    if fit not in _REPLICATORS:
        responses = fit.design.responses
        _REPLICATORS[fit] = FittedEffects(fit), [independent_rows(fit, response) for response in responses]
    prior, samplers = _REPLICATORS[fit]
    effects = prior.draw(rng)
    responses = tuple(replace(sampler.response, y=sampler.draw(rng, effects)) for sampler in samplers)
    return replace(fit.design, responses=responses)


class FittedEffects:
    """The effects' fitted distribution."""

    def __init__(self, fit: Record) -> None:
        self.groups, covariances = fit.design.groups, fit.group_covariances
        self.thetas = [G.matrix.theta for G in covariances]
        pairs = zip(self.groups, covariances, strict=True)
        self.roots = [
            np.ones((1, 1)) if group.distribution else any_root(G.matrix.value) for group, G in pairs
        ]

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        return [
            self._of_group(rng, *group) for group in zip(self.groups, self.roots, self.thetas, strict=True)
        ]

    @staticmethod
    def _of_group(rng: np.random.Generator, group: Group, root: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if (family := group.distribution) is None:
            return group.prior.draw(rng.standard_normal((len(group.levels), len(root))) @ root.T)
        sample, zeros = require_part(family, "sample", "Drawing new effects"), np.zeros(len(group.levels))
        values = FamilyRows.of(family, zeros, zeros, constrained(family, theta, np)).values
        return np.asarray(sample(rng, zeros, **values), dtype=float).reshape(len(zeros), 1)


class OutcomeSampler:
    """Draws one response's outcomes given the effects. It keeps no reference to the fit."""

    def __init__(self, rows: Rows, errors: ErrorCovariance | None = None) -> None:
        self.response = rows.response
        self.sample = require_part(rows.response.family, "sample", "Simulation")
        self.linear, self.columns = rows.linear, rows.predictors.columns
        self.errors = errors if rows.response.errors is None else ErrorCovariance.of(rows)
        self.error_roots = (
            None if self.errors is None else any_root(self.errors.matrices)[self.errors.matrix_of]
        )

    def draw(self, rng: np.random.Generator, effects: Any) -> np.ndarray:
        eta, parameters = self.linear.given(effects)
        if self.errors is not None and self.error_roots is not None:
            all_visits = (self.error_roots @ rng.standard_normal((*self.error_roots.shape[:2], 1)))[:, :, 0]
            return eta + self.errors.scales * all_visits[self.errors.subjects, self.errors.visits]
        subject = f"The sampler of the family {self.response.family.name!r}"
        y = on_all_rows(self.response.family, "sample", rng, eta, self.columns | parameters)
        if self.response.family.vector:
            return self._with_gaps(y, subject)
        if y.shape != eta.shape or not np.isfinite(y).all():
            raise InputError(f"{subject} must give a finite number for each element of eta.")
        return y

    def _with_gaps(self, drawn: np.ndarray, subject: str) -> np.ndarray:
        """A missing entry keeps its stand-in, which is known to be harmless."""
        y, observed = self.response.y, self.response.observed
        if drawn.shape != y.shape or not np.isfinite(drawn[observed]).all():
            raise InputError(
                f"{subject} must give finite numbers in the shape (rows, entries), which is {y.shape}. "
                f"It gave {drawn.shape}."
            )
        return np.where(observed, drawn, y)

    def blocks(self, fit: Record, size: int) -> Iterator["OutcomeSampler"]:
        """Samplers of about this many rows each. Rows whose errors are correlated stay together."""
        units = np.arange(len(self.response.y)) if self.errors is None else self.errors.subjects
        order = np.argsort(units, kind="stable")
        cuts = np.unique(np.searchsorted(units[order], units[order][::size]))
        for rows in np.split(order, cuts[1:]):
            part = replace(self.response, errors=None).take(rows)
            yield OutcomeSampler(Rows(fit, part, part.predictors), self.errors and self.errors.take(rows))


_REPLICATORS: WeakKeyDictionary[Any, tuple[FittedEffects, list[OutcomeSampler]]] = WeakKeyDictionary()


def independent_rows(fit: Record, response: ResponseArrays) -> OutcomeSampler:
    fit.design.require_whole("a bootstrap or a check")
    weights = response.weights
    if np.any(weights != np.rint(weights)):
        raise InputError(
            f"Weights are frequencies, and those of {response.name!r} are not all whole numbers, so its "
            "rows cannot be simulated. Round them, or give known precisions as columns={'precision': ...}."
        )
    if np.any(weights != 1):
        if weights.sum() > limits.MAX_SIMULATED_ROWS:
            raise InputError(
                f"The weights of {response.name!r} stand for {weights.sum():,.0f} rows, and at most "
                f"{limits.MAX_SIMULATED_ROWS:,} can be simulated. Give binary outcomes as counts of trials."
            )
        copies = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
        response = replace(response.take(copies), weights=np.ones(len(copies)))
    sampler = OutcomeSampler(Rows(fit, response, response.predictors))
    # Data such as censoring may shape the likelihood row by row, although the draws ignore them.
    columns, used = response.predictors.columns, sampler.sample.names
    unused = {name: values for name, values in columns.items() if name not in used and values.ndim == 1}
    if ignored := [name for name, values in unused.items() if np.ptp(values) != 0]:
        raise InputError(
            f"The sampler of the family {response.family.name!r} does not use the data {ignored[0]!r}, so "
            "its draws are not like the fitted outcomes and cannot stand in for them. Use the jackknife, "
            "or quantile residuals."
        )
    return sampler


def _labelled(response: ResponseArrays, draws: np.ndarray) -> pd.DataFrame:
    index, labels = response.predictors.index, pd.Index(response.outcome_labels)
    if response.family.vector:
        header = pd.MultiIndex.from_product([range(draws.shape[1]), labels], names=[None, response.name])
        with_gaps = np.where(response.observed[:, None], draws, np.nan)
        return pd.DataFrame(with_gaps.reshape(len(index), -1), index, header)
    if labels.empty:
        return pd.DataFrame(draws, index)
    codes = draws.astype(np.intp)
    if response.family.has_categories and labels.dtype.kind not in "iuf":
        is_ordered = response.family.outcome == "ordinal"
        columns = (pd.Categorical.from_codes(column, labels, ordered=is_ordered) for column in codes.T)
        return pd.DataFrame(dict(enumerate(columns)), index)
    return pd.DataFrame(labels.to_numpy()[codes], index)
