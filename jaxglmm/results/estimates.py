"""A fit's estimates as labelled tables, and its criteria."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxglmm.marginal.layout import Layout
from jaxglmm.marginal.quantities import Covariance, Kind, Quantity, errors_name
from jaxglmm.results.determined import standard_error
from jaxglmm.results.record import Record


def values(fit: Record, kind: Kind) -> pd.Series:
    chosen = _of_kind(fit, kind)
    return pd.Series([quantity.value for quantity in chosen], _index(fit, chosen), float, "estimate")


def standard_errors(fit: Record, kind: Kind) -> pd.Series:
    chosen = _of_kind(fit, kind)
    errors = [standard_error(quantity, fit.solution) for quantity in chosen]
    return pd.Series(errors, _index(fit, chosen), float, "se")


def coefficient_covariance(fit: Record) -> np.ndarray:
    """With the directions that the data do not determine held fixed."""
    is_beta = Layout(fit.design).is_beta
    return fit.solution.covariance[np.ix_(is_beta, is_beta)]


def vcov(fit: Record) -> pd.DataFrame:
    """NaN for a coefficient that has no standard error."""
    errors = standard_errors(fit, "coefficient")
    is_known = errors.notna().to_numpy()
    matrix = np.where(np.outer(is_known, is_known), coefficient_covariance(fit), np.nan)
    return pd.DataFrame(matrix, errors.index, errors.index)


def variance_components(fit: Record) -> pd.DataFrame:
    chosen = _of_kind(fit, "variance")
    rows = [(quantity.value, standard_error(quantity, fit.solution)) for quantity in chosen]
    return pd.DataFrame(rows, _by_owner(chosen, ["group", "parameter"]), ["estimate", "se"], dtype=float)


def group_covariances(fit: Record) -> dict[str, pd.DataFrame]:
    return {covariance.owner: _frame(covariance) for covariance in fit.covariances[: len(fit.design.groups)]}


def error_covariances(fit: Record) -> dict[str, pd.DataFrame]:
    by_owner = {covariance.owner: covariance for covariance in fit.covariances[len(fit.design.groups) :]}
    responses = [response for response in fit.design.responses if response.errors]
    return {response.name: _frame(by_owner[errors_name(fit.design, response)]) for response in responses}


def effects(fit: Record) -> dict[str, pd.DataFrame]:
    return _by_level(fit, fit.solution.effects)


def effect_errors(fit: Record) -> dict[str, pd.DataFrame]:
    variances = [np.einsum("jaa->ja", blocks) for blocks in fit.solution.effect_covariances]
    return _by_level(fit, [np.sqrt(np.where(variance >= 0, variance, np.nan)) for variance in variances])


def n_params(fit: Record) -> int:
    return len(fit.solution.estimates.theta)


def n_obs(fit: Record) -> int | float:
    total = float(sum(response.weights.sum() for response in fit.design.responses))
    return int(total) if total.is_integer() else total


def aic(fit: Record) -> float:
    return -2 * fit.solution.loglik + 2 * n_params(fit)


def bic(fit: Record) -> float:
    return float(-2 * fit.solution.loglik + np.log(n_obs(fit)) * n_params(fit))


def _of_kind(fit: Record, kind: Kind) -> list[Quantity]:
    return [quantity for quantity in fit.quantities if quantity.kind == kind]


def _index(fit: Record, chosen: list[Quantity]) -> pd.Index:
    if len(fit.design.responses) > 1:
        return _by_owner(chosen, ["response", "term"])
    return pd.Index([quantity.name for quantity in chosen], name="term")


def _by_owner(chosen: list[Quantity], names: list[str]) -> pd.MultiIndex:
    owners, terms = [quantity.owner for quantity in chosen], [quantity.name for quantity in chosen]
    return pd.MultiIndex.from_arrays([owners, terms], names=names)


def _by_level(fit: Record, arrays: Sequence[np.ndarray]) -> dict[str, pd.DataFrame]:
    return {
        group.name: pd.DataFrame(array, group.levels, list(group.dimensions), copy=True)
        for group, array in zip(fit.design.groups, arrays, strict=True)
    }


def _frame(covariance: Covariance) -> pd.DataFrame:
    value = covariance.matrix.value
    return pd.DataFrame(0.5 * (value + value.T), list(covariance.labels), list(covariance.labels))
