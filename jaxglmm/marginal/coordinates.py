"""Coordinates in which every model looks alike, whatever the units of its data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from jaxglmm.covariance.base import Axes
from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.marginal.layout import Layout
from jaxglmm.marginal.packing import pack_rows, standardiser
from jaxglmm.marginal.start import (
    bounded_parameters,
    constant_on,
    fit_glm,
    guess_variances,
    is_plain_normal,
)
from jaxglmm.posterior.conditional import Rows


@dataclass(frozen=True)
class Estimates:
    """Parameter values that need only the design to be read."""

    theta: np.ndarray  # in the order of Layout, for the design's own model matrices
    group_bases: tuple[np.ndarray, ...]  # the units of each group's structure
    error_scales: tuple[float, ...]  # the units of each response's error structure
    eta_scales: tuple[float, ...]  # a large but plausible change in each response's eta

    def group_axes(self, design: Design) -> list[Axes]:
        return [
            Axes(basis, group.positions) for basis, group in zip(self.group_bases, design.groups, strict=True)
        ]

    def error_axes(self, design: Design) -> list[Axes | None]:
        return list(map(_error_axes, design.responses, self.error_scales))


class Coordinates:
    """Model matrices have orthonormal columns, and structures are measured against a rough guess."""

    def __init__(self, design: Design, start: Estimates | None) -> None:
        self.layout = layout = Layout(design)
        self.to_natural = np.eye(layout.size)  # turns this theta into that of Estimates
        self._standardisers: list[dict[str | None, np.ndarray]] = []
        for response, own in zip(design.responses, layout.responses, strict=True):
            matrices = [(None, response.predictors.X), *response.predictors.parameter_designs.items()]
            self._standardisers.append(
                {name: standardiser(X.values, response.weights) for name, X in matrices}
            )
            for name, matrix in self._standardisers[-1].items():
                part = own.beta if name is None else own.family[name]
                self.to_natural[part, part] = matrix
        self.origin = start or self._guess(design)
        self.start = self.theta_of(self.origin)
        self.group_axes, self.error_axes = self.origin.group_axes(design), self.origin.error_axes(design)

        self.units = np.ones(layout.size)  # a large but plausible change in each parameter
        self.is_bounded = np.zeros(layout.size, dtype=bool)  # a log or logit, whose limits lie at infinity
        self.is_log_sd = np.zeros(layout.size, dtype=bool)  # of a normal response's errors
        for response, own, scale in zip(
            design.responses, layout.responses, self.origin.eta_scales, strict=True
        ):
            self.units[own.beta] = scale
            self.is_bounded[own.whole] = bounded_parameters(response, own)
            self.is_log_sd[own.whole] = self.is_bounded[own.whole] & response.family.gaussian

    def theta_of(self, estimates: Estimates) -> np.ndarray:
        return solve_triangular(self.to_natural, estimates.theta) if self.layout.size else estimates.theta

    def estimates_of(self, theta: np.ndarray) -> Estimates:
        origin = self.origin
        return Estimates(self.to_natural @ theta, origin.group_bases, origin.error_scales, origin.eta_scales)

    def pack(self, design: Design) -> tuple[Rows, ...]:
        return tuple(map(pack_rows, design.responses, self._standardisers, self.error_axes))

    def _guess(self, design: Design) -> Estimates:
        parts = list(zip(design.responses, self.layout.responses, self._standardisers, strict=True))
        glms = [fit_glm(*part) for part in parts]
        bases, residual_sds = guess_variances(design, glms)
        theta, scales = np.zeros(self.layout.size), []
        for (response, own, standardisers), glm, sd in zip(parts, glms, residual_sds, strict=True):
            predictors = response.predictors
            theta[own.whole][: len(glm.coefficients)] = glm.coefficients
            scales.append(float(sd / np.sqrt(np.mean(1 / predictors.columns.get("precision", 1.0)))))
            if response.errors and (axes := _error_axes(response, scales[-1])):
                theta[own.errors] = response.errors.structure.start(axes)
            elif is_plain_normal(response) and own.family:
                log_sd, formula = np.log(scales[-1]), predictors.parameter_designs.get("sigma")
                if formula is not None:
                    log_sd = constant_on(formula.values @ standardisers["sigma"], response.weights, log_sd)
                theta[own.family["sigma"]] = log_sd
        for group, part, basis in zip(design.groups, self.layout.groups, bases, strict=True):
            theta[part] = group.structure.start(Axes(basis, group.positions))
        eta_scales = tuple(glm.scale for glm in glms)
        return Estimates(self.to_natural @ theta, tuple(bases), tuple(scales), eta_scales)


def _error_axes(response: ResponseArrays, scale: float) -> Axes | None:
    if response.errors is None:
        return None
    return Axes(scale * np.eye(len(response.errors.positions)), response.errors.positions)
