"""A start from a dict of values, by the names that a fit's tables use."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.design import Encoder
from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.layout import Layout
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.quantities import Quantity, ends, quantities
from jaxglmm.marginal.start.glm import Hint
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.solution import Solution
from jaxglmm.results.derivative_check import naming_wrong_derivatives
from jaxglmm.results.inference.penalty import Gauge
from jaxglmm.results.names import choose, label_of, labels
from jaxglmm.results.record import Record
from jaxglmm.tiers import jax_settings

_STEPS = 200  # of Gauss-Newton; a variance that is far off moves by a bounded factor in each
_MATCHED = 1e-6  # in units of theta


def assumed(design: Design, encoder: Encoder, values: Mapping[Any, Any]) -> Record:
    """A record of nothing but these values of all the parameters, which is enough to simulate from."""
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"values takes a dict by the parameters' names, not a {type(values).__name__}.")
    with jax_settings(), naming_wrong_derivatives(design):
        problem = Options().problem(design, hint_from(design, values))
        estimates = problem.coordinates.estimates_of(start_from(problem, values, "values"))
    known, theta = quantities(design, estimates), estimates.theta
    names = labels(design, known)
    given = [known[names.index(name)] for name, _ in _by_label(values, known, names, "values")]

    def rank(chosen: list[Quantity], part: slice) -> int:
        rows = np.nan_to_num([quantity.gradient for quantity in chosen if quantity.part == part])
        if not rows.size:
            return 0
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        return np.linalg.matrix_rank(rows / np.maximum(lengths, 1e-300), 1e-7)

    usual = {name: known[index] for name, index in choose(design, known).items()}
    if missing := [name for name, q in usual.items() if rank([*given, q], q.part) > rank(given, q.part)]:
        raise InputError(f"values must set every parameter, but lacks {', '.join(map(repr, missing))}.")
    nothing, unknown = np.zeros((len(theta), 0)), np.full((len(theta), len(theta)), np.nan)
    effects = tuple(np.zeros((len(group.levels), len(group.dimensions))) for group in design.groups)
    solution = Solution(
        estimates, unknown, nothing, nothing, np.nan, "", effects, (), "", (), (), "", np.nan, {}, ()
    )
    return Record(design, encoder, Options(), solution)


def hint_from(design: Design, values: Mapping[Any, Any]) -> Hint:
    """The coefficients and single parameters among the values. `start_from` reports any that is wrong."""
    layout, given = Layout(design), {label_of(key): value for key, value in values.items()}
    theta = np.full(layout.size, np.nan)
    for response, parts in zip(design.responses, layout.responses, strict=True):
        owner, predictors = f"{response.name}: " * (len(design.responses) > 1), response.predictors
        named = [(name, parts.beta.start + j, None) for j, name in enumerate(predictors.X.names)]
        for each in (parameter for parameter in response.family.parameters if not parameter.shape):
            formula, first = predictors.parameter_designs.get(each.name), parts.family[each.name].start
            terms = enumerate(formula.names if formula else (), first)
            named += [(f"{each.scale_name}:{name}", place, None) for place, name in terms]
            named += [] if formula else [(each.name, first, each)]  # type: ignore[list-item]
        for name, place, parameter in named:
            if isinstance(value := given.get(owner + name), Real):
                with np.errstate(all="ignore"):
                    theta[place] = parameter.unconstrain(value) if parameter else value
    return Hint(np.where(np.isfinite(theta), theta, np.nan), is_binding=True)


def start_from(problem: Problem, values: Mapping[Any, Any], argument: str = "start") -> np.ndarray:
    """The theta nearest to the usual start that has these values."""
    design, coordinates = problem.design, problem.coordinates
    known = quantities(design, coordinates.origin)
    wanted = dict(_by_label(values, known, labels(design, known), argument))
    places = choose(design, known, list(wanted))
    gauges = [Gauge(problem, index, known[index]) for index in places.values()]
    named = zip(places, gauges, strict=True)
    targets = np.array([_checked(f"{argument}[{name!r}]", wanted[name], gauge) for name, gauge in named])
    theta, units = coordinates.start, problem.scales.units
    if not gauges:
        return theta
    natural = coordinates.origin.theta.copy()
    for gauge, target in zip(gauges, targets, strict=True):
        if gauge.is_linear:  # set at once, however far
            natural[gauge.quantity.part] = target
    theta = coordinates.from_natural @ natural
    for _ in range(_STEPS):
        readings, gradients = map(np.array, zip(*(gauge.read(theta) for gauge in gauges), strict=True))
        lengths = np.linalg.norm(gradients * units, axis=1)
        lengths = np.where(lengths > 0, lengths, np.abs(readings) + np.abs(targets) + np.finfo(float).tiny)
        misses = (targets - readings) / lengths
        if not np.isfinite(misses).all():
            break
        if np.abs(misses).max() < _MATCHED:
            return theta
        step = units * np.linalg.lstsq(gradients * units / lengths[:, None], misses)[0]
        theta = problem.scales.move(theta, problem.scales.shorten(theta, step))
    worst = list(places)[np.argmax(np.abs(misses))]
    raise InputError(
        f"The model cannot have all the values of {argument}=, such as that of {worst!r}. "
        "Check that none is held fixed or contradicts another, and that thresholds increase."
    )


def _by_label(
    values: Mapping[Any, Any], known: list[Quantity], names: list[str], argument: str
) -> Iterator[tuple[str, Any]]:
    """A group's name takes its whole matrix, and a vector parameter's name takes the vector."""
    pairs = list(zip(names, known, strict=True))
    for key, value in values.items():
        name = label_of(key)
        entries = [
            (label, q.dimensions)
            for label, q in pairs
            if q.owner == name and q.entry in ("var", "cov") and q.dimensions
        ]
        entries += [
            (label, q.dimensions)
            for label, q in pairs
            if q.dimensions and name in (q.entry, f"{q.owner}: {q.entry}") and q.kind == "family"
        ]
        if name in names or not entries:
            yield name, value
            continue
        shape = (max(max(place) for _, place in entries) + 1,) * len(entries[0][1])
        try:
            array = np.asarray(value, dtype=float).reshape(shape)
        except (TypeError, ValueError):
            raise InputError(f"{argument}[{name!r}] must be numbers in the shape {shape}.") from None
        yield from ((label, array[place]) for label, place in entries)


def _checked(subject: str, value: Any, gauge: Gauge) -> float:
    low, high = ends(gauge.quantity.range)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not low < float(value) < high:
        raise InputError(f"{subject} must be a number above {low:g} and below {high:g}, not {value!r}.")
    return float(gauge.scale.forward(float(value)))
