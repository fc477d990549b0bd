"""A start from a dict of values, by the names that a fit's tables use."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.quantities import Quantity, ends, quantities
from jaxglmm.results.inference.penalty import Gauge
from jaxglmm.results.names import choose, labels

_STEPS = 200  # of Gauss-Newton; a variance that is far off moves by a bounded factor in each
_MATCHED = 1e-6  # in units of theta


def start_from(problem: Problem, values: Mapping[Any, Any]) -> np.ndarray:
    """The theta nearest to the usual start that has these values."""
    design, coordinates = problem.design, problem.coordinates
    known = quantities(design, coordinates.origin)
    wanted = dict(_by_label(values, known, labels(design, known)))
    places = choose(design, known, list(wanted))
    gauges = [Gauge(problem, index, known[index]) for index in places.values()]
    targets = np.array(
        [_checked(name, wanted[name], gauge) for name, gauge in zip(places, gauges, strict=True)]
    )
    theta, units = coordinates.start, problem.scales.units
    if not gauges:
        return theta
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
        f"The model cannot have all the values of start=, such as that of {worst!r}. "
        "Check that none is held fixed or contradicts another, and that thresholds increase."
    )


def _by_label(
    values: Mapping[Any, Any], known: list[Quantity], names: list[str]
) -> Iterator[tuple[str, Any]]:
    """A group's name takes its whole matrix, and a vector parameter's name takes the vector."""
    for key, value in values.items():
        name = ": ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        pairs = list(zip(names, known, strict=True))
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
            raise InputError(f"start[{name!r}] must be numbers in the shape {shape}.") from None
        yield from ((label, array[place]) for label, place in entries)


def _checked(name: str, value: Any, gauge: Gauge) -> float:
    low, high = ends(gauge.quantity.range)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not low < float(value) < high:
        raise InputError(f"start[{name!r}] must be a number above {low:g} and below {high:g}, not {value!r}.")
    return float(gauge.scale.forward(float(value)))
