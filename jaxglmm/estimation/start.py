"""Starting values, and the scale of each parameter: from a GLM for each response and its residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxglmm.design.arrays import Design, Group, ResponseArrays
from jaxglmm.estimation.layout import ResponseLayout
from jaxglmm.estimation.newton import newton_step
from jaxglmm.estimation.packing import pack_rows
from jaxglmm.exceptions import InputError
from jaxglmm.families.finiteness import require_finite_derivatives
from jaxglmm.families.tracing import require_scalar_function
from jaxglmm.posterior.conditional import Rows
from jaxglmm.posterior.information import GivenEffects, given_effects

_GLM_STEPS = 60
_GLM_HALVINGS = 40
_GLM_REACH = 0.5  # on the log or logit scale
# The share of a response's scale squared that one variance may start with. A family's own parameters
# can stand in for the effects, and make a variance of zero a local maximum.
_LEAST_SHARE, _LEAST_CONTESTED_SHARE, _MOST_SHARE = 0.02, 0.25, 2.0


@dataclass(frozen=True)
class Glm:
    coefficients: np.ndarray  # beta and the family's parameters, for the standardised matrices
    d1: np.ndarray
    weights: np.ndarray
    scale: float  # a large but plausible change in eta


class Guess(NamedTuple):
    bases: list[np.ndarray]  # for each group, the root of a rough G
    residual_sds: list[float]  # what is left of each response's scale


def is_plain_normal(response: ResponseArrays) -> bool:
    return response.family.gaussian and response.family.is_builtin and response.family.name == "normal"


def fit_glm(
    response: ResponseArrays, layout: ResponseLayout, standardisers: dict[str | None, np.ndarray]
) -> Glm:
    if is_plain_normal(response):
        return _least_squares(response, response.predictors.X.values @ standardisers[None])
    values = {own.name: np.zeros(own.shape) for own in response.family.parameters}
    require_scalar_function(response.family, 0.0, values | dict.fromkeys(response.predictors.columns, 0.0))
    return _newton(response, pack_rows(response, standardisers, None), layout)


def _least_squares(response: ResponseArrays, X: np.ndarray) -> Glm:
    """Least squares, for X with orthonormal columns. The coefficients are beta alone."""
    weights, centred = response.weights, response.y - response.predictors.offset
    beta = X.T @ (weights * centred) / weights.sum()
    residuals = centred - X @ beta
    variance = np.average(residuals**2, weights=weights)
    if variance <= 1e-26 * np.average(centred**2, weights=weights):
        raise InputError(
            f"The fixed effects reproduce the response {response.name!r} exactly, so no variance is left to "
            "estimate. Check that no covariate is a copy of the response."
        )
    return Glm(beta, weights * residuals / variance, weights / variance, float(np.sqrt(variance)))


def _newton(response: ResponseArrays, rows: Rows, layout: ResponseLayout) -> Glm:
    """Damped steps, stopped early so that no parameter wanders to its limit before the effects are in."""
    n_rows, no_effects = len(response.y), np.zeros(len(rows.y))

    def evaluate(coefficients: np.ndarray, shift: np.ndarray = no_effects) -> GivenEffects:
        return given_effects(rows, coefficients, shift)

    coefficients, rows = _family_start(response, rows), jax.device_put(rows)
    current = evaluate(coefficients)
    if not all(np.isfinite(derivative).all() for derivative in current.derivatives):
        likelihood = rows.likelihood(jax.device_put(coefficients))
        require_finite_derivatives(
            response.family,
            rows.y,
            rows.fixed_part(jax.device_put(coefficients)),
            likelihood.columns | likelihood.parameters,
            current.derivatives,
            labels=response.predictors.index,
            response=response.name,
            where="at the starting values",
        )
    is_bounded, origin = bounded_parameters(response, layout), coefficients
    limits, units = np.where(is_bounded, 1.0, np.inf), np.where(is_bounded, 1.0, 1e12)
    for _ in range(_GLM_STEPS):
        score, information = jax.device_get((current.score, current.information))
        if not np.isfinite(information).all():
            break
        # A dispersion that took up the effects' variance could trap the fit, so it stays near its start.
        free = ~is_bounded | (
            np.abs(coefficients - origin) < (_GLM_REACH if response.family.start else np.inf)
        )
        step = np.zeros(len(score))
        step[free], distance = newton_step(information[np.ix_(free, free)], score[free], units[free])
        if distance < 0.1:
            break
        step /= max(np.max(np.abs(step) / limits), 1.0)
        for _ in range(_GLM_HALVINGS):
            trial = evaluate(coefficients + step)
            if float(current.loglik) < float(trial.loglik) < np.inf:
                coefficients, current = coefficients + step, trial
                break
            step /= 2
        else:
            break
    _, d1, d2 = (np.asarray(derivative)[:n_rows] for derivative in current.derivatives)
    copies = np.maximum(response.weights, 1e-300)
    scale = float(np.sqrt((d1**2 / copies).sum() / max((d2**2 / copies).sum(), 1e-300)))
    if scale > 1:
        # The working residuals of rare events are huge, but a unit of eta still changes their weights.
        moved = np.asarray(evaluate(coefficients, np.ones(len(rows.y))).derivatives[2])[:n_rows]
        scale = scale if np.abs(moved - d2).sum() < 0.1 * np.abs(d2).sum() else 1.0
    return Glm(coefficients, d1, np.abs(d2), scale if 0 < scale < np.inf else 1.0)


def bounded_parameters(response: ResponseArrays, layout: ResponseLayout) -> np.ndarray:
    """Which of the response's coefficients are logs or logits."""
    bounded = np.zeros(layout.whole.stop, dtype=bool)
    for parameter in response.family.parameters:
        bounded[layout.family[parameter.name]] = parameter.kind != "free"
    return bounded[layout.whole]


def constant_on(
    design: jax.Array | np.ndarray, weights: np.ndarray, values: float | np.ndarray
) -> np.ndarray:
    """The coefficients of orthonormal columns that come closest to `values`."""
    return np.asarray(design)[: len(weights)].T @ (weights * values) / weights.sum()


def guess_variances(design: Design, glms: list[Glm]) -> Guess:
    """One-way estimates, each dimension by itself, shrunk where they claim more variance than there is."""
    bases, shares = [], np.zeros((len(design.groups), len(glms)))
    for index, group in enumerate(design.groups):
        basis = _unit_basis(design, group, glms)
        bases.append(basis * np.sqrt(_one_way_variances(design, group, glms, basis)))
        for which, response in enumerate(design.responses):
            if is_plain_normal(response) and group.name in response.predictors.memberships:
                values = response.predictors.memberships[group.name].values
                scaled = values.reshape(-1, len(basis)) @ bases[-1] / glms[which].scale
                shares[index, which] = group.level_variance * np.sum(scaled**2) / len(values)
    totals = shares.sum(0)
    excess = np.maximum(totals / 0.9, 1.0)
    bases = [
        basis / np.sqrt(np.max(excess[share > 0], initial=1.0))
        for basis, share in zip(bases, shares, strict=True)
    ]
    return Guess(
        bases, [glm.scale * np.sqrt(1 - used) for glm, used in zip(glms, totals / excess, strict=True)]
    )


def _family_start(response: ResponseArrays, rows: Rows) -> np.ndarray:
    start = response.family.starting_values(response.y, response.predictors.columns)
    offset = response.predictors.offset
    parts = [constant_on(rows.X, response.weights, start["eta"] - offset)]
    for parameter in response.family.parameters:
        raw, design = parameter.unconstrain(start[parameter.name]), rows.parameter_designs.get(parameter.name)
        parts.append(raw.ravel() if design is None else constant_on(design, response.weights, raw))
    return np.concatenate(parts)


def _unit_basis(design: Design, group: Group, glms: list[Glm]) -> np.ndarray:
    """The root of a G in which each dimension moves eta by the response's scale."""
    k = len(group.dimensions)
    moments, counts = np.zeros((k, k)), np.zeros(k)
    for response, glm in zip(design.responses, glms, strict=True):
        if group.name in response.predictors.memberships:
            values = response.predictors.memberships[group.name].values
            moments += values.reshape(-1, k).T @ values.reshape(-1, k) / glm.scale**2
            counts += np.count_nonzero((values != 0).any(1), axis=0)
    scales = np.sqrt(np.where(counts > 0, np.diag(moments), 1.0))
    correlation = moments / np.outer(scales, scales) + np.diag(counts == 0)
    basis = np.diag(np.sqrt(np.maximum(counts, 1)) / scales)
    if group.structure.is_basis_free and np.linalg.eigvalsh(correlation)[0] > 1e-10:
        return basis @ np.linalg.cholesky(np.linalg.inv(correlation))  # undoes an uncentred slope
    return basis


def _one_way_variances(design: Design, group: Group, glms: list[Glm], basis: np.ndarray) -> np.ndarray:
    scores, informations = np.zeros((2, len(basis), len(group.levels)))
    for response, glm in zip(design.responses, glms, strict=True):
        if group.name in response.predictors.memberships:
            membership = response.predictors.memberships[group.name]
            levels, members = np.maximum(membership.levels.ravel(), 0), membership.levels.shape[1]
            d1, weights = np.repeat(glm.d1, members), np.repeat(glm.weights, members)
            for dimension, values in enumerate(basis.T @ membership.values.reshape(-1, len(basis)).T):
                scores[dimension] += np.bincount(levels, d1 * values, len(group.levels))
                informations[dimension] += np.bincount(levels, weights * values**2, len(group.levels))
    users = [own.family for own in design.responses if group.name in own.predictors.memberships]
    least = (
        _LEAST_CONTESTED_SHARE if any(own.parameters and not own.gaussian for own in users) else _LEAST_SHARE
    )
    variances = np.full((len(basis), 1), 0.3)
    for _ in range(8):
        posterior = variances / (1 + variances * informations)
        explained = np.maximum((posterior * informations).sum(1, keepdims=True), 1e-300)
        variances = np.clip(((posterior * scores) ** 2).sum(1, keepdims=True) / explained, least, _MOST_SHARE)
    return variances.ravel() / group.level_variance
