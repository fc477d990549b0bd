"""A GLM for each response, without random effects, for starting values and the scale of eta."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.families.finiteness import require_finite_derivatives
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.linalg.shapes import Coefficients
from jaxglmm.marginal.layout import ResponseLayout
from jaxglmm.marginal.packing import Packing, Standardisers, arrays_of
from jaxglmm.marginal.start_search import is_nonlinear, searched_starts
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


def is_plain_normal(response: ResponseArrays) -> bool:
    """Whether it has the built-in normal family. `errors` imply that, even with hand-coded derivatives."""
    family = response.family
    return bool(response.errors) or (family.gaussian and family.is_builtin and family.name == "normal")


def fit_glm(
    response: ResponseArrays, layout: ResponseLayout, standardisers: Standardisers, choice: int
) -> Glm:
    if is_plain_normal(response):
        if glm := _least_squares(response.y, response, response.predictors.X.times(standardisers.X)):
            return glm
        raise InputError(
            f"The fixed effects reproduce the response {response.name!r} exactly, so no variance is left to "
            "estimate. Check that no covariate is a copy of the response."
        )
    rows = Packing.of(response, standardisers, None, None).pack(arrays_of(response))
    given = response.family.starting_values(response.y, response.predictors.columns)
    starts = searched_starts(response, given) if is_nonlinear(response) else [given]
    starts = starts if response.predictors.memberships else starts[:1]
    start = _family_start(response, starts[choice % len(starts)], rows, standardisers.intercept)
    rows = to_device(rows)
    # A built-in family's parameters have no units, so even an unbounded one, such as a skew, can be limited.
    is_family_parameter = np.arange(len(start)) >= len(standardisers.X)
    has_no_units = is_family_parameter & response.family.is_builtin & (response.family.outcome == "number")
    coefficients, fitted = _newton(response, rows, start, layout.is_bounded | has_no_units)
    _, d1, d2 = (np.asarray(derivative)[: len(response.y)] for derivative in fitted.derivatives)
    scale = _eta_scale(response, rows, coefficients, d1, d2)
    glm = Glm(coefficients, d1, np.abs(d2), scale, n_starts=len(starts))
    if response.predictors.memberships and (d2 > 0).any():
        glm = _on_the_log_scale(response, rows, start, glm)
    return replace(glm, others=tuple(_other_predictors(response, rows, glm.coefficients)))


def _on_the_log_scale(response: ResponseArrays, rows: PackedRows, start: np.ndarray, glm: Glm) -> Glm:
    """Least squares on log |y|, for a log link whose likelihood is not concave.

    Without the effects, such a likelihood treats most rows as outliers, whose scores then show no effect.
    """
    y, is_zero = response.y, response.y == 0
    are_small_counts = is_zero.any() and (y == y.round()).all()  # their logs are too coarse to use
    if response.family.link != "log" or is_nonlinear(response) or are_small_counts or y.ndim > 1:
        return glm
    logs, X = np.log(np.abs(y) + is_zero), np.asarray(rows.X)[: len(y)]
    found = _least_squares(np.where(is_zero, logs[~is_zero].mean(), logs), response, X)
    return replace(found, coefficients=np.r_[found.coefficients, start[X.shape[1] :]]) if found else glm


def _other_predictors(response: ResponseArrays, rows: PackedRows, coefficients: np.ndarray) -> Iterator[Glm]:
    family = response.family
    if family.predictors:
        rows = replace(rows, family=family, lines=Lines(np.ones(response.n_predictors)))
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
    response: ResponseArrays, rows: PackedRows, start: Any, is_bounded: np.ndarray
) -> tuple[np.ndarray, GivenEffects]:
    """Damped Newton steps. They stop early, so that no parameter diverges before the effects are added."""
    no_effects = np.zeros(len(rows.y))
    coefficients, current = start, given_effects(rows, start, no_effects)
    if not all(np.isfinite(derivative).all() for derivative in current.derivatives):
        likelihood, eta = rows.likelihood(start), rows.fixed_part(start)
        require_finite(response, likelihood, eta, current.derivatives, "at the starting values")
    reach = _REACH if response.family.start or is_nonlinear(response) else np.inf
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
