"""quadrature: a Gauss-Hermite rule at each depth of nesting, refined until the results stop changing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product
from math import prod
from typing import Any

import jax
import numpy as np

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError
from jaxglmm.families.smoothed import LATTICE_POINTS
from jaxglmm.linalg.tools import pytree, static
from jaxglmm.marginal.method import Method, Trial
from jaxglmm.marginal.methods.tree import LARGEST_BLOCK, Depth, depths, grow_tree
from jaxglmm.marginal.model import Evaluation, Marginal, Posterior
from jaxglmm.marginal.problem import Problem, why_no_factor
from jaxglmm.posterior.conditional import Conditional
from jaxglmm.posterior.hermite import Spread, gauss_hermite
from jaxglmm.posterior.quadrature import ProductRule, Tree, integrate
from jaxglmm.tiers import to_device

_SLACK_BEFORE_ROOT = 100.0  # times the tolerances: so coarse a rule still leads near a finer one's root
_SLACK_AT_THE_END = 10.0  # likewise: a finest rule that is this near the one before is worth no warning
# Without nesting: by a block's size, the nodes per dimension. The finest rule only checks the one before.
_ALONE = {
    1: (15, 31, 63, 127, 255),
    2: (9, 15, 25, 41, 67, 101),
    3: (7, 11, 15, 23, 33),
    4: (5, 7, 9, 13, 17),
}
# Nested rules multiply, so they start lower. An outer block has many rows, and is nearly normal.
_NESTED = (3, 5, 7, 11, 17, 27, 43, 67, 101)
_MOST_EVALUATIONS = 1e9  # rows x nodes in one E step of a nested model: about a minute
_AT_ONCE = 1 << 20  # rows x nodes


@pytree
class Quadrature(Method):
    tree: Tree
    nodes: tuple[int, ...] = static()  # for one dimension at each depth
    spread: Spread = static(default="plain")
    is_settled: bool = static(default=True)
    is_checked: bool = static(default=False)  # the root moves too little to need a second check

    name = loglik_method = "quadrature"
    score_is_gradient = False  # the score and the log-likelihood each carry their own quadrature error
    is_exact = is_refinable = smooths_kinks = needs_factor = True

    @staticmethod
    def of(problem: Problem) -> "Quadrature":
        found = depths(problem)
        if reason := _obstacle(problem, found):
            raise InputError(
                "method='quadrature' needs one grouping factor, or nested ones, with at most "
                f"{LARGEST_BLOCK} effects a level, but {reason}. Use method='monte_carlo', which is exact "
                "for any design, or the quicker method='ep'."
            )
        nodes = _first_nodes(problem, [depth.size for depth in found])
        return Quadrature(to_device(grow_tree(problem, found)), nodes, problem.spread)

    def expect(
        self, marginal: Marginal, conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        laplace = marginal.laplace(conditional, near, accuracy)
        loglik, expectation, mean, blocks = integrate(
            conditional.sharpened(), marginal.system.operator, self.tree, laplace, self._grids
        )
        return Posterior(
            expectation, mean, blocks, ((1.0, loglik),), laplace.mode.converged, laplace, accuracy
        )

    def refined(self, trial: Trial) -> Method | None:
        """At each depth, from the innermost out, take more nodes until the next rule changes nothing.

        Before convergence the rule only guides the steps, so just the innermost is checked, and roughly.
        """
        if self.is_checked and trial.is_root:
            return None
        slack = 1.0 if trial.is_root else _SLACK_BEFORE_ROOT

        def evaluate(method: Quadrature) -> Evaluation:
            accuracy, here = tolerances.INNER_SHARE * tolerances.NEGLIGIBLE, trial.evaluation
            return method.evaluate(trial.marginal, here.parameters, here, accuracy)

        def agree(coarse: Evaluation, fine: Evaluation, slack: float) -> bool:
            moves = trial.in_standard_errors(jax.tree.map(np.subtract, fine.score, coarse.score))
            return bool(
                np.linalg.norm(moves) < slack * tolerances.NEGLIGIBLE
                and abs(fine.loglik - coarse.loglik) < slack * tolerances.SETTLED_LOGLIK
            )

        first = evaluate(self)
        best, coarse, before, is_settled = self, first, None, True
        for depth in range(len(self.nodes))[::-1][: None if trial.is_root else 1]:
            # The last rule is kept back for the root, where it must be there to check the one before.
            while (finer := best._finer(depth)) and (trial.is_root or finer._finer(depth)):
                if agree(coarse, fine := evaluate(finer), slack):
                    break
                best, before, coarse = finer, coarse, fine
            else:
                is_settled = not trial.is_root or bool(before and agree(before, coarse, _SLACK_AT_THE_END))
        if (best.nodes, is_settled, False) == (self.nodes, self.is_settled, self.is_checked):
            return None
        is_near = trial.is_root and agree(first, coarse, _SLACK_BEFORE_ROOT)
        return replace(best, is_settled=is_settled, is_checked=is_near)

    @property
    def details(self) -> dict[str, str | int]:
        return {"nodes": self.nodes[0] if len(self.nodes) == 1 else " x ".join(map(str, self.nodes))}

    def with_details(self, details: Mapping[str, Any]) -> Method:
        nodes = tuple(map(int, str(details["nodes"]).split(" x ")))
        return replace(self, nodes=nodes if len(nodes) == len(self.nodes) else nodes[:1] * len(self.nodes))

    @property
    def _grids(self) -> list[ProductRule]:
        """Each depth's rule, in chunks that together fit the cache. Inner rules get the longest chunks."""
        grids, room = [], _AT_ONCE // sum(self.tree.n_rows)
        for count, size in zip(reversed(self.nodes), reversed(self.tree.sizes), strict=True):
            grids.append(_product_grid(count, size, int(np.clip(room, 1, count**size)), self.spread))
            room //= grids[-1].nodes.shape[1]
        return grids[::-1]

    def _finer(self, depth: int) -> "Quadrature | None":
        sizes, nodes = self.tree.sizes, list(self.nodes)
        ladder = _ALONE[sizes[0]] if len(sizes) == 1 else _NESTED
        nodes[depth] = next((count for count in ladder if count > nodes[depth]), 0)
        is_affordable = len(sizes) == 1 or sum(self.tree.n_rows) * _count(nodes, sizes) <= _MOST_EVALUATIONS
        return replace(self, nodes=tuple(nodes)) if nodes[depth] and is_affordable else None


def why_not_quadrature(problem: Problem) -> str | None:
    return why_no_factor(problem) or _obstacle(problem, depths(problem))


def evaluations(problem: Problem) -> float:
    """Rows x nodes in its first E step; infinite if it does not apply."""
    if why_no_factor(problem):
        return np.inf
    if _obstacle(problem, found := depths(problem)):
        return np.inf
    sizes = [depth.size for depth in found]
    # A spline takes several values, and its rule is nearly always refined.
    per_node = LATTICE_POINTS * 4 ** sizes[-1] if problem.is_smoothed else 1
    return _first_evaluations(problem, sizes) * per_node


def _first_evaluations(problem: Problem, sizes: list[int]) -> int:
    return problem.n_rows * _count(_first_nodes(problem, sizes), sizes)


def _obstacle(problem: Problem, found: list[Depth]) -> str | None:
    for group in problem.design.groups:
        if group.prior.links_levels:
            return f"the known covariance among the levels of {group.name!r} links them"
    sizes = [depth.size for depth in found]
    if sizes[-1] > LARGEST_BLOCK:
        linked = sorted(problem.order[g] for g in found[-1].groups)
        names = " and ".join(repr(problem.design.groups[g].name) for g in linked)
        return f"rows link {sizes[-1]} effects of {names} into one block"
    if len(sizes) > 1 and _first_evaluations(problem, sizes) > _MOST_EVALUATIONS / 10:
        return f"{sum(sizes)} nested effects in each of {problem.n_rows:,} rows would take too many nodes"
    return None


def _first_nodes(problem: Problem, sizes: list[int]) -> tuple[int, ...]:
    if len(sizes) == 1:
        return (_ALONE[sizes[0]][("plain", "wide", "narrow").index(problem.spread)],)
    if problem.is_smoothed:  # nodes must be about as close as the spline's knots
        return (*[7] * (len(sizes) - 1), {1: 43, 2: 27}.get(sizes[-1], 11))
    if problem.spread == "wide":
        return tuple(27 if size == 1 else 7 for size in sizes)
    if sizes == [1, 1]:  # cheap enough to start where most such models end
        return (7, 17)
    return (*[5] * (len(sizes) - 1), {1: 11, 2: 7}.get(sizes[-1], 5))


def _count(nodes: Any, sizes: Any) -> int:
    return prod(count**size for count, size in zip(nodes, sizes, strict=True))


@lru_cache(maxsize=64)
def _product_grid(count: int, dimensions: int, longest: int, spread: Spread) -> ProductRule:
    nodes, log_weights = gauss_hermite(count, spread)
    index = np.array(list(product(range(count), repeat=dimensions)))
    chunks = -(-len(index) // longest)
    padding = -len(index) % chunks
    points: Any = np.pad(nodes[index], ((0, padding), (0, 0))).reshape(chunks, -1, dimensions)
    weights: Any = np.pad(log_weights[index].sum(1), (0, padding), constant_values=-np.inf)
    return ProductRule(points, weights.reshape(chunks, -1))
