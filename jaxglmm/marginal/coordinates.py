"""Standardised coordinates for theta, in which the optimiser is free of the data's units and origins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap, zip_longest

import numpy as np

from jaxglmm import tolerances
from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.design.arrays import Design, Group, ResponseArrays
from jaxglmm.families.effects import UNIT
from jaxglmm.families.smoothed import Widths, sharpened, smoothed
from jaxglmm.marginal.distributions import starts_of
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.marginal.matrices import matrix_at
from jaxglmm.marginal.packing import Packing, Standardisers, arrays_of
from jaxglmm.marginal.scales import Scales
from jaxglmm.marginal.smoothing import Smoothing
from jaxglmm.marginal.start.glm import Hint, constant_on, fit_glm, is_plain_normal
from jaxglmm.marginal.start.variances import guess_variances
from jaxglmm.posterior.conditional import PackedRows
from jaxglmm.posterior.lines import Lines


@dataclass(frozen=True)
class Estimates:
    """Theta for the design's own model matrices, with the scales needed to interpret it."""

    theta: np.ndarray  # in the order of Layout, for the design's model matrices as they are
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
    """Model matrices get orthonormal columns, and each covariance matrix is scaled by a rough estimate."""

    def __init__(
        self,
        design: Design,
        start: Estimates | Hint | None,
        lines: Sequence[Lines | None] = (),
        choice: int = 0,
    ) -> None:
        """Without `Estimates`, `choice` picks one of the `n_starts` that families and structures offer."""
        self.n_starts, self.is_warm = 1, isinstance(start, Estimates)
        self.kink_scales: tuple[float, ...] = ()  # of each response, unless it is warm
        self.layout = layout = Layout(design)
        self._standardisers = list(map(Standardisers.of, design.all_rows))
        self.to_natural, self.from_natural = np.eye(layout.size), np.eye(layout.size)  # as in Estimates
        for standardisers, parts in zip(self._standardisers, layout.all_rows, strict=True):
            blocks = [(parts.family[name], matrix) for name, matrix in standardisers.by_parameter.items()]
            for part, matrix in [(parts.beta, standardisers.X), *blocks]:
                self.to_natural[part, part], self.from_natural[part, part] = matrix, np.linalg.inv(matrix)
            if intercept := standardisers.intercept:  # X is centred, and the thresholds make up for it
                first, shift = parts.family[intercept.parameter].start, intercept.sign * standardisers.centre
                self.to_natural[first, parts.beta] = shift @ standardisers.X
                self.from_natural[first, parts.beta] = -shift
        if isinstance(start, Estimates):
            self.origin, self.hint = start, Hint(start.theta, is_binding=False)
        else:
            self.hint = start or Hint(np.full(layout.size, np.nan), is_binding=False)
            self.origin = self._guess(design, choice)
        self.start = self.theta_of(self.origin)
        self.group_axes, self.error_axes = self.origin.group_axes(design), self.origin.error_axes(design)
        self.scales = self._scales(design)
        self.lines = list(
            lines or map(partial(self._lines, design), design.responses, self.origin.eta_scales)
        )

    @property
    def restricted_constant(self) -> float:
        """The term that converts the restricted log-likelihood from the standardised X to the design's."""
        return float(np.log(np.diag(self.to_natural)[self.layout.is_beta]).sum())

    def theta_of(self, estimates: Estimates) -> np.ndarray:
        return self.from_natural @ estimates.theta

    def estimates_of(self, theta: np.ndarray) -> Estimates:
        origin = self.origin
        return Estimates(self.to_natural @ theta, origin.group_bases, origin.error_scales, origin.eta_scales)

    def packings(self, design: Design, smoothings: Sequence[Smoothing | None] = ()) -> tuple[Packing, ...]:
        parts = zip_longest(design.all_rows, self._standardisers, self.error_axes, self.lines)
        packings = [*starmap(Packing.of, parts)]
        groups = zip(design.groups, self.origin.group_bases, strict=True)
        units = [basis.item() for group, basis in groups if group.distribution]
        for index, unit in enumerate(units, len(design.responses)):
            packings[index].columns[UNIT] = np.full(len(packings[index].source), unit)  # type: ignore[assignment]
        for index, (response, smoothing) in enumerate(zip(design.all_rows, smoothings, strict=False)):
            if smoothing:
                widths = Widths(*(each[packings[index].source] for each in smoothing.widths(response)))
                packing = smoothed(packings[index], widths)
                packings[index] = packing if design.groups else sharpened(packing)  # there is no mode to find
        return tuple(packings)

    def pack(self, design: Design, smoothings: Sequence[Smoothing | None] = ()) -> tuple[PackedRows, ...]:
        return tuple(map(Packing.pack, self.packings(design, smoothings), map(arrays_of, design.all_rows)))

    def _lines(self, design: Design, response: ResponseArrays, eta_scale: float) -> Lines | None:
        """Lines scaled by each predictor's rough standard deviation. The scales affect only rounding."""
        if response.n_predictors == 1:
            return None
        variances = np.zeros(response.n_predictors)
        for group, basis in zip(design.groups, self.origin.group_bases, strict=True):
            if membership := response.predictors.memberships.get(group.name):
                parts = (membership.along(unit).values @ basis for unit in np.eye(len(variances)))
                variances += [group.prior.variance * np.square(part).sum() / len(part) for part in parts]
        return Lines(np.sqrt(np.where(variances > 0, variances, eta_scale**2)))

    def _scales(self, design: Design) -> Scales:
        layout = self.layout
        scales = Scales.plain(layout.size)._replace(
            is_location=layout.is_beta, is_structural=layout.is_structural
        )
        eta_scales = *self.origin.eta_scales, *[1.0] * len(layout.distributions)
        everything = design.all_rows, layout.all_rows, self._standardisers, eta_scales
        for response, parts, standardisers, eta_scale in zip(*everything, strict=True):
            scales.units[parts.beta] = eta_scale
            scales.is_bounded[parts.whole] = parts.is_bounded
            scales.is_log_sd[parts.whole] = parts.is_bounded & response.family.gaussian
            for parameter in response.family.parameters:
                part = parts.family[parameter.name]
                scales.is_gap[part] = scales.is_bounded[part] & (parameter.kind == "ordered")
                if parameter.kind == "free":  # its starting value is the only clue to its units
                    scales.units[part] = np.max(np.abs(self.start[part]), initial=1.0)
            if standardisers.intercept:
                scales.is_location[parts.family[standardisers.intercept.parameter].start] = True
        for index, part in enumerate(layout.groups):
            scales.group[part] = index
        return scales

    def _hint_for(self, parts: ResponseLayout) -> Hint:
        """In these coordinates. A block is known if its first entry is: slopes that are left out are zero."""
        values = np.full(self.layout.size, np.nan)
        for part in (parts.beta, *parts.family.values()):
            if not np.isnan(self.hint.values[part][:1]).any():
                values[part] = self.from_natural[part, part] @ np.nan_to_num(self.hint.values[part])
        return self.hint._replace(values=values[parts.whole])

    def _guess(self, design: Design, choice: int) -> Estimates:
        responses = list(zip(design.responses, self.layout.responses, self._standardisers, strict=False))
        glms = [fit_glm(*response, choice, self._hint_for(response[1])) for response in responses]
        self.n_starts = max(glm.n_starts for glm in glms)
        self.kink_scales = tuple(glm.kink_scale for glm in glms)

        def chosen(structure: Structure, axes: Axes) -> np.ndarray:
            starts = structure.starts(axes)
            self.n_starts = max(self.n_starts, len(starts))
            return starts[choice % len(starts)]

        bases, residual_sds = guess_variances(design, glms)
        theta, scales = np.zeros(self.layout.size), []
        for (response, parts, standardisers), glm, sd in zip(responses, glms, residual_sds, strict=True):
            predictors = response.predictors
            theta[parts.whole][: len(glm.coefficients)] = glm.coefficients
            scales.append(float(sd / np.sqrt(np.mean(1 / predictors.columns.get("precision", 1.0)))))
            if response.errors and (axes := _error_axes(response, scales[-1])):
                one_stratum = chosen(response.errors.structure, axes)
                theta[parts.errors] = np.tile(one_stratum, response.errors.n_strata)
            if is_plain_normal(response) and parts.family:
                log_sd, formula = np.log(scales[-1]), predictors.parameter_designs.get("sigma")
                if formula is not None:
                    columns = formula.values @ standardisers.by_parameter["sigma"]
                    log_sd = constant_on(columns, response.weights, log_sd)
                theta[parts.family["sigma"]] = log_sd
        bases = list(map(_with_held_variances, design.groups, bases))
        for group, part, basis in zip(design.groups, self.layout.groups, bases, strict=True):
            theta[part] = chosen(group.structure, Axes(basis, group.positions))
            if group.distribution:
                starts, kinks = starts_of(group, basis.item())
                self.n_starts, self.kink_scales = max(self.n_starts, len(starts)), (*self.kink_scales, kinks)
                theta[self.layout.distributions[group.name].whole] = starts[choice % len(starts)]
        eta_scales = tuple(glm.scale for glm in glms)
        return Estimates(self.to_natural @ theta, tuple(bases), tuple(scales), eta_scales)


def _error_axes(response: ResponseArrays, scale: float) -> Axes | None:
    if response.errors is None:
        return None
    positions = response.errors.positions
    return Axes((1.0 if response.errors.is_correlation else scale) * np.eye(len(positions)), positions)


def _with_held_variances(group: Group, basis: np.ndarray) -> np.ndarray:
    """The basis, rescaled to any held variance far from the guess, since G's rank is judged against it."""
    if group.structure.is_basis_free:
        return basis

    def start_on(basis: np.ndarray) -> np.ndarray:
        axes = Axes(basis, group.positions)
        return matrix_at(group.structure, group.structure.start(axes), axes).value

    G = start_on(basis)
    ratios = np.diag(G) / np.diag(basis) ** 2
    is_far = (ratios > tolerances.OTHER_UNITS) | ((ratios > 0) & (ratios < 1 / tolerances.OTHER_UNITS))
    corrected = basis * np.sqrt(np.where(is_far, ratios, 1.0))
    is_held = is_far.any() and np.allclose(np.diag(start_on(corrected)), np.diag(G), atol=0)
    return corrected if is_held else basis
