"""A GLM for each response, without random effects, for starting values and the scale of eta."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.families.finiteness import require_finite_derivatives
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.linalg.shapes import Coefficients
from jaxglmm.marginal.layout import ResponseLayout
from jaxglmm.marginal.packing import Packing, Standardisers, arrays_of
from jaxglmm.marginal.start.kinks import kink_scale, roughly_smoothed
from jaxglmm.marginal.start.sample import blocks_of
from jaxglmm.marginal.start.search import is_curve, searched_starts
from jaxglmm.marginal.thresholds import Intercept
from jaxglmm.posterior.conditional import Likelihood, PackedRows
from jaxglmm.posterior.information import GivenEffects, given_effects
from jaxglmm.posterior.lines import Lines
from jaxglmm.tiers import kernel, to_device, to_host

_STEPS = 60  # enough to cross the range of a float
_HALVINGS = 40
# Units that a dispersion may move. Further, it could absorb the effects' variance and cause a local maximum.
_REACH = 0.5
_EXACT_FIT = 1e-26  # the relative variance of residuals that are only rounding error


@dataclass(frozen=True)
class Glm:
    coefficients: np.ndarray  # beta and the family's parameters, for the standardised matrices
    d1: np.ndarray
    weights: np.ndarray
    scale: float  # a large but plausible change in eta
    others: tuple["Glm", ...] = ()  # d1, weights and scale for each further linear predictor
    n_starts: int = 1  # how many starting values fit equally well
    kink_scale: float = 0.0  # the scale of eta by the likelihood's values, if it has kinks


class Hint(NamedTuple):
    """Coefficients that are known before any search, with NaN for the rest."""

    values: np.ndarray
    is_binding: bool  # a user's are, while an earlier fit's may be far from those of a model without effects


def is_plain_normal(response: ResponseArrays) -> bool:
    """Whether it has the built-in normal family. `errors` imply that, even with hand-coded derivatives."""
    family = response.family
    return bool(response.errors) or (family.gaussian and family.is_builtin and family.name == "normal")


def fit_glm(
    response: ResponseArrays, layout: ResponseLayout, standardisers: Standardisers, choice: int, hint: Hint
) -> Glm:
    if is_plain_normal(response):
        if glm := _least_squares(response.y, response, response.predictors.X.times(standardisers.X)):
            return glm
        raise InputError(
            f"The fixed effects reproduce the response {response.name!r} exactly, so no variance is left to "
            "estimate. Check that no covariate is a copy of the response."
        )
    rows = Packing.of(response, standardisers, None, None).pack(arrays_of(response))
    starts = _starts(response, rows, standardisers, hint)
    starts = starts if response.predictors.memberships else starts[:1]
    coefficients = start = starts[choice % len(starts)]
    # A built-in family's parameters have no units, so even an unbounded one, such as a skew, can be limited.
    is_family_parameter = np.arange(len(start)) >= len(standardisers.X)
    has_no_units = is_family_parameter & response.family.is_builtin & (response.family.outcome == "number")
    raw_rows, kinks, is_nonlinear = rows, kink_scale(rows, start), _is_nonlinear(rows)
    has_start = response.family.start or _is_searched(response.family)
    reach = _REACH if has_start and not kinks else np.inf
    for _ in range(_STEPS):  # more than once only for kinks, whose smoothing narrows as the fit improves
        rows, before = to_device(roughly_smoothed(raw_rows, kinks)), kinks
        coefficients, fitted = _newton(response, rows, coefficients, layout.is_bounded | has_no_units, reach)
        if (kinks := before and (kink_scale(raw_rows, coefficients) or before)) >= before / 2:
            break
    _, d1, d2 = (np.asarray(derivative)[: len(response.y)] for derivative in fitted.derivatives)
    scale = kinks or _eta_scale(response, rows, coefficients, d1, d2)
    glm = Glm(coefficients, d1, np.abs(d2), scale)
    if response.predictors.memberships and (d2 > 0).any() and not is_nonlinear:
        glm = _on_the_log_scale(response, rows, start, glm)
    others = tuple(_other_predictors(response, rows, glm.coefficients))
    return replace(glm, others=others, n_starts=len(starts), kink_scale=kinks)


def _starts(
    response: ResponseArrays, rows: PackedRows, standardisers: Standardisers, hint: Hint
) -> list[np.ndarray]:
    family, columns = response.family, response.predictors.columns
    usual = _family_start(
        response, family.starting_values(response.y, columns), rows, standardisers.intercept
    )
    if not _is_searched(family):
        return [usual]
    hinted = np.where(np.isnan(hint.values), usual, hint.values)
    given = {*(family.start(response.y, **columns) if family.start else ())}
    if not hint.is_binding:
        return searched_starts(rows, usual, given, None if np.isnan(hint.values).all() else hinted)
    given |= {name for name, (part, _) in blocks_of(rows).items() if not np.isnan(hint.values[part]).any()}
    return searched_starts(rows, hinted, given, None)


def _is_searched(family: Family) -> bool:
    return not (family.is_builtin or family.gaussian) and family.outcome == "number"


def _is_nonlinear(rows: PackedRows) -> bool:
    """Whether a user's family has a covariate, or a parameter of unknown units."""
    has_free = any(parameter.kind == "free" for parameter in rows.family.parameters)
    return rows.family.outcome == "number" and (
        is_curve(rows.family, rows.columns) or (has_free and not rows.family.is_builtin)
    )


def _on_the_log_scale(response: ResponseArrays, rows: PackedRows, start: np.ndarray, glm: Glm) -> Glm:
    """Least squares on log |y|, for a log link whose likelihood is not concave.

    Without the effects, such a likelihood treats most rows as outliers, whose scores then show no effect.
    """
    y, is_zero = response.y, response.y == 0
    are_small_counts = is_zero.any() and (y == y.round()).all()  # their logs are too coarse to use
    if response.family.link != "log" or y.ndim > 1 or are_small_counts:
        return glm
    logs, X = np.log(np.abs(y) + is_zero), np.asarray(rows.X)[: len(y)]
    found = _least_squares(np.where(is_zero, logs[~is_zero].mean(), logs), response, X)
    return replace(found, coefficients=np.r_[found.coefficients, start[X.shape[1] :]]) if found else glm


def _other_predictors(response: ResponseArrays, rows: PackedRows, coefficients: np.ndarray) -> Iterator[Glm]:
    family = response.family
    if family.predictors:
        rows = replace(rows, family=rows.family.with_predictors(family.predictors))
        rows = replace(rows, lines=Lines(np.ones(response.n_predictors)))
        all_d1, all_d2 = (part[: len(response.y)].T for part in to_host(_by_predictor(rows, coefficients)))
        for name, d1, d2 in zip(family.predictors, all_d1[1:], all_d2[1:], strict=True):
            scale = _working_scale(response, d1, d2)
            # On a log or logit scale one unit is a large change, however little information a row has.
            has_units = family.parameter(name).kind == "free" and family.outcome != "nominal"
            yield Glm(coefficients, d1, np.abs(d2), (scale if has_units else min(scale, 1.0)) or 1.0)


@kernel
def _by_predictor(rows: PackedRows, coefficients: Coefficients) -> tuple[jax.Array, jax.Array]:
    """The first and second derivatives in each linear predictor, each (rows, predictors)."""
    assert rows.lines
    _, d1, d2 = rows.likelihood(coefficients).derivatives(2, rows.fixed_part(coefficients))
    return rows.lines.gradient(d1), jnp.einsum("iaa->ia", rows.lines.hessian(d2))


def _working_scale(response: ResponseArrays, d1: np.ndarray, d2: np.ndarray) -> float:
    copies = np.maximum(response.weights, 1e-300)
    return float(np.sqrt((d1**2 / copies).sum() / max((d2**2 / copies).sum(), 1e-300)))


def _least_squares(y: np.ndarray, response: ResponseArrays, X: np.ndarray) -> Glm | None:
    """For X with orthonormal columns. The coefficients are beta alone. None if the fit is exact."""
    weights, centred = response.weights, y - response.predictors.offset
    beta = X.T @ (weights * centred) / weights.sum()
    residuals = centred - X @ beta
    variance = np.average(residuals**2, weights=weights)
    if variance <= _EXACT_FIT * np.average(centred**2, weights=weights):
        return None
    return Glm(beta, weights * residuals / variance, weights / variance, float(np.sqrt(variance)))


def _newton(
    response: ResponseArrays, rows: PackedRows, start: Any, is_bounded: np.ndarray, reach: float
) -> tuple[np.ndarray, GivenEffects]:
    """Damped Newton steps. They stop early, so that no parameter diverges before the effects are added."""
    no_effects = np.zeros(len(rows.y))
    coefficients, current = start, given_effects(rows, start, no_effects)
    if not all(np.isfinite(derivative).all() for derivative in current.derivatives):
        likelihood, eta = rows.likelihood(start), rows.fixed_part(start)
        require_finite(response, likelihood, eta, current.derivatives, "at the starting values")
    units = np.where(is_bounded, 1.0, 1e12)  # eta's scale is not yet known, so none may be assumed
    for _ in range(_STEPS):
        loglik, score, information = to_host(current[:3])
        if not np.isfinite(information).all():
            break
        curvature = Curvature.of(information, units, ~is_bounded | (np.abs(coefficients - start) < reach))
        if curvature.distance(score) < tolerances.ROUGH:
            break
        step = curvature.uphill(score)
        step /= np.max(np.abs(step) / units, initial=1.0)
        for _ in range(_HALVINGS):
            trial = given_effects(rows, coefficients + step, no_effects)
            if loglik < float(trial.loglik) < np.inf:
                coefficients, current = coefficients + step, trial
                break
            step /= 2
        else:
            break
    return coefficients, current


def _eta_scale(
    response: ResponseArrays, rows: PackedRows, coefficients: np.ndarray, d1: np.ndarray, d2: np.ndarray
) -> float:
    """A large but plausible change in eta: the size of the working residuals."""
    scale = _working_scale(response, d1, d2)
    if scale > 1:
        # Rare events have huge working residuals. Use 1 if a unit of eta changes the weights by a tenth.
        moved = np.asarray(given_effects(rows, coefficients, np.ones(len(rows.y))).derivatives[2])[: len(d2)]
        scale = scale if np.abs(moved - d2).sum() < 0.1 * np.abs(d2).sum() else 1.0
    return scale if 0 < scale < np.inf else 1.0


def require_finite(
    response: ResponseArrays, rows: Likelihood, eta: jax.Array, derivatives: Sequence[jax.Array], where: str
) -> None:
    eta, given = rows.given(eta)
    values, labels = given | rows.parameters, response.predictors.index
    require_finite_derivatives(
        response.family, rows.y, eta, values, derivatives, labels=labels, response=response.name, where=where
    )


def constant_on(
    design: jax.Array | np.ndarray, weights: np.ndarray, values: float | np.ndarray
) -> np.ndarray:
    """The weighted least-squares coefficients of `values` on the orthonormal columns of `design`."""
    return np.asarray(design)[: len(weights)].T @ (weights * values) / weights.sum()


def _family_start(
    response: ResponseArrays, start: dict[str, np.ndarray], rows: PackedRows, intercept: Intercept | None
) -> np.ndarray:
    offset = response.predictors.offset
    if intercept:  # X cannot take up the offset's mean, so the thresholds do
        mean_offset = np.average(offset - start["eta"], weights=response.weights)
        start[intercept.parameter] += intercept.sign * mean_offset
    parts = [constant_on(rows.X, response.weights, start["eta"] - offset)]
    for parameter in response.family.parameters:
        raw, design = parameter.unconstrain(start[parameter.name]), rows.parameter_designs.get(parameter.name)
        raw = raw - response.predictors.parameter_offsets.get(parameter.name, 0.0)
        parts.append(raw.ravel() if design is None else constant_on(design, response.weights, raw))
    return np.concatenate(parts)
