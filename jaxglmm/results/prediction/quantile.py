"""Dunn and Smyth's quantile residuals, in logs so that an outlier keeps its size."""

from typing import Any, NamedTuple

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.all_rows import on_all_rows
from jaxglmm.families.arguments import Selective
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.families.tails import TailIntegrator
from jaxglmm.results.prediction.family_data import censoring_of, family_values
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.prediction.simulation import OutcomeSampler

_RESOLVED = 1e-10  # a smaller tail is integrated from the likelihood, as the cdf keeps under six digits
_FEW_DRAWS = 5  # with no more than these beyond an outcome, they say little of its tail
_LOST_MASS = 1e-3  # a likelihood whose total is further from one lacks a constant, or is not a density


class Tails(NamedTuple):
    """The logs of P(Y < y), P(Y = y) and P(Y > y)."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray


def quantile_residuals(rows: Rows, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The normal score of a uniform draw from the probabilities that the outcome covers."""
    from scipy.special import ndtri_exp

    cdf, censoring = rows.response.family.cdf, censoring_of(rows)
    with np.errstate(all="ignore"):
        below, at, above = _from_draws(rows, draws, rng) if cdf is None else _from_cdf(rows, cdf)
        at = np.logaddexp(at, np.select([censoring < 0, censoring > 0], [below, above], -np.inf))
        share = rng.uniform(np.finfo(float).tiny, 1.0, len(rows))
        lower = np.logaddexp(np.where(censoring < 0, -np.inf, below), at + np.log(share))
        upper = np.logaddexp(np.where(censoring > 0, -np.inf, above), at + np.log1p(-share))
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def _from_cdf(rows: Rows, cdf: Selective) -> Tails:
    family, y, eta, values = rows.response.family, rows.response.y, rows.eta(), _uncensored_values(rows)
    _require_used(rows, cdf, "cdf")

    def up_to(outcomes: np.ndarray) -> np.ndarray:
        found = on_all_rows(family, "cdf", outcomes, eta, values)
        if found.shape != y.shape or (np.abs(found - 0.5) > 0.5 + 1e-9).any():
            raise InputError(f"The cdf of the family {family.name!r} must give a probability for each row.")
        return np.clip(found, 0.0, 1.0)

    by_row, through = FamilyRows.of(family, y, eta, values), up_to(y)
    if np.isnan(through).any() and np.isfinite(eta).all():
        row = rows.predictors.index[np.isnan(through).argmax()]
        raise InputError(f"The cdf of the family {family.name!r} gives nan in row {row}.")
    is_discrete = _is_whole(y)
    if is_discrete and family.sample is not None:
        drawn = OutcomeSampler(rows).draw(np.random.default_rng(0), rows.fit.solution.effects)
        is_discrete = _is_whole(drawn)
    elif is_discrete:
        masses = np.exp(derivatives_by_row(family, 0, by_row)[0])
        is_discrete = np.allclose(through - np.nan_to_num(up_to(y - 1)), masses, rtol=1e-6, atol=1e-12)
    # A continuous outcome may still have an atom, as at zero. NaN is what a formula gives below its support.
    gap = 1 if is_discrete else np.maximum(np.spacing(abs(y)), np.finfo(float).tiny)
    before = np.nan_to_num(up_to(y - gap))
    step = through - before
    at = derivatives_by_row(family, 0, by_row)[0] if is_discrete else np.log(step * (step > _RESOLVED))
    split, integrator = Tails(np.log(before), at, np.log1p(-through)), _integrator(rows, is_discrete)
    for side, tail in ((-1, split.below), (1, split.above)):
        far = np.flatnonzero(np.logaddexp(tail, at) < np.log(_RESOLVED))
        found = integrator.log_tail(by_row.take(far), side)
        # If the likelihood contradicts the cdf or leaves no room, the tail is the least that a cdf can show.
        agrees = (found < np.log(2 * _RESOLVED)) & np.isfinite(np.logaddexp(found, at[far]))
        least = np.finfo(float).tiny if side < 0 else np.finfo(float).epsneg
        tail[far] = np.where(agrees, found, np.maximum(tail[far], np.log(least)))
    return split


def _from_draws(rows: Rows, draws: int, rng: np.random.Generator) -> Tails:
    """From the outcome's rank among draws. At extreme ranks, from the likelihood if it integrates to one."""
    family, y = rows.response.family, rows.response.y
    if family.sample is None:
        raise InputError(
            f"A quantile residual needs the cdf or the sample function of the family {family.name!r}, which "
            "has neither. Add one, as in "
            "@jaxglmm.family(sample=lambda rng, eta: rng.exponential(np.exp(eta)))."
        )
    sampler, is_discrete = OutcomeSampler(rows), _is_whole(y)
    below, above = np.zeros(len(y)), np.zeros(len(y))
    _require_used(rows, sampler.sample, "sampler")
    for _ in range(draws):
        drawn = sampler.draw(rng, rows.fit.solution.effects)
        below += drawn < y
        above += drawn > y
        is_discrete = is_discrete and _is_whole(drawn)
    split = Tails(*np.log(np.array([below, draws + 1 - below - above, above]) / (draws + 1)))
    by_row = FamilyRows.of(family, y, rows.eta(), family_values(rows))
    integrator = _integrator(rows, is_discrete)

    def mass_at(chosen: FamilyRows) -> np.ndarray:
        return derivatives_by_row(family, 0, chosen)[0] if is_discrete else np.full(len(chosen.y), -np.inf)

    few = min(_FEW_DRAWS, (draws - 1) // 2)
    sides = (-1, above, split.below, split.above), (1, below, split.above, split.below)
    for side, behind, tail, rest in sides:
        if not len(far := np.flatnonzero(draws - behind <= few)):
            continue
        outlying, typical = by_row.take(far), by_row._replace(y=drawn).take(far)
        log_parts = [integrator.log_tail(typical, -1), mass_at(typical), integrator.log_tail(typical, 1)]
        total = np.exp(log_parts).sum(0)
        found, at = integrator.log_tail(outlying, side), mass_at(outlying)
        covered = np.logaddexp(found, at)
        is_sound = (np.abs(total - 1) < _LOST_MASS) & np.isfinite(covered) & (covered < np.log(0.5))
        for part, exact in ((tail, found), (split.at, at), (rest, np.log1p(-np.exp(covered)))):
            part[far[is_sound]] = exact[is_sound]
    return split


def _uncensored_values(rows: Rows) -> dict[str, np.ndarray]:
    values = family_values(rows)
    return values | {"censored": np.zeros(len(rows))} if censoring_of(rows).any() else values


def _require_used(rows: Rows, function: Selective, role: str) -> None:
    for name, column in rows.predictors.columns.items():
        is_handled = name in function.names or (name == "censored" and rows.response.family.is_censored)
        if not is_handled and (column != column[0]).any():
            raise InputError(
                f"Quantile residuals need each row's distribution, but the {role} of the family "
                f"{rows.response.family.name!r} does not use the data {name!r}. Give it that argument."
            )


def _integrator(rows: Rows, is_discrete: bool) -> TailIntegrator:
    response, family, highest = rows.response, rows.response.family, np.inf
    if family.has_categories:
        highest = len(response.outcome_labels) - 1
    elif family.outcome == "binary" and "trials" not in rows.predictors.columns and response.y.max() <= 1:
        highest = 1
    return TailIntegrator(family, is_discrete, highest)


def _is_whole(values: Any) -> bool:
    return bool(np.all(values == np.rint(values)))
