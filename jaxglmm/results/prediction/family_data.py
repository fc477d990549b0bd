"""What a family is given on the fitted rows, beside y and eta."""

import numpy as np

from jaxglmm.results.prediction.predictor import Rows


def censoring_of(rows: Rows) -> np.ndarray:
    """-1 where the outcome is at most y, 1 where it is at least y, and 0 where it was observed."""
    observed = np.zeros(len(rows))
    return rows.predictors.columns.get("censored", observed) if rows.response.family.is_censored else observed


def family_values(rows: Rows) -> dict[str, np.ndarray]:
    """The family's columns and parameters. With correlated errors, `sigma` is that of each row's visit."""
    values, errors = rows.predictors.columns | rows.parameters(), rows.response.errors
    if errors is not None:
        values["sigma"] = np.sqrt(np.diag(rows.error_covariance()))[errors.visits]
    return values
