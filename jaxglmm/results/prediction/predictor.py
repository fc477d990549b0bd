"""Some rows of one response, fitted or new, under a fit's estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxglmm.design.arrays import ABSENT, Group, Membership, Predictors, ResponseArrays
from jaxglmm.design.encoder import Recipe
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.marginal.layout import Layout, ResponseLayout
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
        names = [response.name for response in self.fit.design.responses]
        return Layout(self.fit.design).responses[names.index(self.response.name)]

    @property
    def recipe(self) -> Recipe:
        return self.fit.encoder.recipes[self.response.name]

    @property
    def memberships(self) -> list[tuple[int, Group, Membership]]:
        """The groups that these rows use, each with its place in the design."""
        by_name, groups = self.predictors.memberships, enumerate(self.fit.design.groups)
        return [(index, group, by_name[group.name]) for index, group in groups if group.name in by_name]

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return "eta", *self.response.family.predictors

    @cached_property
    def linear(self) -> "Linear":
        predictors = self.predictors
        fixed = {"eta": predictors.offset + predictors.X.times(self.theta[self.layout.beta])}
        for parameter in self.response.family.parameters:
            name, design = parameter.name, predictors.parameter_designs.get(parameter.name)
            coefficients = self.theta[self.layout.family[name]]
            fixed[name] = (
                coefficients.reshape(parameter.raw_shape) if design is None else design.values @ coefficients
            )
            fixed[name] = fixed[name] + predictors.parameter_offsets.get(name, 0.0)
        return Linear(self.response.family, fixed, {index: part for index, _, part in self.memberships})

    def eta(self) -> np.ndarray:
        """The linear predictor with the fitted effects."""
        return self.linear.raw(self.fit.solution.effects)["eta"]

    def parameters(self) -> dict[str, np.ndarray]:
        """The family's parameters with the fitted effects."""
        return self.linear.given(self.fit.solution.effects)[1]

    def along(self, direction: np.ndarray) -> "Rows":
        """Rows whose random part is that of this combination of the predictors."""
        if len(direction) == 1:
            return self
        parts = self.predictors.memberships
        return self.with_memberships({name: part.along(direction) for name, part in parts.items()})

    def with_memberships(self, memberships: dict[str, Membership]) -> "Rows":
        return replace(self, predictors=replace(self.predictors, memberships=memberships))

    def among_predictors(self, variance: Callable[["Rows"], np.ndarray]) -> np.ndarray:
        """The covariances, (rows, predictors, predictors, ...), from the variances of sums of them."""
        unit = np.eye(self.response.n_predictors)
        alone = [variance(self.along(direction)) for direction in unit]
        matrices = np.empty((len(self), *unit.shape, *alone[0].shape[1:]))
        for a, b in zip(*np.triu_indices(len(unit)), strict=True):
            both = alone[a] if a == b else (variance(self.along(unit[a] + unit[b])) - alone[a] - alone[b]) / 2
            matrices[:, a, b] = matrices[:, b, a] = both
        return matrices

    def require_normal_effects(self) -> None:
        for _, group, _ in self.memberships:
            if group.distribution:
                raise InputError(
                    f"This needs an average over the effects, which must be normal, but {group.name!r} has "
                    "an effect_distribution. For a mean, use effects='none' or average fit.simulate()."
                )

    def prior_variance(self, *, only_unseen: bool = False) -> np.ndarray:
        """var[z'b] before the data are seen."""
        variance = np.zeros(len(self))
        for index, group, membership in self.memberships:
            values, G = membership.values, self.fit.covariances[index].matrix.value
            if only_unseen:
                values = values * (membership.levels >= len(group.levels))[:, :, None]
            related = _times_level_covariance(group, membership.levels, values)
            if np.isfinite(G).all():
                variance += np.einsum("isa,isa->i", values @ G, related)
            else:  # a distribution with long tails
                variance += np.where(values.any((1, 2)), np.inf, 0.0)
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


class Linear(NamedTuple):
    """Eta and the family's parameters as functions of the effects. It keeps no reference to the fit."""

    family: Family
    fixed: dict[str, np.ndarray]  # unconstrained; a parameter with a formula has a value for each row
    memberships: dict[int, Membership]  # by the group's place in the design

    def raw(self, effects: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        raw, names = dict(self.fixed), ("eta", *self.family.predictors)
        for name, direction in zip(names, np.eye(len(names)), strict=True):
            for index, part in self.memberships.items():
                raw[name] = raw[name] + _random_part(part.along(direction), effects[index])
        return raw

    def given(self, effects: Sequence[np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Eta, and the parameters on their natural scale."""
        raw = self.raw(effects)
        return raw["eta"], {p.name: p.constrain(raw[p.name], np) for p in self.family.parameters}


def _random_part(membership: Membership, effects: np.ndarray) -> np.ndarray:
    """Z b for one group. An unseen level has the effect zero, and an empty role has values of zero."""
    padded = np.vstack([effects, np.zeros(effects.shape[1])])
    return np.einsum("isa,isa->i", membership.values, padded[np.minimum(membership.levels, len(effects))])


def _times_level_covariance(group: Group, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each role, the sum of the row's values, each times the covariance of the two roles' levels."""
    product = np.empty_like(values)
    is_seen = (levels != ABSENT) & (levels < len(group.levels))
    seen = np.where(is_seen, levels, 0)
    for role in range(levels.shape[1]):
        related = levels == levels[:, [role]]
        if group.prior.links_levels:  # a level outside the matrix is an average one, related to no other
            both_seen = is_seen & is_seen[:, [role]]
            covariances = group.prior.covariances(seen, seen[:, [role]])
            related = np.where(both_seen, covariances, related * group.prior.variance)
        product[:, role] = np.einsum("is,isa->ia", related, values)
    return product
