"""The covariance of a normal response's errors, on its fitted rows."""

from typing import NamedTuple

import numpy as np

from jaxglmm.marginal.quantities import error_names
from jaxglmm.posterior.residual_covariance import at_times
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.tiers import jax_settings


class ErrorCovariance(NamedTuple):
    """For two rows of one subject: their `scales`, times the entry of its matrix at their visits."""

    matrices: np.ndarray  # (distinct, visits, visits)
    matrix_of: np.ndarray  # (subjects,)
    subjects: np.ndarray  # (rows,)
    visits: np.ndarray
    scales: np.ndarray

    @staticmethod
    def independent(sds: np.ndarray) -> "ErrorCovariance":
        zeros = np.zeros(len(sds), dtype=int)
        return ErrorCovariance(np.ones((1, 1, 1)), zeros, np.arange(len(sds)), zeros, sds)

    @staticmethod
    def of(rows: Rows) -> "ErrorCovariance":
        """For a response that has `errors`."""
        errors, values = rows.response.errors, rows.predictors.columns | rows.parameters()
        assert errors is not None
        by_owner = {
            found.owner: found.matrix for found in rows.fit.covariances[len(rows.fit.design.groups) :]
        }
        strata = [by_owner[name] for name in error_names(rows.fit.design, rows.response)]
        scales = values["sigma"] / np.sqrt(values.get("precision", 1.0))
        matrices, matrix_of = np.array([R.value for R in strata]), errors.strata_of_subjects
        if errors.times is not None:
            times = np.zeros((len(matrix_of), *errors.positions.shape))
            times[errors.subjects, errors.visits] = errors.times
            thetas = np.array([R.theta for R in strata])[matrix_of]
            with jax_settings():
                matrices = np.asarray(at_times(errors.structure, thetas, strata[0].axes, times))
            matrix_of = np.arange(len(matrix_of))
        return ErrorCovariance(matrices, matrix_of, errors.subjects, errors.visits, scales)

    @property
    def variances(self) -> np.ndarray:
        return self.scales**2 * self.matrices[self.matrix_of[self.subjects], self.visits, self.visits]

    def take(self, rows: np.ndarray) -> "ErrorCovariance":
        subjects, subject_of = np.unique(self.subjects[rows], return_inverse=True)
        distinct, matrix_of = np.unique(self.matrix_of[subjects], return_inverse=True)
        return ErrorCovariance(
            self.matrices[distinct], matrix_of, subject_of, self.visits[rows], self.scales[rows]
        )

    def among(self, rows: np.ndarray) -> np.ndarray:
        subjects, visits, scales = self.subjects[rows], self.visits[rows], self.scales[rows]
        entries = self.matrices[self.matrix_of[subjects, None], visits[:, None], visits]
        return np.where(subjects[:, None] == subjects, entries * scales[:, None] * scales, 0.0)
