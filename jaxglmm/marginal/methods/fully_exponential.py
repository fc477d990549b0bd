"""fully_exponential: the variance correction exactly while that is cheap, and by seeded draws beyond."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxglmm.linalg.system import System
from jaxglmm.linalg.tools import pytree, static
from jaxglmm.linalg.tracing import fold
from jaxglmm.marginal.method import ERROR_PER_KEPT_TERM, Method, Trial
from jaxglmm.marginal.methods.expansions import CorrectedMean, Expanded
from jaxglmm.marginal.methods.tiles import affordable_classes, merge_rows
from jaxglmm.marginal.model import Marginal
from jaxglmm.marginal.problem import Problem
from jaxglmm.posterior.conditional import Conditional, score
from jaxglmm.posterior.expansion import CORRECTED_MEAN, Expansion, Moments, expand, expectation
from jaxglmm.posterior.mode import Laplace
from jaxglmm.posterior.variance_correction import (
    DIAGONAL_NUDGE,
    Tiles,
    correct_by_draws,
    correct_diagonal_term,
    correct_exactly,
)
from jaxglmm.tiers import to_device, to_host

_DRAW_ERROR = 0.004  # s.e.: a fifth of the 2% that the draws may move an estimate
_STALE_PILOT = 0.15  # the relative change in theta after which the draws' scatter is measured again
_BATCH = 4  # draws
_PILOT_BATCHES, _FEWEST_PILOT_BATCHES = 8, 3
_MOST_BATCHES = 4096
_MOST_TILE_ENTRIES = 5e7  # classes x non-zeros of Z. Reverse mode keeps several arrays of that size.
_INFLUENCE_BATCH, _INFLUENCE_DRAWS = 8, (64, 512)  # a single row's score needs more draws than the total


class FullyExponential(Expanded):
    name = "fully_exponential"
    terms = CORRECTED_MEAN
    error_per_term = ERROR_PER_KEPT_TERM

    @staticmethod
    def of(problem: Problem, variance_correction: str, seed: int) -> "FullyExponential":
        affordable = np.inf if variance_correction == "exact" else affordable_classes(problem)
        must_draw = variance_correction == "draws" or problem.parts.mesh
        tiles = None if must_draw else merge_rows(problem, affordable)
        if tiles is None:
            return Drawn.seeded(seed, problem.marginal.system.operator.n_effects, 1)
        return Tiled(to_device(tiles), seed)

    @property
    def without_costly_terms(self) -> Method:
        return CorrectedMean()


@pytree
class Tiled(FullyExponential):
    tiles: Tiles
    seed: int = static()

    needs_factor = True

    def correct_variance(
        self, system: System, conditional: Conditional, laplace: Laplace, expansion: Expansion
    ) -> Moments:
        return correct_exactly(system, conditional.A, laplace, expansion, self.tiles)

    @property
    def details(self) -> dict[str, str | int]:
        return {"variance_correction": "exact"}

    def for_influence(self, marginal: Marginal) -> Method:
        operator = marginal.system.operator
        if self.tiles.representatives.size * operator.effects.size <= _MOST_TILE_ENTRIES:
            return self
        return Drawn.seeded(self.seed, operator.n_effects, 1).for_influence(marginal)


@pytree
class Drawn(FullyExponential):
    """The same draws serve a whole fit, so its score is a smooth function of theta."""

    signs: np.ndarray  # (batches, effects, two columns for each draw)
    seed: int = static()
    is_settled: bool = static(default=True)
    piloted_at: np.ndarray | None = None  # the theta at which the draws' scatter was measured

    is_refinable = True
    solve_share = DIAGONAL_NUDGE

    @staticmethod
    def seeded(seed: int, n_effects: int, batches: int, batch: int = _BATCH) -> "Drawn":
        bits = np.random.default_rng(seed).integers(0, 2, (batches, n_effects, 2 * batch), dtype=np.int8)
        return Drawn(2 * bits - 1, seed)

    @property
    def draws(self) -> int:
        return len(self.signs) * self.signs.shape[2] // 2

    def correct_variance(
        self, system: System, conditional: Conditional, laplace: Laplace, expansion: Expansion
    ) -> Moments:
        rough = system.loosened(1 / self.solve_share)  # only the diagonal term takes a difference

        def add(moments: Moments, signs: Any) -> Moments:
            return correct_by_draws(rough, conditional.A, laplace, expansion.d3, moments, signs, self.draws)

        return fold(add, correct_diagonal_term(system, conditional.A, laplace, expansion), self.signs)

    def refined(self, trial: Trial) -> Method | None:
        """This method with enough batches of draws to make its Monte Carlo error negligible."""
        moved = np.inf if self.piloted_at is None else np.abs(trial.theta - self.piloted_at) / trial.sizes
        if np.max(moved) < _STALE_PILOT:
            return None
        needed = self._batches_needed(trial)
        if needed <= 1.2 * len(self.signs):  # a few more are not worth another round of iterations
            return replace(self, piloted_at=trial.theta) if self.piloted_at is None else None
        if not self.is_settled:
            return None
        batches = min(int(np.ceil(needed)), _MOST_BATCHES)
        return replace(self._with_batches(batches), is_settled=needed <= batches, piloted_at=trial.theta)

    @property
    def details(self) -> dict[str, str | int]:
        return {"variance_correction": "draws", "draws": self.draws}

    def with_details(self, details: Mapping[str, Any]) -> Method:
        return self._with_batches(details.get("draws", self.draws) // _BATCH)

    def for_influence(self, marginal: Marginal) -> Method:
        batches = int(np.clip(self.draws, *_INFLUENCE_DRAWS)) // _INFLUENCE_BATCH
        return self._with_batches(batches, _INFLUENCE_BATCH)

    def _with_batches(self, batches: int, batch: int = _BATCH) -> "Drawn":
        return Drawn.seeded(self.seed, self.signs.shape[1], batches, batch)

    def _batches_needed(self, trial: Trial) -> float:
        """Estimated from the standard deviation of the score among pilot batches."""
        marginal, (parameters, conditional, posterior, *_) = trial.marginal, trial.evaluation
        system, laplace = marginal.system.at_accuracy(1.0), posterior.laplace
        expansion, moves = expand(conditional, system, laplace, self.terms), []
        for signs in self._with_batches(_PILOT_BATCHES).signs:
            moments = correct_by_draws(
                system, conditional.A, laplace, expansion.d3, expansion.moments, signs, _BATCH
            )
            expected = expectation(conditional, laplace, expansion._replace(moments=moments), self.terms)
            moves.append(trial.in_standard_errors(to_host(score(marginal.data, parameters, expected))))
            # The worst direction bounds the error of every function of the parameters.
            scatter = np.linalg.norm(moves - np.mean(moves, 0), ord=2) / np.sqrt(max(len(moves) - 1, 1))
            if len(moves) >= _FEWEST_PILOT_BATCHES and scatter < 0.1 * _DRAW_ERROR:
                break
        return float(scatter / _DRAW_ERROR) ** 2
