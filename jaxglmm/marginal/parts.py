"""How code between kernels reads arrays of rows and effects, whether one device holds them or several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from jax.sharding import Mesh

from jaxglmm.design.arrays import Design
from jaxglmm.runtime.devices import spans_processes
from jaxglmm.runtime.processes import gather
from jaxglmm.tiers import split, to_host

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Parts:
    """Lists have an item for each of this process's devices. Every process must make the same calls."""

    design: Design | None = None  # this process's rows, if they are split
    mesh: Mesh | None = None
    rows: Sequence[Sequence[np.ndarray]] = ()  # of each response
    # For every device of every process, its levels of the kernels' first group, if that is split too.
    private_levels: Sequence[np.ndarray] = ()

    def apart(self, tree: Any) -> list[Any]:
        """Each local device's part of the tree, as NumPy arrays."""
        return [to_host(tree)] if self.mesh is None else split.apart(tree, len(self.rows))

    def join(self, trees: Sequence[T]) -> T:
        return trees[0] if self.mesh is None else split.join(trees, self.mesh)

    def everywhere(self, values: Sequence[T]) -> list[T]:
        """The values of every process's devices, from those of this one's."""
        if not spans_processes(self.mesh):
            return list(values)
        return [value for of_process in gather(values) for value in of_process]

    def is_private(self, place: int) -> bool:
        """Whether each device has its own levels of this group of the kernels."""
        return place == 0 and len(self.private_levels) > 0

    def by_level(self, found: Sequence[Sequence[np.ndarray]], are_sums: bool = False) -> list[np.ndarray]:
        """Each group's array over all its levels. If they `are_sums` over rows, the devices' are added."""
        n_private = int(self.is_private(0))
        everyone = self.everywhere(found if are_sums else [arrays[:n_private] for arrays in found])
        groups: list[Any] = list(map(sum, zip(*everyone, strict=True)) if are_sums else found[0])
        if n_private:
            groups[0] = np.zeros((sum(map(len, self.private_levels)), *groups[0].shape[1:]))
            for levels, arrays in zip(self.private_levels, everyone, strict=True):
                groups[0][levels] = arrays[0][: len(levels)]
        return groups
