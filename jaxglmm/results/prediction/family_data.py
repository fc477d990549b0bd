"""What a family is given on the fitted rows, beside y and eta."""

import numpy as np

from jaxglmm.results.prediction.error_covariance import ErrorCovariance
from jaxglmm.results.prediction.predictor import Rows


def censoring_of(rows: Rows) -> np.ndarray:
    """-1 where the outcome is at most y, 1 where it is at least y, and 0 where it was observed."""
    observed = np.zeros(len(rows))
    return rows.predictors.columns.get("censored", observed) if rows.response.family.is_censored else observed


def family_values(rows: Rows) -> dict[str, np.ndarray]:
    """The family's columns and parameters. With correlated errors, `sigma` is that of each row's visit."""
    values = rows.predictors.columns | rows.parameters()
    if rows.response.errors is not None:
        values["sigma"] = np.sqrt(ErrorCovariance.of(rows).variances * values.get("precision", 1.0))
    return values
