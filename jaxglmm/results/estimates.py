"""A fit's estimates as labelled tables, and its criteria."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglmm import tolerances
from jaxglmm.marginal.quantities import FORMULA, Covariance, Kind, Quantity
from jaxglmm.results.determined import standard_error
from jaxglmm.results.names import labels
from jaxglmm.results.record import Record


def values(fit: Record, kind: Kind) -> pd.Series:
    chosen = _of_kind(fit, kind)
    return pd.Series([quantity.value for quantity in chosen], _index(fit, chosen), float, "estimate")


def standard_errors(fit: Record, kind: Kind) -> pd.Series:
    chosen = _of_kind(fit, kind)
    errors = [standard_error(quantity, fit.solution) for quantity in chosen]
    return pd.Series(errors, _index(fit, chosen), float, "se")


class Coefficients(NamedTuple):
    """The fixed effects, and then the coefficients of the parameters' formulas."""

    labels: list[str]
    n_fixed: int
    places: np.ndarray  # in theta


def coefficients(fit: Record) -> Coefficients:
    named = zip(labels(fit.design, fit.quantities), fit.quantities, strict=True)
    chosen = {label: q.part.start for label, q in named if q.kind == "coefficient" or q.entry == FORMULA}
    places = np.array([*chosen.values()], dtype=int)
    return Coefficients(list(chosen), len(_of_kind(fit, "coefficient")), places)


def vcov(fit: Record) -> pd.DataFrame:
    """NaN for a coefficient that has no standard error."""
    errors = standard_errors(fit, "coefficient")
    is_known = errors.notna().to_numpy()
    places = coefficients(fit).places[: len(errors)]
    matrix = fit.solution.root[places] @ fit.solution.root[places].T
    return pd.DataFrame(np.where(np.outer(is_known, is_known), matrix, np.nan), errors.index, errors.index)


def variance_components(fit: Record) -> pd.DataFrame:
    chosen = _of_kind(fit, "variance")
    rows = [(quantity.value, standard_error(quantity, fit.solution)) for quantity in chosen]
    return pd.DataFrame(rows, _by_owner(chosen, ["group", "parameter"]), ["estimate", "se"], dtype=float)


def group_covariances(fit: Record) -> dict[str, pd.DataFrame]:
    return {covariance.owner: _frame(covariance) for covariance in fit.group_covariances}


def error_covariances(fit: Record) -> dict[str, pd.DataFrame]:
    found = {}
    for response in fit.design.responses:
        if response.errors:
            frames = [_frame(covariance) for covariance in fit.error_covariances(response)]
            strata = response.errors.stratum_labels
            found[response.name] = pd.concat(frames, keys=strata) if strata else frames[0]
    return found


def effects(fit: Record) -> dict[str, pd.DataFrame]:
    return _by_level(fit, fit.solution.effects)


def effect_errors(fit: Record) -> dict[str, pd.DataFrame]:
    variances = [np.einsum("jaa->ja", blocks) for blocks in fit.solution.effect_covariances]
    return _by_level(fit, [np.sqrt(np.where(variance >= 0, variance, np.nan)) for variance in variances])


def loadings(fit: Record) -> dict[str, pd.DataFrame]:
    return {
        covariance.owner: pd.DataFrame(
            found, list(covariance.labels), pd.RangeIndex(1, found.shape[1] + 1, name="factor")
        )
        for covariance in fit.covariances
        if (found := covariance.matrix.loadings) is not None
    }


def scores(fit: Record) -> dict[str, pd.DataFrame]:
    """With b = loadings f. A factor without loadings keeps its prior, of mean zero and variance one."""
    tables, found, solution = loadings(fit), {}, fit.solution
    for group, means, variances in zip(
        fit.design.groups, solution.effects, solution.effect_covariances, strict=True
    ):
        if (table := tables.get(group.name)) is not None:
            matrix, sds = table.to_numpy(), np.linalg.norm(table, axis=1)
            units = 1 / np.where(sds > 0, sds, 1.0)
            inverse = np.linalg.pinv(matrix * units[:, None], rcond=tolerances.SINGULAR**0.5) * units
            unseen = 1 - np.diag(inverse @ matrix)
            variance = np.einsum("fa,jab,fb->jf", inverse, variances, inverse) + unseen * group.prior.variance
            columns = pd.MultiIndex.from_product([["estimate", "se"], table.columns])
            errors = np.sqrt(np.where(variance >= 0, variance, np.nan))
            found[group.name] = pd.DataFrame(np.hstack([means @ inverse.T, errors]), group.levels, columns)
    return found


def n_params(fit: Record) -> int:
    return len(fit.solution.estimates.theta)


def n_obs(fit: Record) -> int | float:
    total = float(sum(response.total_weight for response in fit.design.responses))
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
    tables = {}
    for group, array in zip(fit.design.groups, arrays, strict=True):
        effects, dimensions = group.prior.decode(array, group.dimensions)
        tables[group.name] = pd.DataFrame(effects, group.labels, list(dimensions), copy=True)
    return tables


def _frame(covariance: Covariance) -> pd.DataFrame:
    value = covariance.matrix.value
    return pd.DataFrame(0.5 * (value + value.T), list(covariance.labels), list(covariance.labels))
