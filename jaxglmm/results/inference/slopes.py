"""The slopes of rows' predictors and moments in a covariate, with their gradients in theta.

`rates` are rows whose model matrices, offsets and data are the derivatives of the rows' own.
"""

from dataclasses import replace

import numpy as np

from jaxglmm.design.arrays import Membership
from jaxglmm.results.prediction.moments import Moment, Rates, RowState
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.prediction.uncertainty import StateError


def link_slopes(rates: Rows, name: str) -> tuple[np.ndarray, np.ndarray]:
    designs = {"eta": rates.predictors.X, **rates.predictors.parameter_designs}
    gradients = np.zeros((len(rates), len(rates.theta)))
    if name not in designs:
        return np.zeros(len(rates)), gradients
    gradients[:, rates.layout.beta if name == "eta" else rates.layout.family[name]] = designs[name].dense()
    return rates.linear.fixed[name], gradients


def response_slopes(
    moment: Moment, state: RowState, rows: Rows, rates: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The slope depends on theta through the state, and through the state's rates."""
    links = {name: link_slopes(rates, name) for name in ("eta", *rows.predictors.parameter_designs)}
    covariance, covariance_gradient = _of_prior_covariance(rows, rates)
    columns = rates.predictors.columns
    data = {name: rate for name, rate in columns.items() if name in moment.columns and rate.any()}
    moving = state._replace(rates=Rates({name: rate for name, (rate, _) in links.items()}, covariance, data))
    gradient = moment.gradient(moving)
    assert gradient.rates is not None
    in_theta = StateError(rows, state, "average" if moment.averaged else "none").in_theta(gradient)
    in_theta += sum(gradient.rates.raw[name][:, None] * of_rate for name, (_, of_rate) in links.items())
    in_theta += np.einsum("iab,iabp->ip", gradient.rates.covariance, covariance_gradient)
    return moment.value(moving), in_theta


def _of_prior_covariance(rows: Rows, rates: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Z G Z' is quadratic in Z, so a central difference is exact. Its step makes both parts of one size."""
    shape = (len(rows), *[rows.response.n_predictors] * 2)
    slopes, gradients = np.zeros(shape), np.zeros((*shape, len(rows.theta)))
    for name, part in rates.predictors.memberships.items():
        given = rows.predictors.memberships[name]

        def along(values: np.ndarray, name: str = name, given: Membership = given) -> Rows:
            return rows.with_memberships({name: replace(given, values=values)})

        if (rate := along(part.values).among_predictors(Rows.prior_variance).max()) > 0:
            step = np.sqrt(along(given.values).among_predictors(Rows.prior_variance).max() / rate) or 1.0
            for side in (step, -step):
                moved = along(given.values + side * part.values)
                slopes += moved.among_predictors(Rows.prior_variance) / (2 * side)
                gradients += moved.among_predictors(Rows.prior_variance_gradient) / (2 * side)
    return slopes, gradients
