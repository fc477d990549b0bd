"""fully_exponential: the variance correction exactly while that is cheap, and by seeded draws beyond."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import jax
import numpy as np

from jaxglmm.optimise.jacobian import relative_change
from jaxglmm.marginal.methods.expansions import Expanded
from jaxglmm.estimation.newton import scaled_spectrum
from jaxglmm.marginal.packing import row_places
from jaxglmm.marginal.problem import Method, Point, Problem
from jaxglmm.linalg.tools import bucket
from jaxglmm.posterior.conditional import Conditional, score
from jaxglmm.posterior.expansion import CORRECTED_MEAN, Expansion, Laplace, Moments, expand, expectation
from jaxglmm.posterior.variance_correction import (
    Tiles,
    correct_by_draws,
    correct_diagonal_term,
    correct_exactly,
)

_CHEAP = 2e8  # operations that take a few hundredths of a second
_CHEAP_RATIO = 50  # or this many times those of an uncorrected E step
_TILE = 32  # classes; wider tiles fall out of cache
_BATCH = 4  # draws
_PILOT_BATCHES, _FEWEST_PILOT_BATCHES = 8, 3
_MOST_BATCHES = 4096
_NEAR = 0.15  # relative change in theta within which the scatter stays much the same
_DRAW_ERROR = 0.004  # Monte Carlo s.d. in standard errors: a fifth of the 2% that draws may move an estimate


def fully_exponential(problem: Problem, variance_correction: str, seed: int) -> Method:
    affordable = np.inf if variance_correction == "exact" else _affordable_classes(problem)
    tiles = None if variance_correction == "draws" else _merge_rows(problem, affordable)
    if tiles is None:
        return Drawn("fully_exponential", CORRECTED_MEAN, seed, problem.pattern.n_effects, batches=1)
    return Tiled("fully_exponential", CORRECTED_MEAN, jax.device_put(tiles))


class _FullyExponential(Expanded):
    @property
    def without_costly_terms(self) -> Method:
        return Expanded("corrected_mean", self.terms)


@dataclass(frozen=True)
class Tiled(_FullyExponential):
    tiles: Tiles

    def correct_variance(
        self, problem: Problem, conditional: Conditional, laplace: Laplace, expansion: Expansion
    ) -> Moments:
        return correct_exactly(problem.pattern, conditional.loadings, laplace, expansion, self.tiles)

    @property
    def details(self) -> dict[str, str | int]:
        return {"variance_correction": "exact"}


@dataclass(frozen=True)
class Drawn(_FullyExponential):
    """The same draws serve a whole fit, so its score is a smooth function of theta."""

    seed: int
    n_effects: int
    batches: int
    is_settled: bool = True
    piloted_at: np.ndarray | None = None  # the theta at which the draws' scatter was measured

    def correct_variance(
        self, problem: Problem, conditional: Conditional, laplace: Laplace, expansion: Expansion
    ) -> Moments:
        pattern, loadings = problem.pattern, conditional.loadings
        moments = correct_diagonal_term(pattern, loadings, laplace, expansion)
        for signs in self._signs:
            moments = correct_by_draws(
                pattern, loadings, laplace, expansion.d3, moments, signs, _BATCH * self.batches
            )
        return moments

    def refined(self, problem: Problem, point: Point, information: np.ndarray) -> Method | None:
        """Ask for as many batches as make their scatter negligible."""
        if self.piloted_at is not None and relative_change(problem, point.theta, self.piloted_at) < _NEAR:
            return None
        needed = self._batches_needed(problem, point, information)
        if needed <= 1.2 * self.batches:
            return replace(self, piloted_at=point.theta) if self.piloted_at is None else None
        if not self.is_settled:
            return None
        batches = min(int(np.ceil(needed)), _MOST_BATCHES)
        return replace(self, batches=batches, is_settled=needed <= batches, piloted_at=point.theta)

    def _batches_needed(self, problem: Problem, point: Point, information: np.ndarray) -> float:
        """From the scatter of single batches' scores."""
        conditional, laplace = point.conditional, point.posterior.laplace
        expansion, scores = expand(conditional, problem.pattern, laplace, self.terms), []
        values, directions = scaled_spectrum(information, problem.coordinates.units)
        axes = directions / np.sqrt(np.maximum(np.abs(values), 1e-6))
        for signs in replace(self, batches=_PILOT_BATCHES)._signs:
            moments = correct_by_draws(
                problem.pattern, conditional.loadings, laplace, expansion.d3, expansion.moments, signs, _BATCH
            )
            expected = expectation(conditional, laplace, expansion._replace(moments=moments), self.terms)
            by_parameter = jax.device_get(score(problem.data, point.parameters, expected))
            scores.append(problem.chain(by_parameter, point.matrices)[0] @ axes)
            # The worst direction bounds the error of every function of the parameters.
            scatter = np.linalg.norm(scores - np.mean(scores, 0), ord=2) / np.sqrt(max(len(scores) - 1, 1))
            if len(scores) >= _FEWEST_PILOT_BATCHES and scatter < 0.1 * _DRAW_ERROR:
                break
        return float(scatter / _DRAW_ERROR) ** 2

    @property
    def details(self) -> dict[str, str | int]:
        return {"variance_correction": "draws", "draws": _BATCH * self.batches}

    @cached_property
    def _signs(self) -> list[jax.Array]:
        shape = (self.batches, self.n_effects, 2 * _BATCH)
        return jax.device_put(
            list(2 * np.random.default_rng(self.seed).integers(0, 2, shape, dtype=np.int8) - 1)
        )


def _affordable_classes(problem: Problem) -> float:
    pattern = problem.pattern
    slots, rows = pattern.effects.shape
    plain_step = pattern.n_dense**3 / 8 + 10 * rows * slots**2
    # With c classes the exact sum takes c (each + crossed c) operations.
    each, crossed = pattern.n_dense**2 / 2 + 5 * (pattern.n_entries - pattern.n_dense**2), 3 * slots
    return (np.sqrt(each**2 + 4 * crossed * max(_CHEAP, _CHEAP_RATIO * plain_step)) - each) / (2 * crossed)


def _merge_rows(problem: Problem, most_classes: float) -> Tiles | None:
    """Class the non-normal rows by their row of Z. None if there are too many classes."""
    curved = []
    for response in problem.design.responses:
        curved.append(
            np.arange(row_places(response)[1]) < (0 if response.family.gaussian else len(response.y))
        )
    rows = np.flatnonzero(np.concatenate(curved))
    effects = np.asarray(problem.pattern.effects)
    if len(rows) > 4 * most_classes:
        sample = rows[:: max(len(rows) // int(4 * most_classes + 1), 1)]  # a lower bound, without a long sort
        if len(_classes(effects[:, sample])[0]) > most_classes:
            return None
    values = [np.asarray(Z).reshape(-1, Z.shape[-1])[:, rows] for Z in problem.data.Z]
    first, class_of_row = _classes(np.vstack([effects[:, rows], *values]))
    if len(first) > most_classes:
        return None
    # Room for every row, or for a quarter as many and so on: other data of this shape then compile nothing.
    room = bucket(len(rows), 512)
    while room >= 4 * len(first):
        room //= 4
    size = -(-room // _TILE) * _TILE
    class_of = np.full(effects.shape[1], size, dtype=np.int32)
    class_of[rows] = class_of_row
    representatives = np.pad(rows[first], (0, size - len(first))).reshape(-1, _TILE)
    eliminated = problem.ordering.groups[:-1][
        : len(problem.ordering.edges)
    ]  # one group must be left to solve for
    idle = takewhile(lambda group: np.all(group.levels[:, rows] < 0), eliminated)
    arrays: tuple[Any, Any, Any] = class_of, representatives, np.int32(len(first))
    return Tiles(*arrays, idle_groups=len(list(idle)))


def _classes(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each set of equal columns, and each column's set."""
    order = np.lexsort(columns)
    is_new = np.concatenate([[True], (np.diff(columns[:, order]) != 0).any(0)])
    classes = np.empty_like(order)
    classes[order] = np.cumsum(is_new) - 1
    return order[is_new], classes
