"""The coefficients that one cluster alone determines.

The fit leaves that cluster no residual in their direction, so a sandwich would take their variance as zero.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.marginal.thresholds import threshold_intercept
from jaxglmm.results.record import Record

_WHOLE_LEVERAGE = 1 - 1e-9  # 1, but for rounding
_ROUNDING = 1e-6  # in standard errors
# CR2 makes up for any leverage below 1. A plain sandwich sees only 1 - leverage of the cluster's variance.
_HIGH_LEVERAGE = 0.99


def lone_directions(fit: Record, codes: np.ndarray, root: np.ndarray, is_cr2: bool) -> dict[int, np.ndarray]:
    """By cluster, the changes of theta that move no other cluster's predictors, as columns.

    A form rests on the cluster if one of them moves it by more than its standard error, under the
    covariance root @ root.T. Where the others move slightly, that takes half of the form's variance.
    """
    most = _WHOLE_LEVERAGE if is_cr2 else _HIGH_LEVERAGE
    responses, found = fit.design.responses, dict[int, list[np.ndarray]]()
    by_response = fit.design.by_response(codes)
    for response, parts, clusters in zip(responses, Layout(fit.design).responses, by_response, strict=True):
        rows = np.split(np.argsort(clusters), np.cumsum(np.bincount(clusters))[:-1])
        for places, X in _model_matrices(response, parts, beta_only=is_cr2):
            Q, triangle = np.linalg.qr(X)
            for code in np.flatnonzero(np.bincount(clusters, np.square(Q).sum(1)) > most):
                _, sizes, axes = np.linalg.svd(Q[rows[code]], full_matrices=False)
                for leverage, axis in zip(sizes[sizes**2 > most] ** 2, axes, strict=False):
                    direction, se = np.zeros(len(root)), np.linalg.norm(axis @ triangle @ root[places])
                    length = 1 / _ROUNDING if leverage > _WHOLE_LEVERAGE else np.sqrt(2)
                    direction[places] = length * se * solve_triangular(triangle, axis)
                    found.setdefault(int(code), []).append(direction)
    return {code: np.transpose(directions) for code, directions in found.items()}


def _model_matrices(
    response: ResponseArrays, parts: ResponseLayout, beta_only: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each predictor's places in theta, and its columns."""
    predictors, ones = response.predictors, np.ones((len(response.y), 1))
    places, X = np.r_[parts.beta], predictors.X.dense()
    if intercept := threshold_intercept(response):
        places = np.r_[places, parts.family[intercept.parameter].start]
        X = np.hstack([X, -intercept.sign * ones])
    yield places, X
    for name, part in () if beta_only else parts.family.items():
        if design := predictors.parameter_designs.get(name):
            yield np.r_[part], design.values
        else:
            yield from ((np.array([place]), ones) for place in np.r_[part])
