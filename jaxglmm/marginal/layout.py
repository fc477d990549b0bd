"""Where each parameter lies in theta, the one vector of all of a model's parameters."""

from dataclasses import dataclass
from math import prod

import numpy as np

from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.design.arrays import Design


@dataclass(frozen=True)
class ResponseLayout:
    beta: slice
    family: dict[str, slice]  # unconstrained values, or the coefficients of the parameter's formula
    errors: slice
    is_bounded: np.ndarray  # which entries of `whole` are logs or logits

    @property
    def whole(self) -> slice:
        return slice(self.beta.start, self.errors.stop)

    def strata(self, count: int) -> list[slice]:
        """Each stratum's slice of `errors`."""
        start, size = self.errors.start, (self.errors.stop - self.errors.start) // count
        return [slice(start + index * size, start + (index + 1) * size) for index in range(count)]


class Layout:
    """Each response's beta, family parameters and error parameters; those of effects' distributions; G's."""

    def __init__(self, design: Design) -> None:
        self.size = 0
        self.all_rows: list[ResponseLayout] = []
        for response in design.all_rows:
            designs, errors = response.predictors.parameter_designs, response.errors
            beta = self._next(len(response.predictors.X.names))
            family = {}
            for parameter in response.family.parameters:
                formula = designs.get(parameter.name)
                size = prod(parameter.raw_shape) if formula is None else len(formula.names)
                family[parameter.name] = self._next(size)
            n_errors = 0
            if errors is not None:
                n_errors = errors.n_strata * _count_parameters(errors.structure, errors.positions)
            error_part, is_bounded = self._next(n_errors), np.zeros(self.size, dtype=bool)
            for parameter in response.family.parameters:
                part = family[parameter.name]  # of ordered values, the first is free and the gaps are logs
                is_bounded[part.start + (parameter.kind == "ordered") : part.stop] = parameter.kind != "free"
            self.all_rows.append(ResponseLayout(beta, family, error_part, is_bounded[beta.start :]))
        self.n_coefficients, self.responses = self.size, self.all_rows[: len(design.responses)]
        names = (group.name for group in design.distributed_groups)
        self.distributions = dict(zip(names, self.all_rows[len(self.responses) :], strict=True))
        self.groups = [
            self._next(_count_parameters(group.structure, group.positions)) for group in design.groups
        ]

    def mask(self, *parts: slice) -> np.ndarray:
        mask = np.zeros(self.size, dtype=bool)
        for part in parts:
            mask[part] = True
        return mask

    @property
    def is_beta(self) -> np.ndarray:
        return self.mask(*(response.beta for response in self.responses))

    @property
    def is_structural(self) -> np.ndarray:
        """The parameters of covariance structures, G's and R's."""
        return self.mask(*self.groups, *(response.errors for response in self.responses))

    def _next(self, size: int) -> slice:
        self.size += size
        return slice(self.size - size, self.size)


def _count_parameters(structure: Structure, positions: np.ndarray) -> int:
    return len(structure.start(Axes(np.eye(len(positions)), positions)))
