"""Each row's influence on each estimate, by the implicit function theorem and with no refit."""

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.results.determined import is_open
from jaxglmm.results.record import Record
from jaxglmm.results.sensitivity import weight_derivatives
from jaxglmm.tiers import jax_settings


def influence(fit: Record) -> pd.DataFrame:
    """The change in each estimate on deleting a row of weight w, to first order: -w d(estimate)/dw.

    Rows are those of the fit, with the table's labels, under a first level for the response if there are
    several. Columns are (response or group, parameter). A column is NaN if its estimate lies on a
    boundary or the data do not determine it.
    """
    if not fit.solution.converged:
        raise InputError("The fit did not converge, so its estimates have no derivatives. See its notes.")
    responses, quantities = fit.design.responses, fit.quantities
    with jax_settings():
        derivatives, flat = weight_derivatives(fit)
    flat = np.hstack([flat, fit.solution.flat])
    changes = -derivatives * np.concatenate([response.weights for response in responses])
    values = np.empty((changes.shape[1], len(quantities)))
    for column, quantity in zip(values.T, quantities, strict=True):
        column[:] = np.nan if is_open(quantity, flat) else quantity.gradient @ changes[quantity.part]
    columns = pd.MultiIndex.from_arrays(
        [[quantity.owner for quantity in quantities], [quantity.name for quantity in quantities]],
        names=["owner", "parameter"],
    )
    indexes = {response.name: response.predictors.index for response in responses}
    return pd.DataFrame(values, _joined(indexes), columns)


def _joined(indexes: dict[str, pd.Index]) -> pd.Index:
    if len(indexes) == 1:
        return next(iter(indexes.values()))
    if len({index.nlevels for index in indexes.values()}) > 1:
        indexes = {name: index.to_flat_index() for name, index in indexes.items()}
    frames = {name: pd.DataFrame(index=index) for name, index in indexes.items()}
    return pd.concat(frames, names=["response"]).index
