"""quadrature: the independent blocks of effects, and a grid that is refined until the answer holds still."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.marginal.methods.propagation import gauss_hermite
from jaxglmm.estimation.newton import newton_step
from jaxglmm.marginal.packing import row_places
from jaxglmm.marginal.problem import Method, Point, Posterior, Problem
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.tools import bucket
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.quadrature import Blocks, Grid, integrate

# For each size of block, the nodes of one dimension, from coarse to fine. The last only checks.
_NODES = {
    1: (15, 31, 63, 127, 255),
    2: (9, 15, 25, 41, 67, 101),
    3: (7, 11, 15, 23, 33),
    4: (5, 7, 9, 13, 17),
}
_CHUNK = 16
_SETTLED_ESTIMATES = 1e-3  # standard errors
_SETTLED_LOGLIK = 2e-4


@dataclass(frozen=True)
class Quadrature(Method):
    blocks: Blocks
    rung: int = 0
    name: str = "quadrature"
    is_settled: bool = True

    @property
    def maximises(self) -> bool:
        return False  # the score and the log-likelihood each carry their own quadrature error

    @property
    def _ladder(self) -> tuple[int, ...]:
        return _NODES[self.blocks.empty.shape[1]]

    def expect(
        self, problem: Problem, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        laplace = problem.laplace(conditional, near, accuracy)
        grid = product_grid(self._ladder[self.rung], self.blocks.empty.shape[1])
        loglik, expectation, mean, blocks = integrate(
            conditional, problem.pattern, self.blocks, laplace.mode, grid
        )
        return Posterior(
            expectation, mean, blocks, ((1.0, loglik),), laplace.mode.converged, laplace, accuracy
        )

    def refined(self, problem: Problem, point: Point, information: np.ndarray) -> Method | None:
        current = problem.evaluate(point.theta, self, point, 1e-5)
        for rung in range(self.rung, len(self._ladder) - 1):
            finer = problem.evaluate(point.theta, replace(self, rung=rung + 1), point, 1e-5)
            if current is not None and finer is not None:
                moved = newton_step(information, finer.score - current.score, problem.coordinates.units)[1]
                if moved < _SETTLED_ESTIMATES and abs(finer.loglik - current.loglik) < _SETTLED_LOGLIK:
                    return None if rung == self.rung else replace(self, rung=rung)
            current = finer
        return replace(self, rung=len(self._ladder) - 1, is_settled=False) if self.is_settled else None

    @property
    def details(self) -> dict[str, str | int]:
        return {"nodes": self._ladder[self.rung]}


def why_not_quadrature(problem: Problem) -> str | None:
    for group in problem.design.groups:
        if group.level_covariance is not None:
            return f"the known covariance among the levels of {group.name!r} links them"
    block_of_level, dimensions = _components(problem)
    sizes = np.bincount(block_of_level, dimensions)
    if sizes.max() <= max(_NODES):
        return None
    counts = [levels for levels, _ in problem.pattern.shapes]
    groups = np.unique(np.repeat(problem.order, counts)[block_of_level == sizes.argmax()])
    names = " and ".join(repr(problem.design.groups[index].name) for index in groups)
    return f"rows link {sizes.max():.0f} effects of {names} into one block"


def find_blocks(problem: Problem) -> Blocks:
    if reason := why_not_quadrature(problem):
        raise InputError(
            f"method='quadrature' needs the effects to split into independent blocks of at most "
            f"{max(_NODES)}, as with one grouping factor, but {reason}. Use method='ep', the closest to "
            "exact for such designs."
        )
    block_of_level, dimensions = _components(problem)
    block_of_effect = np.repeat(block_of_level, dimensions)
    order = np.argsort(block_of_effect, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(block_of_effect[order], block_of_effect[order])
    starts = np.cumsum([0, *(levels for levels, _ in problem.pattern.shapes)])
    level_of_row = np.max(
        [
            np.where(own.levels < 0, 0, own.levels + start).max(0)
            for own, start in zip(problem.ordering.groups, starts, strict=False)
        ],
        axis=0,
    )
    empty = np.zeros((bucket(int(block_of_level.max()) + 1, 64), places.max() + 1))
    arrays: tuple[Any, Any, Any, Any] = block_of_level[level_of_row], block_of_effect, places, empty
    n_rows = tuple(_rows_to_visit(response, empty.shape[1]) for response in problem.design.responses)
    return jax.device_put(Blocks(*arrays, n_rows))


def _rows_to_visit(response: ResponseArrays, dimensions: int) -> int:
    """With thousands of nodes, a small model's padding costs more than compiling without it."""
    padded = row_places(response)[1]
    if response.errors or dimensions < 3:
        return padded
    return min(padded, max(1 << (len(response.y) - 1).bit_length(), 64))


def _components(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """For the levels of all groups in turn: the block of each, and its number of effects."""
    incidence = sparse.hstack([group.incidence() for group in problem.ordering.groups], format="csr")
    counts, dimensions = zip(*problem.pattern.shapes, strict=True)
    return connected_components(incidence.T @ incidence, directed=False)[1], np.repeat(dimensions, counts)


@cache
def product_grid(count: int, dimensions: int) -> Grid:
    nodes, log_weights = gauss_hermite(count)
    index = np.array(list(product(range(count), repeat=dimensions)))
    padding = -len(index) % _CHUNK
    points = np.pad(nodes[index], ((0, padding), (0, 0))).reshape(-1, _CHUNK, dimensions)
    weights = np.pad(log_weights[index].sum(1), (0, padding), constant_values=-np.inf).reshape(-1, _CHUNK)
    return Grid(points, weights)  # type: ignore[arg-type]
