"""Whether a likelihood is a distribution of y, and the one that its mean, variance, cdf and sampler give."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.all_rows import on_all_rows
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row, scores_by_row
from jaxglmm.families.masses import Masses, over_outcomes, readings, totals_of_vectors
from jaxglmm.families.tracing import moment_of
from jaxglmm.tiers import jax_settings

_DRAWS = 10_000
_MOST_DISTANCE = 0.031  # Kolmogorov's. Sound draws go further once in 1e8 times
_MOST_Z = 6.5
_OF_TOTAL, _OF_MOMENT = 1e-3, 5e-3
_PERIODS = (2 * np.pi, 360.0, 24.0)


class Fault(NamedTuple):
    part: str  # "loglik", "mean", "variance", "cdf" or "sample"
    error: float
    text: str  # follows "The family ..."


def faults_at(family: Family, row: FamilyRows, outcomes: np.ndarray) -> list[Fault] | None:
    """At one row's eta and values, or None if it cannot be judged. `outcomes` are known to be possible."""
    if family.is_censored and "censored" in row.values:
        row = row._replace(values=row.values | {"censored": np.zeros(1)})
    with np.errstate(all="ignore"):
        if family.vector:
            return [*_faults_of_vector(family, row, outcomes)]
        found = [*readings(family, row, outcomes)]
        if sound := [masses for masses in found if abs(masses.total - 1) < _OF_TOTAL]:
            draws = _draws(family, row) if family.sample else None
            # Sound readings differ only in their tails, unless one is a sum and one an integral.
            kinds = {masses.is_discrete: masses for masses in reversed(sound)}.values()
            return min(([*_disagreements(family, row, masses, draws)] for masses in kinds), key=len)
        if any(masses.is_cut_short and masses.total < 1.1 for masses in found) or _is_exempt(family, row):
            return None
    unbounded = (masses.total for masses in found if masses.nodes.max(initial=0) > 1e9)
    return [_not_normalised(next((total for total in unbounded if 0 < total < 1e6), np.inf))]


def _not_normalised(total: float) -> Fault:
    text = (
        f"has a likelihood that adds up to {total:.4g} over y, not 1. Include every constant, and give a "
        "support= if y is bounded or an angle. If a column is a further outcome, put it in a vector y"
    )
    return Fault("loglik", abs(total - 1), text)


def _is_exempt(family: Family, row: FamilyRows) -> bool:
    """It ignores y. Or a column may censor the row, as the likelihood is a monotone probability."""
    loglik, steps = over_outcomes(family, row), 2.0 ** np.arange(-6, 7)
    if row.y[0] % 1 == 0:
        steps = steps[steps >= 1]
    y = np.unique(row.y[0] + np.r_[0, steps, -steps, row.y[0] * (steps - 1)])
    logliks = loglik(y[y * row.y[0] > 0] if row.y[0] else y)
    logliks = logliks[np.isfinite(logliks)]
    if np.ptp(over_outcomes(family, row, with_support=False)(y)) == 0:
        return True
    may_censor = row.values.keys() & set(family.columns) - {"trials", "precision"}
    changes = np.diff(np.exp(logliks))
    return bool(may_censor and (logliks < 1e-9).all() and ((changes < 1e-9).all() or (changes > -1e-9).all()))


def _disagreements(
    family: Family, row: FamilyRows, masses: Masses, draws: np.ndarray | None
) -> Iterator[Fault]:
    nodes, shares = masses.nodes.ravel(), masses.masses.ravel() / masses.total
    nodes, shares = nodes[shares > 0], shares[shares > 0]
    mean, (ends, below) = shares @ nodes, masses.cumulative()
    squares, period = shares * (nodes - mean) ** 2, _period(family, row)
    variance, order = squares.sum(), np.argsort(nodes)
    is_far = np.abs(shares[order].cumsum() - 0.5) > 0.5 - 1e-9

    def is_settled(terms: np.ndarray) -> bool:
        """False if the tails are so heavy that the moment may not exist."""
        return terms[order][is_far].sum() < 1e-3 * terms.sum()

    if family.mean and is_settled(distances := shares * np.abs(nodes - mean)):
        given = float(_moment(family, "mean", row))
        errors = [abs(given - mean) / (distances.sum() + 1e-3 * abs(mean))]
        if period:  # the mean of an angle may be its direction
            errors.append(abs(np.angle(shares @ np.exp(2j * np.pi * (nodes - given) / period))))
        if not min(errors) < _OF_MOMENT:
            yield Fault("mean", _relative(given, mean), f"has a mean of {given:.6g}, against {mean:.6g}")
    if family.variance and is_settled(squares) and not period:
        given = float(_moment(family, "variance", row))
        if not (error := _relative(given, variance)) < 2 * _OF_MOMENT:
            yield Fault("variance", error, f"has a variance of {given:.6g}, against {variance:.6g}")
    if family.cdf and len(ends) and not period:
        found = on_all_rows(family, "cdf", ends, *_repeated(family, row, len(ends)))
        error = np.abs(found - below).max() if found.shape == ends.shape else np.inf
        if not error < _OF_MOMENT:
            yield Fault("cdf", error, f"has a cdf that is off by {error:.3g}")
    if draws is not None:
        draws = nodes.min() + (draws - nodes.min()) % period if period else draws
        error = np.abs(np.searchsorted(np.sort(draws), ends, "right") / _DRAWS - below).max(initial=0)
        if error > _MOST_DISTANCE:
            text = f"has a sampler whose draws have mean {draws.mean():.3g} and sd {draws.std():.3g}, against"
            yield Fault("sample", error, f"{text} {mean:.3g} and {np.sqrt(variance):.3g}")


def _faults_of_vector(family: Family, row: FamilyRows, outcomes: np.ndarray) -> Iterator[Fault]:
    """Only small counts can be summed. But under any likelihood's own draws, each score has mean 0."""
    row = row._replace(values=row.values | ({OBSERVED: np.ones(row.y.shape)} if family.has_mask else {}))
    draws = _draws(family, row) if family.sample else None
    seen = outcomes if draws is None else np.vstack([outcomes, draws])
    columns = {name: value for name, value in row.values.items() if name in family.columns}
    takes_others = any(family.supports(y, columns).all() for y in (row.y + 0.5, -1 - row.y))
    if ((seen >= 0) & (seen % 1 == 0)).all() and not (draws is None and takes_others):
        totals = totals_of_vectors(family, row, seen)
        if totals and all(abs(total - 1) > _OF_TOTAL for total in totals):
            yield _not_normalised(totals[0])
            return
    if draws is None:
        return
    rows = row.take(np.zeros(_DRAWS, dtype=int))._replace(y=draws)
    scores = np.column_stack([derivatives_by_row(family, 1, rows)[1], *scores_by_row(family, rows).values()])

    def is_off(terms: np.ndarray) -> bool:
        sizes = _MOST_Z * terms.std(0) / np.sqrt(_DRAWS) + 1e-9
        return bool((np.abs(terms.mean(0)) > sizes)[terms.std(0) > 0].any())

    if is_off(scores[np.isfinite(scores).all(1)]):
        text = "has a sampler under which its scores do not average 0. It or the likelihood is wrong"
        yield Fault("sample", np.nan, text)
        return
    for part, terms in (("mean", draws), ("variance", (draws - draws.mean(0)) ** 2)):
        if getattr(family, part):
            given, found = _moment(family, part, row), terms.mean(0)
            error = max(map(_relative, given, found))
            # The spread of skewed terms is itself uncertain, so a small difference is passed over.
            if is_off(terms - given) and error > (0.02 if part == "mean" else 0.2):
                yield Fault(
                    part, error, f"has a {part} of {given.round(4)}, against {found.round(4)} in its draws"
                )


def _period(family: Family, row: FamilyRows) -> float:
    """Of an angle or an hour of the day; otherwise 0."""
    y = row.y[0] + np.array([0.0, 0.3, -0.7])
    here, *turned = over_outcomes(family, row, with_support=False)(y + np.array([0, *_PERIODS])[:, None])
    repeats = [
        np.isfinite(here).all() and (np.abs(each - here) < 1e-3 * np.ptp(here)).all() for each in turned
    ]
    return _PERIODS[repeats.index(True)] if any(repeats) else 0.0


def _repeated(family: Family, row: FamilyRows, size: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Eta and the values, as a fit gives them to a sampler."""
    rows = row.take(np.zeros(size, dtype=int))
    return rows.eta, rows.values | {p.name: row.values[p.name][0] for p in family.parameters}


def _draws(family: Family, row: FamilyRows) -> np.ndarray:
    draws = on_all_rows(family, "sample", np.random.default_rng(0), *_repeated(family, row, _DRAWS))
    if draws.shape != (shape := (_DRAWS, *family.outcome_shape)):
        raise InputError(
            f"For {_DRAWS:,} rows, the sampler of the family {family.name!r} must give an array of shape "
            f"{shape}, not {draws.shape}."
        )
    return draws


def _moment(family: Family, part: str, row: FamilyRows) -> np.ndarray:
    with jax_settings():
        _, eta, values = jax.tree.map(lambda array: jax.numpy.asarray(array[0]), row)
        return np.asarray(moment_of(family, part, eta, values))


def _relative(given: float, found: float) -> float:
    return abs(given - found) / (max(abs(given), abs(found)) or 1.0)
