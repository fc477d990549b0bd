"""The estimates on their reported scales, with their gradients in theta for the delta method."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxglmm import tolerances
from jaxglmm.covariance.base import Axes, Range, Structure
from jaxglmm.covariance.loadings import loadings_jacobian
from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.design.matrix import ModelMatrix
from jaxglmm.families.parameter import Bounds, Parameter
from jaxglmm.linalg.shapes import Theta
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.distributions import Implied
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.marginal.matrices import Matrix, matrix_at
from jaxglmm.tiers import jax_settings, kernel, to_host

Kind = Literal["coefficient", "family", "variance"]
_ENDS: dict[Range, Bounds] = {
    "free": (-np.inf, np.inf),
    "positive": (0.0, np.inf),
    "unit": (0.0, 1.0),
    "correlation": (-1.0, 1.0),
}
FORMULA = "formula"  # the entry of a coefficient of a parameter's formula


def ends(kind: Range) -> Bounds:
    return kind if isinstance(kind, tuple) else _ENDS[kind]


class Quantity(NamedTuple):
    kind: Kind
    owner: str  # the response; for a variance component its group, or one of `error_names`
    name: str
    value: float
    range: Range
    part: slice  # of theta
    gradient: np.ndarray  # in that part; NaN on a boundary
    entry: str = ""  # "var", "sd", "cov", "cor" or "loading" in a matrix; or a vector parameter's name
    dimensions: tuple[int, ...] = ()  # its index in that matrix or vector; empty if all dimensions share it
    power_of: tuple[str, float] | None = None  # a better scaled quantity of its owner, and the exponent


def base_of(quantity: Quantity, among: Sequence[Quantity]) -> int:
    """The place of the quantity that this one is a power of."""
    assert quantity.power_of
    wanted = quantity.kind, quantity.owner, quantity.power_of[0]
    return next(place for place, other in enumerate(among) if (other.kind, other.owner, other.name) == wanted)


def raised(values: Any, quantity: Quantity) -> Any:
    """This quantity's values, from those of its base."""
    assert quantity.power_of
    return np.sign(values) * np.abs(values) ** quantity.power_of[1]


class Covariance(NamedTuple):
    owner: str
    labels: tuple[str, ...]
    part: slice
    matrix: Matrix


def error_names(design: Design, response: ResponseArrays) -> list[str]:
    """The name under which each stratum's R is reported."""
    if not response.errors:
        return []
    name = "Residual" if len(design.responses) == 1 else f"Residual ({response.name})"
    return [f"{name}[{label}]" for label in response.errors.stratum_labels] or [name]


def covariances(design: Design, estimates: Estimates) -> list[Covariance]:
    """Each group's G, then each R."""
    layout, found = Layout(design), []

    def add(owner: str, labels: tuple[str, ...], part: slice, structure: Structure, axes: Axes) -> None:
        with jax_settings():
            found.append(Covariance(owner, labels, part, matrix_at(structure, estimates.theta[part], axes)))

    for group, part, axes in zip(design.groups, layout.groups, estimates.group_axes(design), strict=True):
        structure = group.structure
        if group.distribution:
            part, structure = layout.distributions[group.name].whole, Implied(group.distribution)
        add(group.name, group.dimensions, part, structure, axes)
    error_axes = estimates.error_axes(design)
    for response, parts, visits in zip(design.responses, layout.responses, error_axes, strict=True):
        if (errors := response.errors) and visits:
            for name, part in zip(error_names(design, response), parts.strata(errors.n_strata), strict=True):
                add(name, errors.visit_labels, part, errors.structure, visits)
    return found


def quantities(design: Design, estimates: Estimates) -> list[Quantity]:
    """Coefficients, families' parameters and variance components, in an order that the design fixes."""
    layout, theta = Layout(design), estimates.theta
    found: list[Quantity] = []
    for response, parts in zip(design.responses, layout.responses, strict=True):
        found += _linear("coefficient", response, "eta", response.predictors.X, theta, parts.beta)
        for name in response.family.predictors if response.family.outcome == "nominal" else ():
            found += _linear("coefficient", response, name, response.predictors.X, theta, parts.family[name])
    for response, parts in zip(design.responses, layout.responses, strict=True):
        for parameter in response.family.parameters if response.family.outcome != "nominal" else ():
            found += _family_parameter(response, parameter, theta, parts.family[parameter.name])
    for rows in design.all_rows[len(design.responses) :]:
        found += _distribution_parameters(rows, layout.distributions[rows.name], theta)
    for covariance in covariances(design, estimates):
        found += _variance_components(covariance)
    return found


def _linear(
    kind: Kind, response: ResponseArrays, predictor: str, design: ModelMatrix, theta: np.ndarray, part: slice
) -> Iterator[Quantity]:
    label, entry = response.predictor_label(predictor), FORMULA * (kind == "family")
    for index, name in enumerate(design.names, part.start):
        name, place = f"{label}:{name}" if label else name, slice(index, index + 1)
        yield Quantity(kind, response.name, name, float(theta[index]), "free", place, np.ones(1), entry)


def _family_parameter(
    response: ResponseArrays, parameter: Parameter, theta: np.ndarray, part: slice
) -> Iterator[Quantity]:
    if design := response.predictors.parameter_designs.get(parameter.name):
        yield from _linear("family", response, parameter.name, design, theta, part)
        return
    values, jacobian = parameter.constrain(theta[part], np), parameter.jacobian(theta[part])
    labels = response.outcome_labels
    for index, (value, gradient) in enumerate(zip(values, jacobian, strict=True)):
        name = f"{parameter.name}[{index}]" if parameter.shape else parameter.name
        if parameter.kind == "ordered" and len(labels) == len(values) + 1:
            name = f"{parameter.name}[{labels[index]}|{labels[index + 1]}]"
        place: tuple[Any, ...] = (parameter.name, (index,)) if parameter.shape else ()
        kind: Range = "free" if parameter.kind == "ordered" else parameter.kind
        yield Quantity("family", response.name, name, float(value), kind, part, gradient, *place)


def _distribution_parameters(
    rows: ResponseArrays, parts: ResponseLayout, theta: np.ndarray
) -> Iterator[Quantity]:
    """Named as in df(team). Each has the same part of theta as the variance, which they determine."""
    for parameter in rows.family.parameters:
        part = parts.family[parameter.name]
        padding = part.start - parts.whole.start, parts.whole.stop - part.stop
        for found in _family_parameter(rows, parameter, theta, part):
            name, gradient = f"{found.name}({rows.name})", np.pad(found.gradient, padding)
            yield found._replace(name=name, part=parts.whole, gradient=gradient)


def _variance_components(covariance: Covariance) -> Iterator[Quantity]:
    owner, labels, part, matrix = covariance
    G, dG, structure = matrix.value, matrix.jacobian, matrix.structure

    def quantity(name: str, value: float, kind: Range, gradient: np.ndarray, *entry: Any) -> Quantity:
        low, high = ends(kind)
        margin = tolerances.SINGULAR  # an end at zero is reached exactly, and any other only nearly
        on_edge = kind != "free" and not low + margin * abs(low) < value < high * (1 - margin)
        gradient = gradient + (np.nan if on_edge else 0.0)
        return Quantity("variance", owner, name, float(value), kind, part, gradient, *entry)

    homogeneous, sds = structure.is_homogeneous, np.sqrt(np.maximum(np.diag(G), 0.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        d_log_sds = 0.5 * np.einsum("aap->ap", dG) / np.diag(G)[:, None]
        for a, label in enumerate([""] if homogeneous else [f"({label})" for label in labels]):
            place = () if homogeneous else (a, a)
            yield quantity(f"var{label}", G[a, a], "positive", dG[a, a], "var", place)
            found = quantity(f"sd{label}", sds[a], "positive", sds[a] * d_log_sds[a], "sd", place)
            yield found._replace(power_of=(f"var{label}", 0.5))  # the variance is smooth at zero
        if not homogeneous and not structure.is_diagonal:
            for b, a in np.transpose(np.tril_indices(len(G), -1)).tolist():
                pair, correlation = f"({labels[a]}, {labels[b]})", np.clip(G[a, b] / (sds[a] * sds[b]), -1, 1)
                yield quantity(f"cov{pair}", G[a, b], "free", dG[a, b], "cov", (a, b))
                gradient = dG[a, b] / (sds[a] * sds[b]) - correlation * (d_log_sds[a] + d_log_sds[b])
                kind = structure.correlation_range(a, b, matrix.axes)
                found = quantity(f"cor{pair}", correlation, kind, gradient, "cor", (a, b))
                if structure.rank(len(G)) == 1 and np.isfinite(correlation):  # it is exactly 1 or -1
                    found = found._replace(value=np.sign(found.value), gradient=np.zeros_like(gradient))
                yield found
    if (loadings := matrix.loadings) is not None:
        gradients = loadings_jacobian(loadings, dG)
        for factor, a in np.ndindex(loadings.T.shape):
            name, value = f"loading({labels[a]}, {factor + 1})", float(loadings[a, factor])
            yield quantity(name, value, "free", gradients[a, factor], "loading", (a, factor))
    if type(structure).named_parameters is not Structure.named_parameters:
        with jax_settings():
            values, slopes = to_host(_named(structure, matrix.theta, matrix.axes))
        for name in sorted(values, key=lambda name: (len(name), name)):
            found = quantity(name, values[name], structure.range_of(name, matrix.axes), slopes[name])
            yield found._replace(power_of=structure.powers().get(name))


@kernel(static_argnums=0)
def _named(structure: Structure, theta: Theta, axes: Axes) -> tuple[dict, dict]:
    return structure.named_parameters(theta, axes), jax.jacrev(structure.named_parameters)(theta, axes)
