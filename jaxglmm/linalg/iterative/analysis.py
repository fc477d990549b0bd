"""From an ordering to the arrays of the iterative solver. NumPy, once for a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.direct.analysis import direct_parts
from jaxglmm.linalg.direct.ordering import SMALL_REMAINDER, Ordering
from jaxglmm.linalg.iterative.bundles import BundledCoupling
from jaxglmm.linalg.iterative.probes import FEWEST_PROBES, Neighbourhood
from jaxglmm.linalg.iterative.schur import Remainder
from jaxglmm.linalg.iterative.solver import IterativeSolver
from jaxglmm.linalg.levels import GroupLevels, count_effects, count_slots, first_effects
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.prior import Prior
from jaxglmm.linalg.system import System

_MOST_EXACT = 100  # effects of small groups; each costs as much as a probe


def iterative_system(ordering: Ordering, seed: int) -> tuple[System, Neighbourhood]:
    """The system with the fewest probes, and the source of more. The ordering must leave a remainder."""
    (whole, whole_prior, incomplete), groups = direct_parts(ordering.incomplete), ordering.remainder
    size = count_effects(groups)
    effects = whole.effects[-count_slots(groups) :] - (whole.n_effects - size)
    operator = Operator(tuple(group.shape for group in groups), effects)
    prior = Prior(whole_prior.precision_factors[-len(groups) :])
    couplings = zip(ordering.links, incomplete.layout.couplings, strict=False)
    bundled = tuple(
        BundledCoupling.of(edges, len(coupling.level), ordering.room.bundles) for edges, coupling in couplings
    )
    remainder = Remainder(incomplete, bundled, operator, prior, len(groups) > 1 or len(groups[0].levels) > 1)

    used, is_small = [group.used_levels() for group in groups], small_groups(groups)
    neighbourhood = Neighbourhood(_linked_order(groups, used, is_small), size)
    aggregates, probes = _aggregates(groups, used, is_small), neighbourhood.probes(FEWEST_PROBES, seed)
    solver = IterativeSolver(remainder, aggregates, probes, np.float64(tolerances.EXACT))
    return System(whole, whole_prior, solver), neighbourhood


def is_worth_iterating(ordering: Ordering) -> bool:
    """A small remainder is factored exactly in the time of a few probes."""
    return count_effects(ordering.remainder) > SMALL_REMAINDER


def count_exact(groups: Sequence[GroupLevels]) -> int:
    pairs = zip(groups, small_groups(groups), strict=True)
    return sum(group.shape[1] * (group.n_levels if is_small else 1) for group, is_small in pairs)


def small_groups(groups: Sequence[GroupLevels]) -> list[bool]:
    """Which groups are solved for exactly. With few levels, a probe's noise would swamp the information."""
    sizes = np.array([group.n_levels * group.shape[1] for group in groups])
    order, is_small = np.argsort(sizes, kind="stable"), np.zeros(len(groups), dtype=bool)
    is_small[order] = np.cumsum(sizes[order]) <= _MOST_EXACT
    return is_small.tolist()


def _aggregates(groups: Sequence[GroupLevels], used: list[np.ndarray], is_small: list[bool]) -> Any:
    sets = [
        effects
        for group, first, levels, small in zip(groups, first_effects(groups), used, is_small, strict=True)
        for together in (levels[:, None] if small else [levels])
        for effects in first + together * group.shape[1] + np.arange(group.shape[1])[:, None]
    ]
    aggregates = np.zeros((count_effects(groups), len(sets)), dtype=np.int8)
    for column, effects in zip(aggregates.T, sets, strict=True):
        column[effects] = 1
    return aggregates


def _linked_order(groups: Sequence[GroupLevels], used: list[np.ndarray], is_small: list[bool]) -> np.ndarray:
    """The large groups' effects, by the level of the coarsest remaining group that their rows have.

    So what is nested lies together. Relatives go by their parents instead.
    """
    coarsest = groups[int(np.argmin([len(levels) for levels in used]))].levels.max(0)
    effects, keys = [np.zeros(0, dtype=int)], [np.zeros(0)]
    for group, first, levels, small in zip(groups, first_effects(groups), used, is_small, strict=True):
        if small:
            continue
        key = np.zeros(group.shape[0] + 1)
        if (order := group.prior.neighbours_together()) is not None:
            key[order] = -1 - np.arange(len(order))
        elif len(groups) > 1:
            key[group.levels] = coarsest
        effects.append((first + levels[:, None] * group.shape[1] + np.arange(group.shape[1])).ravel())
        keys.append(np.repeat(key[levels], group.shape[1]))
    return np.concatenate(effects)[np.argsort(np.concatenate(keys), kind="stable")]
