"""quadrature: the independent blocks of effects, and a grid that is refined until the answer holds still."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxglmm import tolerances
from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.tools import bucket, pytree, static
from jaxglmm.marginal.method import Method, Trial
from jaxglmm.marginal.model import Evaluation, Marginal, Posterior
from jaxglmm.marginal.packing import row_places
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.hermite import gauss_hermite
from jaxglmm.posterior.quadrature import Blocks, Grid, integrate
from jaxglmm.tiers import to_device

# For each size of block, the nodes of one dimension, from coarse to fine. The last only checks.
_NODES = {
    1: (15, 31, 63, 127, 255),
    2: (9, 15, 25, 41, 67, 101),
    3: (7, 11, 15, 23, 33),
    4: (5, 7, 9, 13, 17),
}
_CHUNK = 16


@pytree
class Quadrature(Method):
    blocks: Blocks
    rung: int = static(default=0)
    is_settled: bool = static(default=True)

    name = loglik_method = "quadrature"
    score_is_gradient = False  # the score and the log-likelihood each carry their own quadrature error
    is_exact = is_refinable = True

    def expect(
        self, marginal: Marginal, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        laplace = marginal.laplace(conditional, near, accuracy)
        grid = product_grid(self._ladder[self.rung], self.blocks.empty.shape[1])
        loglik, expectation, mean, blocks = integrate(
            conditional, marginal.system, self.blocks, laplace.mode, grid
        )
        return Posterior(
            expectation, mean, blocks, ((1.0, loglik),), laplace.mode.converged, laplace, accuracy
        )

    def refined(self, trial: Trial) -> Method | None:
        """Climb the ladder until the next rung changes nothing."""

        def on_rung(rung: int) -> Evaluation:
            accuracy, here = tolerances.SCORE_SHARE * tolerances.SETTLED_ESTIMATES, trial.evaluation
            return replace(self, rung=rung).evaluate(trial.marginal, here.parameters, here, accuracy)

        coarse = on_rung(self.rung)
        for rung in range(self.rung, len(self._ladder) - 1):
            fine = on_rung(rung + 1)
            moved = np.linalg.norm(
                trial.in_standard_errors(jax.tree.map(np.subtract, fine.score, coarse.score))
            )
            if (
                moved < tolerances.SETTLED_ESTIMATES
                and abs(fine.loglik - coarse.loglik) < tolerances.SETTLED_LOGLIK
            ):
                return None if rung == self.rung else replace(self, rung=rung)
            coarse = fine
        return replace(self, rung=len(self._ladder) - 1, is_settled=False) if self.is_settled else None

    @property
    def details(self) -> dict[str, str | int]:
        return {"nodes": self._ladder[self.rung]}

    def with_details(self, details: Mapping[str, Any]) -> Method:
        return replace(self, rung=self._ladder.index(details["nodes"]))

    @property
    def _ladder(self) -> tuple[int, ...]:
        return _NODES[self.blocks.empty.shape[1]]


def why_not_quadrature(problem: Problem) -> str | None:
    for group in problem.design.groups:
        if group.level_covariance is not None:
            return f"the known covariance among the levels of {group.name!r} links them"
    block_of_level, dimensions = _components(problem)
    sizes = np.bincount(block_of_level, dimensions)
    if sizes.max() <= max(_NODES):
        return None
    counts = [group.shape[0] for group in problem.ordering.groups]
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
    starts = np.cumsum([0, *(group.shape[0] for group in problem.ordering.groups)])
    level_of_row = np.max(
        [
            np.where(group.levels < 0, 0, group.levels + start).max(0)
            for group, start in zip(problem.ordering.groups, starts, strict=False)
        ],
        axis=0,
    )
    empty = np.zeros((bucket(int(block_of_level.max()) + 1, 64), places.max() + 1))
    arrays: tuple[Any, Any, Any, Any] = block_of_level[level_of_row], block_of_effect, places, empty
    n_rows = tuple(_rows_to_visit(response, empty.shape[1]) for response in problem.design.responses)
    return to_device(Blocks(*arrays, n_rows))


def _rows_to_visit(response: ResponseArrays, dimensions: int) -> int:
    """With thousands of nodes, a small model's padding costs more than compiling without it."""
    padded = row_places(response)[1]
    if response.errors or dimensions < 3:
        return padded
    return min(padded, max(1 << (len(response.y) - 1).bit_length(), 64))


def _components(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """For the levels of all groups in turn: the block of each, and its number of effects."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    incidence = sparse.hstack([group.incidence() for group in problem.ordering.groups], format="csr")
    counts, dimensions = zip(*(group.shape for group in problem.ordering.groups), strict=True)
    return connected_components(incidence.T @ incidence, directed=False)[1], np.repeat(dimensions, counts)


@cache
def product_grid(count: int, dimensions: int) -> Grid:
    nodes, log_weights = gauss_hermite(count)
    index = np.array(list(product(range(count), repeat=dimensions)))
    padding = -len(index) % _CHUNK
    points = np.pad(nodes[index], ((0, padding), (0, 0))).reshape(-1, _CHUNK, dimensions)
    weights = np.pad(log_weights[index].sum(1), (0, padding), constant_values=-np.inf).reshape(-1, _CHUNK)
    return Grid(points, weights)  # type: ignore[arg-type]
