"""Starting values for a user's nonlinear family, whose likelihood is flat nearly everywhere.

Many candidates are drawn on the scales of the data, and the best take damped Newton steps together.
Each gives eta and every parameter one value for all rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.families.base import Family
from jaxglmm.families.parameter import Parameter
from jaxglmm.tiers import kernel, to_host

Candidates = Float[jax.Array, "candidates values"]

_DRAWN, _CLIMBERS, _STEPS, _ROWS = 2048, 64, 60, 256
_BETTER = 0.01  # loglik: starts this close to the best may be mirror images of the same curve
_MOST_STARTS = 3
_NOT_COVARIATES = {"trials", "censored"}


def is_nonlinear(response: ResponseArrays) -> bool:
    """Whether a user's family has parameters, and a covariate or a parameter of unknown units."""
    family = response.family
    if family.is_builtin or family.hand_coded or family.gaussian or family.outcome != "number":
        return False
    if not family.parameters or any(parameter.shape for parameter in family.parameters):
        return False
    columns = response.predictors.columns
    has_covariate = any(np.ptp(columns[name]) > 0 for name in columns.keys() - _NOT_COVARIATES)
    return has_covariate or any(parameter.kind == "free" for parameter in family.parameters)


def searched_starts(response: ResponseArrays, start: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """The best start, and any that tie with it. Only the effects can tell a curve from its mirror image."""
    family, predictors, rng = response.family, response.predictors, np.random.default_rng(0)
    parameters, size = (Parameter("eta", "free"), *family.parameters), len(response.y)
    rows = np.resize(rng.permutation(size), _ROWS)
    offsets = [predictors.offset]
    offsets += [predictors.parameter_offsets.get(other.name, np.zeros(size)) for other in family.parameters]
    centres = np.mean(offsets, axis=1)
    data = (
        response.y[rows],
        response.weights[rows] * (np.arange(_ROWS) < size),
        np.transpose(offsets)[rows] - centres,
        {name: column[rows] for name, column in predictors.columns.items()},
    )
    given = np.array([parameter.unconstrain(start[parameter.name]) for parameter in parameters], dtype=float)
    drawn = np.column_stack(
        [_draw(rng, parameter, value, response) for parameter, value in zip(parameters, given, strict=True)]
    )
    batches = np.split(drawn, _DRAWN // _CLIMBERS)
    logliks = np.concatenate([to_host(_logliks(family, batch, *data)) for batch in batches])
    best = drawn[np.argsort(-np.nan_to_num(logliks, nan=-np.inf, posinf=-np.inf))[: _CLIMBERS - 1]]
    points, logliks = _climb(family, np.vstack([given, best]), data)
    if not np.isfinite(logliks).any():
        return [start]
    chosen: list[np.ndarray] = []
    for point in points[logliks > logliks.max() - _BETTER]:
        if not any(np.allclose(point, earlier, rtol=0.1, atol=0.1) for earlier in chosen):
            chosen.append(point)
    by_start = (zip(parameters, point, strict=True) for point in chosen[:_MOST_STARTS])
    return [
        {parameter.name: np.asarray(parameter.constrain(raw, np)) for parameter, raw in pairs}
        for pairs in by_start
    ]


def _draw(
    rng: np.random.Generator, parameter: Parameter, given: float, response: ResponseArrays
) -> np.ndarray:
    """Raw values near the given one; or near the size of y or a column, its reciprocal, or their logs."""
    columns = response.y, *response.predictors.columns.values()
    arrays = [np.abs(column[np.isfinite(column)]) for column in columns]
    sizes = [1.0, *(measure(array) for array in arrays if array.any() for measure in (np.mean, np.max))]
    logs = rng.choice(np.log(sizes), _DRAWN) * rng.choice([1, 1, -1], _DRAWN) + rng.normal(-0.3, 0.8, _DRAWN)
    near = given + rng.normal(size=_DRAWN) * (0.5 * abs(given) or 1.0 if parameter.kind == "free" else 1.0)
    if parameter.kind == "free":
        anywhere = np.where(rng.random(_DRAWN) < 0.3, logs, np.exp(logs) * rng.choice([1, 1, 1, -1], _DRAWN))
    else:
        anywhere = rng.normal(0, 2, _DRAWN) if np.isfinite(parameter.bounds).all() else logs
    return np.where(rng.random(_DRAWN) < 0.25, near, anywhere)


def _climb(family: Family, points: np.ndarray, data: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg and Marquardt's method, on curvatures that are made positive."""
    logliks, gradients, hessians = _finite(to_host(_derivatives(family, points, *data)))
    damping = np.full(len(points), 0.1)
    for _ in range(_STEPS):
        units = 1 / np.sqrt(np.maximum(np.abs(np.einsum("caa->ca", hessians)), 1e-2 / (1 + points**2)))
        values, vectors = np.linalg.eigh(hessians * units[:, :, None] * units[:, None])
        along = np.einsum("cab,ca->cb", vectors, gradients * units) / (np.abs(values) + damping[:, None])
        trial = points + units * np.einsum("cab,cb->ca", vectors, along)
        found = _finite(to_host(_derivatives(family, trial, *data)))
        rises = found[0] > logliks
        for old, new in zip((points, logliks, gradients, hessians), (trial, *found), strict=True):
            old[rises] = new[rises]
        damping = np.clip(damping * np.where(rises, 0.25, 6.0), 1e-9, 1e9)
    return points, logliks


def _finite(found: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    logliks, gradients, hessians = found
    is_sound = (np.abs(gradients) < 1e100).all(1) & (np.abs(hessians) < 1e100).all((1, 2))
    is_sound &= np.isfinite(logliks)
    gradients = np.where(is_sound[:, None], gradients, 0.0)
    hessians = np.where(is_sound[:, None, None], hessians, 0.0)
    return np.where(is_sound, logliks, -np.inf), gradients, hessians


def _loglik(
    family: Family, raw: jax.Array, y: jax.Array, weights: jax.Array, offsets: jax.Array, columns: dict
) -> Any:
    def of_row(y: jax.Array, offsets: jax.Array, columns: dict) -> jax.Array:
        eta, *others = raw + offsets
        pairs = zip(family.parameters, others, strict=True)
        values = {parameter.name: parameter.constrain(value) for parameter, value in pairs}
        return family.log_likelihood(y, eta, **values, **columns)

    return weights @ jax.vmap(of_row)(y, offsets, columns)


@kernel(static_argnums=0)
def _logliks(family: Family, points: Candidates, *data: Any) -> Float[jax.Array, " candidates"]:
    return jax.vmap(lambda raw: _loglik(family, raw, *data))(points)


@kernel(static_argnums=0)
def _derivatives(family: Family, points: Candidates, *data: Any) -> tuple[jax.Array, ...]:
    def slope(raw: jax.Array) -> tuple[jax.Array, tuple]:
        loglik, gradient = jax.value_and_grad(lambda raw: _loglik(family, raw, *data))(raw)
        return gradient, (loglik, gradient)

    hessians, (logliks, gradients) = jax.vmap(jax.jacrev(slope, has_aux=True))(points)
    return logliks, gradients, jnp.asarray(hessians)
