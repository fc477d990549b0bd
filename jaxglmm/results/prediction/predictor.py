"""Some rows of one response, fitted or new, under a fit's estimates."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxglmm.design.arrays import ABSENT, Group, Membership, Predictors, ResponseArrays
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.marginal.quantities import errors_name
from jaxglmm.posterior.residual_covariance import at_times
from jaxglmm.results.record import Record


@dataclass(frozen=True)
class Rows:
    fit: Record
    response: ResponseArrays
    predictors: Predictors

    @classmethod
    def fitted(cls, fit: Record, name: str) -> "Rows":
        response = next(response for response in fit.design.responses if response.name == name)
        return cls(fit, response, response.predictors)

    def __len__(self) -> int:
        return len(self.predictors.offset)

    @property
    def are_fitted(self) -> bool:
        return self.predictors is self.response.predictors

    @property
    def theta(self) -> np.ndarray:
        return self.fit.solution.estimates.theta

    @cached_property
    def layout(self) -> ResponseLayout:
        design = self.fit.design
        return Layout(design).responses[
            [response.name for response in design.responses].index(self.response.name)
        ]

    @property
    def memberships(self) -> list[tuple[int, Group, Membership]]:
        """The groups that these rows use, each with its place in the design."""
        by_name, groups = self.predictors.memberships, enumerate(self.fit.design.groups)
        return [(index, group, by_name[group.name]) for index, group in groups if group.name in by_name]

    def fixed_part(self) -> np.ndarray:
        return self.predictors.offset + self.predictors.X.values @ self.theta[self.layout.beta]

    def eta(self) -> np.ndarray:
        """The linear predictor with the fitted effects."""
        effects = self.fit.solution.effects
        return sum(
            (random_part(membership, effects[index]) for index, _, membership in self.memberships),
            self.fixed_part(),
        )

    def raw_parameters(self) -> dict[str, np.ndarray]:
        """The family's parameters, unconstrained. Those with a formula have a value for each row."""
        raw = {}
        for parameter in self.response.family.parameters:
            coefficients = self.theta[self.layout.family[parameter.name]]
            design = self.predictors.parameter_designs.get(parameter.name)
            raw[parameter.name] = (
                coefficients.reshape(parameter.shape) if design is None else design.values @ coefficients
            )
        return raw

    def parameters(self) -> dict[str, np.ndarray]:
        raw = self.raw_parameters()
        return {
            parameter.name: parameter.constrain(raw[parameter.name], np)
            for parameter in self.response.family.parameters
        }

    def error_covariance(self) -> np.ndarray:
        """R by visits, for a response that has `errors`."""
        return self._error_matrix.value

    def error_covariances(self) -> np.ndarray:
        """The same, or a stack of one for each subject if they are seen at times of their own."""
        errors, R = self.response.errors, self._error_matrix
        if errors is None or errors.times is None:
            return R.value
        times = np.zeros((errors.subjects.max() + 1, len(errors.positions)))
        times[errors.subjects, errors.visits] = errors.times
        with jax.enable_x64(True):
            return np.asarray(at_times(R.structure, R.theta, R.axes, times))

    @property
    def _error_matrix(self) -> Matrix:
        owner, n_groups = errors_name(self.fit.design, self.response), len(self.fit.design.groups)
        return next(found.matrix for found in self.fit.covariances[n_groups:] if found.owner == owner)

    def prior_variance(self, *, only_unseen: bool = False) -> np.ndarray:
        """var[z'b] before the data are seen."""
        variance = np.zeros(len(self))
        for index, group, membership in self.memberships:
            values = (
                membership.values * (membership.levels >= len(group.levels))[:, :, None]
                if only_unseen
                else membership.values
            )
            G = self.fit.covariances[index].matrix.value
            variance += np.einsum(
                "isa,isa->i", values @ G, _times_level_covariance(group, membership.levels, values)
            )
        return np.maximum(variance, 0.0)

    def prior_variance_gradient(self) -> np.ndarray:
        """That variance's gradient in theta, (rows, parameters)."""
        gradient = np.zeros((len(self), len(self.theta)))
        for index, group, membership in self.memberships:
            _, _, part, matrix = self.fit.covariances[index]
            related = _times_level_covariance(group, membership.levels, membership.values)
            for column, change in enumerate(np.moveaxis(matrix.jacobian, -1, 0), part.start):
                gradient[:, column] = np.einsum("isa,isa->i", membership.values @ change, related)
        return gradient


def random_part(membership: Membership, effects: np.ndarray) -> np.ndarray:
    """Z b for one group. An unseen level has the effect zero, and an empty role has values of zero."""
    padded = np.vstack([effects, np.zeros(effects.shape[1])])
    return np.einsum("isa,isa->i", membership.values, padded[np.minimum(membership.levels, len(effects))])


def _times_level_covariance(group: Group, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each role, the sum of the row's values, each times the covariance of the two roles' levels."""
    known, product = group.level_covariance, np.empty_like(values)
    is_seen = (levels != ABSENT) & (levels < len(group.levels))
    seen = np.where(is_seen, levels, 0)
    for role in range(levels.shape[1]):
        related = levels == levels[:, [role]]
        if known is not None:  # a level outside the matrix is an average one, related to no other
            both_seen = is_seen & is_seen[:, [role]]
            related = np.where(both_seen, known[seen, seen[:, [role]]], related * group.level_variance)
        product[:, role] = np.einsum("is,isa->ia", related, values)
    return product
