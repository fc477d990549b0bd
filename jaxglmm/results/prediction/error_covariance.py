"""The covariance of a normal response's errors, on its fitted rows."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.design.arrays import ErrorLayout
from jaxglmm.families.base import Family
from jaxglmm.linalg.shapes import PerRow
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.posterior.residual_covariance import at_times
from jaxglmm.results.prediction.moments import RowState
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.prediction.uncertainty import StateError
from jaxglmm.tiers import jax_settings, kernel, to_host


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
        strata, scales = _strata(rows), values["sigma"] / np.sqrt(values.get("precision", 1.0))
        matrices, matrix_of = np.array([R.value for R in strata]), errors.strata_of_subjects
        if errors.times is not None:
            thetas = np.array([R.theta for R in strata])[matrix_of]
            with jax_settings():
                matrices = np.asarray(at_times(errors.structure, thetas, strata[0].axes, _times(errors)))
            matrix_of = np.arange(len(matrix_of))
        return ErrorCovariance(matrices, matrix_of, errors.subjects, errors.visits, scales)

    def changes(self, rows: Rows) -> Iterator["ErrorCovariance"]:
        """The derivative of `of(rows)` in each parameter of each stratum's structure."""
        errors, strata = rows.response.errors, _strata(rows)
        assert errors is not None
        owners, jacobians = np.arange(len(strata)), np.array([R.jacobian for R in strata])
        if errors.times is not None:
            owners = errors.strata_of_subjects
            thetas, times, axes = np.array([R.theta for R in strata])[owners], _times(errors), strata[0].axes
            with jax_settings():
                shifted = jax.jacfwd(lambda by: at_times(errors.structure, thetas + by, axes, times))
                jacobians = np.asarray(shifted(np.zeros(thetas.shape[1])))
        for stratum, index in np.ndindex(len(strata), jacobians.shape[-1]):
            yield self._replace(matrices=jacobians[..., index] * (owners == stratum)[:, None, None])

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


def log_sd_gradients(rows: Rows) -> np.ndarray:
    """The gradient in theta of each fitted row's log error s.d., for a family that is quadratic in eta."""
    response, state = rows.response, RowState.of(rows, "none")
    with jax_settings():
        gradient = to_host(_log_sd_gradients(response.family, response.y, state.raw, rows.predictors.columns))
    return StateError(rows, state, "none").in_theta(state._replace(raw=gradient))


@kernel(static_argnums=0)
def _log_sd_gradients(family: Family, y: PerRow, raw: dict, columns: dict[str, PerRow]) -> dict:
    def log_sd(raw: dict, y: jax.Array, columns: dict) -> jax.Array:
        values = columns | {p.name: p.constrain(raw[p.name]) for p in family.parameters}
        return -0.5 * jnp.log(-family.derivatives(2, y, raw["eta"], values)[2])

    return jax.vmap(jax.grad(log_sd))(raw, y, columns)


def _strata(rows: Rows) -> list[Matrix]:
    return [covariance.matrix for covariance in rows.fit.error_covariances(rows.response)]


def _times(errors: ErrorLayout) -> np.ndarray:
    """The rows' times or places, arranged as (subjects, visits, ...)."""
    times = np.zeros((len(errors.strata_of_subjects), *errors.positions.shape))
    times[errors.subjects, errors.visits] = errors.times
    return times
