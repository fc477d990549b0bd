"""A problem whose rows are split among devices.

The largest group that has one level a row is private: each of its levels lies on one device, with all its
rows. Every device holds all other effects, and sums into them are added across the devices.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxglmm.design.arrays import ABSENT, Design, Group, Membership, ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.direct.analysis import direct_system
from jaxglmm.linalg.direct.ordering import Ordering, Room, split_ordering
from jaxglmm.linalg.iterative.analysis import is_worth_iterating, iterative_system
from jaxglmm.linalg.iterative.bundles import bundle_room
from jaxglmm.linalg.iterative.probes import Neighbourhood
from jaxglmm.linalg.levels import count_effects
from jaxglmm.linalg.prior import INDEPENDENT
from jaxglmm.linalg.system import System
from jaxglmm.marginal.coordinates import Coordinates
from jaxglmm.marginal.memory import require_memory
from jaxglmm.marginal.model import Marginal
from jaxglmm.marginal.packing import mix_lines, pack_groups
from jaxglmm.marginal.parts import Parts
from jaxglmm.marginal.problem import Problem, Start, require_normal
from jaxglmm.marginal.solvers import AUTO, DIRECT, Request, Solvers, require_iterative
from jaxglmm.messages import show
from jaxglmm.posterior.conditional import Data
from jaxglmm.runtime.devices import default_memory_gb
from jaxglmm.runtime.threads import blas_threads_for
from jaxglmm.tiers.split import local_devices

_MOST_FACTORED = 256  # shared effects. Their square crosses between the devices at each factorisation


def split_problem(
    design: Design,
    pilot: Design,
    mesh: Mesh,
    reml: bool,
    memory_limit: float | None,
    start: Start,
    request: Request,
) -> Problem:
    """`design` has this process's rows. `pilot` is the same in every process, and gives the start."""
    _require_splittable(design, request)
    if reml:
        require_normal(design)
    private, parts = _private_group(design), Parts(design, mesh)
    group = None if private is None else design.groups[private]
    levels, rows = _shares(design, group, len(local_devices(mesh)))
    private_levels = [] if group is None else _private_levels(group, parts.everywhere(levels))
    parts = replace(parts, rows=rows, private_levels=private_levels)
    shares = list(zip(levels, rows, strict=True))
    counts = [[len(device_levels), *map(len, device_rows)] for device_levels, device_rows in shares]
    sizes = np.max(parts.everywhere(counts), axis=0)
    with blas_threads_for(0):
        coordinates = Coordinates(pilot, start() if callable(start) else start)
    orderings, data = [], []
    for device_levels, device_rows in shares:
        responses = map(_padded, design.responses, pilot.responses, device_rows, sizes[1:].clip(1))
        shard = replace(design, responses=tuple(responses))
        shard = _with_levels(shard, group, device_levels, max(sizes[0], 1))
        groups, values = pack_groups(shard, request.may_be_thin)
        for index, shared in enumerate(design.groups):
            if index != private:
                groups[index] = replace(groups[index], count=len(shared.levels))
        orderings.append(split_ordering(groups, private))
        Z = (
            mix_lines(shard, shard.groups[index], values[index], coordinates.lines)
            for index in orderings[-1].order
            if values
        )
        data.append(Data(coordinates.pack(shard), tuple(Z)))  # type: ignore[arg-type]
    solvers = _SplitSolvers(pilot, orderings, request, memory_limit or default_memory_gb(), parts)
    marginal = Marginal(reml, parts.join(data), solvers.final, coordinates.restricted_constant * reml)
    rotations = (None,) * len(design.groups)
    return Problem(pilot, marginal, solvers, coordinates, rotations, parts=parts)


class _SplitSolvers(Solvers):
    """One solver serves the whole fit, with index arrays of the same sizes on every device."""

    def __init__(
        self, design: Design, orderings: list[Ordering], request: Request, limit_gb: float, parts: Parts
    ) -> None:
        self.is_direct = (
            request.solver == DIRECT
            or not is_worth_iterating(orderings[0])
            or (request.solver == AUTO and count_effects(orderings[0].remainder) <= _MOST_FACTORED)
        )
        self.request, self.parts = request, parts
        self.may_factorise, self.has_lead = self.is_direct, not self.is_direct
        if not self.is_direct:
            require_iterative(design, request)
        used = orderings if self.is_direct else [ordering.incomplete for ordering in orderings]
        for ordering in used:
            require_memory(design, ordering, limit_gb)
        room = _room(used, parts.everywhere)
        self.orderings = [replace(ordering, room=room) for ordering in orderings]
        self.ordering = self.orderings[0]

    @cached_property
    def direct(self) -> System:
        return self.parts.join(list(map(direct_system, self.orderings)))

    def _with_probes(self, count: int, replicate: int) -> System:
        system, neighbourhood = self._iterative
        return system.with_probes(neighbourhood.probes(count, self.request.seed, replicate))

    @cached_property
    def _iterative(self) -> tuple[System, Neighbourhood]:
        by_device = [iterative_system(ordering, self.request.seed) for ordering in self.orderings]
        systems, neighbourhoods = zip(*by_device, strict=True)
        joined = self.parts.join(systems)
        solver = replace(joined.solver, tolerance=systems[0].solver.tolerance)  # which the host adjusts
        return replace(joined, solver=solver), self.parts.everywhere(neighbourhoods[:1])[0]


def _room(orderings: Sequence[Ordering], everywhere: Callable[[list], list]) -> Room:
    if not orderings[0].links or orderings[0].links[0] is None:
        return Room()
    edges: list[Any] = [ordering.links[0] for ordering in orderings]
    counts = everywhere([(links.nnz, part.n_pairs) for links, part in zip(edges, orderings, strict=True)])
    degrees = [[np.diff(links.indptr) for links in edges], [np.bincount(links.indices) for links in edges]]
    bundles = tuple(bundle_room(everywhere(list(map(np.bincount, side)))) for side in degrees)
    return Room(max(n_edges for n_edges, _ in counts), max(n_pairs for _, n_pairs in counts), bundles)


def _require_splittable(design: Design, request: Request) -> None:
    obstacles = [request.needs_factor] * bool(request.needs_factor)
    obstacles += [f"errors= of {response.name!r}" for response in design.responses if response.errors]
    obstacles += [
        f"The pedigree of {group.name!r}" for group in design.groups if not group.prior.can_be_split
    ]
    obstacles += [f"The effect_distribution of {group.name!r}" for group in design.distributed_groups]
    if obstacles:
        raise InputError(
            f"{obstacles[0]} cannot be split among devices. Fit on one device, or do without it."
        )


def _private_group(design: Design) -> int | None:
    def has_one_level_a_row(group: Group) -> bool:
        parts = (response.predictors.memberships.get(group.name) for response in design.responses)
        return all(part.levels.shape[1] == 1 for part in parts if part)

    sizes = {
        index: len(group.levels) * len(group.dimensions)
        for index, group in enumerate(design.groups)
        if group.prior is INDEPENDENT and has_one_level_a_row(group)
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def _shares(
    design: Design, group: Group | None, count: int
) -> tuple[list[np.ndarray], list[list[np.ndarray]]]:
    """Each device's levels of the group and rows of each response, so that they have about as many rows."""
    parts = [group and response.predictors.memberships.get(group.name) for response in design.responses]
    codes = [
        part.levels[:, 0] if part else np.full(len(response.y), ABSENT)
        for part, response in zip(parts, design.responses, strict=True)
    ]
    sizes = np.bincount(np.concatenate(codes) + 1, minlength=2)[1:]
    device_of = (np.cumsum(sizes) - sizes / 2) * count // (sizes.sum() + 0.5)
    by_row = [np.where(code == ABSENT, np.arange(len(code)) % count, device_of[code]) for code in codes]
    levels = [np.flatnonzero((device_of == device) & (sizes > 0)) for device in range(count)]
    return levels, [[np.flatnonzero(devices == device) for devices in by_row] for device in range(count)]


def _private_levels(group: Group, levels: list[np.ndarray]) -> list[np.ndarray]:
    twice = np.flatnonzero(np.bincount(np.concatenate(levels)) > 1)
    if len(twice):
        raise InputError(
            f"{len(twice):,} levels of {group.name!r}, such as {show(group.levels[twice[0]])}, have rows in "
            f"more than one process. Split the table by {group.name!r}: for whole numbers, give each "
            "process the rows whose level % jax.process_count() is its jax.process_index()."
        )
    return levels


def _padded(response: ResponseArrays, pilot: ResponseArrays, rows: np.ndarray, size: int) -> ResponseArrays:
    """These rows, and then copies of a valid one that have no weight and no effects."""
    taken = (response if len(response.y) else pilot).take(np.pad(rows, (0, size - len(rows))))
    is_real = np.arange(size) < len(rows)
    for part in taken.predictors.memberships.values():
        part.levels[len(rows) :], part.values[len(rows) :] = ABSENT, 0.0
    return replace(taken, weights=taken.weights * is_real)


def _with_levels(shard: Design, group: Group | None, levels: np.ndarray, size: int) -> Design:
    """With the private group's levels numbered within the device."""
    if group is None:
        return shard
    places = np.full(len(group.levels) + 1, ABSENT, dtype=np.int32)
    places[levels] = np.arange(len(levels))
    for memberships in (response.predictors.memberships for response in shard.responses):
        if part := memberships.get(group.name):
            memberships[group.name] = Membership(places[part.levels], part.values, part.targets)
    local = replace(group, levels=pd.RangeIndex(size))
    return replace(shard, groups=tuple(local if other is group else other for other in shard.groups))
