"""The exact log-likelihood minus the base method's, as a quadratic about the anchor, with its errors."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglmm.linalg.curvature import Curvature
from jaxglmm.marginal.method import Trial
from jaxglmm.marginal.methods.monte_carlo.chart import Chart
from jaxglmm.marginal.methods.monte_carlo.tally import Tally
from jaxglmm.marginal.model import Evaluation, Posterior
from jaxglmm.posterior.conditional import Parameters

_RADIUS = 8.0  # s.e.: the correction is linear well within it, and bounded beyond


class ChainErrors(NamedTuple):
    """Monte Carlo standard deviations."""

    estimates: float  # in standard errors, of the worst function of the parameters
    standard_errors: float  # relative, of the worst coordinate's
    rise: float  # of the log-likelihood since the anchor


@dataclass(frozen=True)
class Correction:
    chart: Chart
    level: float  # at the anchor; zero until annealing has measured it
    gradients: np.ndarray  # at the anchor, from each chain
    hessian: np.ndarray
    hessian_noise: np.ndarray  # deviations, whose squares sum to its variance
    radii: np.ndarray  # beyond these it is constant, so only the base decides whether a parameter diverges
    information_root: np.ndarray  # turns a move into standard errors
    effect_changes: list[tuple[np.ndarray, np.ndarray]]  # of each group's mean and levels' variances

    @staticmethod
    def of(tally: Tally) -> "Correction":
        """The Hessian is Louis's: the mean of the draws' Hessians, plus the covariance of their scores."""
        stencil = tally.stencil
        terms = tally.batched_hessians(), tally.score_covariances()
        hessian = terms[0].mean(0) + terms[1].mean(0)
        axes = Curvature.of(-hessian, stencil.scales).axes
        errors = np.linalg.norm(axes, axis=1)
        errors[: stencil.chart.n_coefficients] = stencil.scales[: stencil.chart.n_coefficients]
        return Correction(
            stencil.chart,
            0.0,
            tally.scores() - stencil.centre.base_score,
            hessian - stencil.base_hessian,
            np.concatenate([_deviations(term) for term in terms]),
            _RADIUS * errors,
            np.linalg.inv(axes),
            tally.effect_changes(),
        )

    def applied(self, base: Evaluation) -> Evaluation:
        position, slopes = self._levelled(base.parameters)
        gradient, bend = self.gradients.mean(0), self.hessian @ position
        change = self.chart.score(slopes * (gradient + bend), base.parameters)
        return base._replace(
            loglik=base.loglik + self.level + position @ (gradient + bend / 2),
            score=jax.tree.map(np.add, base.score, change),
            posterior=self._with_effects(base.posterior, base.parameters),
        )

    def distance(self, first: Parameters, second: Parameters) -> float:
        """In standard errors."""
        move = self.chart.position(first) - self.chart.position(second)
        return float(np.linalg.norm(self.information_root @ move))

    def errors(self, trial: Trial) -> ChainErrors:
        parameters = trial.evaluation.parameters
        position, slopes = self._levelled(parameters)
        if not len(position):
            return ChainErrors(0.0, 0.0, 0.0)
        # How far each coordinate moves along each of the estimates' independent standard errors.
        moves = np.array([trial.in_standard_errors(self.chart.score(a, parameters)) for a in np.diag(slopes)])
        gradient_noise, bend_noise = _deviations(self.gradients), self.hessian_noise @ position
        lengths = np.linalg.norm(moves, axis=1)
        regressions = moves @ moves[lengths > 0].T / lengths[lengths > 0]
        variance_noise = np.sum(regressions * (self.hessian_noise @ regressions), axis=1)
        return ChainErrors(
            float(np.linalg.norm(np.vstack([gradient_noise, bend_noise]) @ moves, ord=2)),
            float(np.linalg.norm(variance_noise, axis=0).max(initial=0.0) / 2),
            float(np.linalg.norm(np.vstack([gradient_noise, bend_noise / 2]) @ position)),
        )

    def _with_effects(self, base: Posterior, parameters: Parameters) -> Posterior:
        """The base's posterior with corrected moments of u.

        The data move u in proportion to G's root, so the corrections vanish on a boundary.
        """
        means, blocks = [], []
        groups = zip(self.chart.groups, parameters.roots, self.effect_changes, base.blocks, strict=True)
        for group, root, (mean_change, block_change), block in groups:
            ratio = group.ratio(np.asarray(root))
            means.append(np.ravel(mean_change @ ratio))
            blocks.append(np.asarray(block) + ratio.T @ block_change @ ratio)
        moments: tuple[Any, Any] = np.asarray(base.mean) + np.concatenate(means), tuple(blocks)
        return replace(base, mean=moments[0], blocks=moments[1])

    def _levelled(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates, bounded by the radii, and their derivatives."""
        shares = np.tanh(self.chart.position(parameters) / self.radii)
        return self.radii * shares, 1 - shares**2


def _deviations(replicates: np.ndarray) -> np.ndarray:
    """Deviations from the replicates' mean, scaled so that their squares sum to that mean's variance."""
    return (replicates - replicates.mean(0)) / np.sqrt(len(replicates) * (len(replicates) - 1))
