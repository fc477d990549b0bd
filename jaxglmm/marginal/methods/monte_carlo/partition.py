"""The blocks of effects that no row and no level covariance links."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxglmm.linalg.levels import first_effects, slots
from jaxglmm.linalg.tools import bucket
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.hamiltonian import Partition
from jaxglmm.tiers import to_device


def find_partition(problem: Problem) -> Partition:
    """Rows without effects, and effects without rows, share the first block."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    groups, n_effects = problem.ordering.groups, problem.marginal.system.operator.n_effects
    effects, is_present = slots(groups)
    n_rows = effects.shape[1]
    # The graph's nodes are the effects and then the rows.
    starts, ends = [effects[is_present]], [n_effects + np.nonzero(is_present)[1]]
    for group, first in zip(groups, first_effects(groups), strict=True):
        if group.prior.links_levels:
            starts.append(first + np.arange(np.prod(group.shape)))
            ends.append(np.full_like(starts[-1], first))
    links = np.concatenate(starts), np.concatenate(ends)
    graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(n_effects + n_rows,) * 2)
    component = connected_components(graph, directed=False)[1]
    is_shared = np.bincount(component) > 1
    block: Any = (np.cumsum(is_shared) * is_shared)[component].astype(np.int32)
    return to_device(Partition(bucket(int(block.max()) + 1, 8), block[n_effects:], block[:n_effects]))
