"""c'Vc for rows that were not fitted. Appended with weights of zero, they have it as their leverage."""

from collections.abc import Sequence

import numpy as np

from jaxglmm.linalg.direct.analysis import direct_system
from jaxglmm.linalg.direct.ordering import choose_ordering
from jaxglmm.linalg.iterative.analysis import is_worth_iterating, iterative_system
from jaxglmm.linalg.levels import GroupLevels
from jaxglmm.linalg.system import factorise
from jaxglmm.linalg.tools import bucket
from jaxglmm.tiers import to_device

_FEWEST_PROBES = 32  # two levels that share no fitted row are noisier than two that do


def leverage_of_new_rows(
    groups: Sequence[GroupLevels],
    A: np.ndarray,
    weights: np.ndarray,
    new_rows: Sequence[tuple[np.ndarray, np.ndarray]],
    probes: int,
    seed: int,
) -> np.ndarray:
    """`new_rows` has each group's levels, (members, rows), and values of A, (members, dimensions, rows)."""
    n_fitted, n_new = len(weights), new_rows[0][0].shape[1]
    size, joined, values, end = bucket(n_fitted + n_new), [], [], 0
    for group, (new_levels, new_values) in zip(groups, new_rows, strict=True):
        members, k = max(len(group.levels), len(new_levels)), group.shape[1]
        levels, part = np.full((members, size), -1, dtype=np.int32), np.zeros((members, k, size))
        fitted = A[end : (end := end + len(group.levels) * k)].reshape(-1, k, n_fitted)
        levels[: len(fitted), :n_fitted], part[: len(fitted), :, :n_fitted] = group.levels, fitted
        new = slice(n_fitted, n_fitted + n_new)
        levels[: len(new_levels), new], part[: len(new_levels), :, new] = new_levels, new_values
        joined.append(GroupLevels(levels, group.shape, group.prior, group.count))
        values.append(part.reshape(-1, size))
    ordering = choose_ordering(joined)
    if is_worth_iterating(ordering):
        system, neighbourhood = iterative_system(ordering, seed)
        system = system.with_probes(neighbourhood.probes(max(probes, _FEWEST_PROBES), seed))
    else:
        system = direct_system(ordering)
    whole = np.concatenate([values[index] for index in ordering.order]), np.pad(weights, (0, size - n_fitted))
    return np.asarray(factorise(*to_device((system, *whole)))[1].leverage)[new]
