"""The base approximation at an anchor and a short step along each coordinate.

Chains run only at the anchor. Their standardised draws are reused at each step, and finite differences then
give the exact likelihood's derivatives. Only the part that the base does not capture is noisy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.shapes import EffectByChain
from jaxglmm.marginal.method import Method, Trial
from jaxglmm.marginal.methods.monte_carlo.chart import Chart, Span
from jaxglmm.marginal.model import Evaluation, Marginal
from jaxglmm.posterior.conditional import Parameters
from jaxglmm.posterior.hamiltonian import Chains, Partition, block_excess
from jaxglmm.posterior.propagation import Sites, laplace_sites
from jaxglmm.posterior.standardised import Standardised, mean_score, standardise
from jaxglmm.tiers import to_device, to_host


class Node(NamedTuple):
    position: np.ndarray
    parameters: Parameters
    sites: Sites  # centred on the anchor's mean of eta
    posterior: Standardised
    base_score: np.ndarray  # in the chart's coordinates


@dataclass(frozen=True)
class Stencil:
    marginal: Marginal
    chart: Chart
    base: Evaluation  # at the anchor
    centre: Node
    nodes: tuple[Node, ...]  # one for each coordinate
    scales: np.ndarray  # roughly each coordinate's standard error, or its unit if that is less
    is_held: np.ndarray  # at the end of its range

    @staticmethod
    def at(trial: Trial, base: Method, spans: tuple[Span, ...]) -> "Stencil | None":
        """None if the base fails there."""
        marginal, here = trial.marginal, trial.evaluation
        chart = Chart.near(marginal, here.parameters, np.asarray(_sites(here).precision), spans)
        anchor = base.evaluate(marginal, chart.parameters(np.zeros(chart.size)), here, tolerances.EXACT)
        scales, is_held = _scales(trial, chart, spans)
        eta, nodes = np.asarray(_sites(anchor).centre), []
        for position in [np.zeros(chart.size), *np.diag(tolerances.NEGLIGIBLE * scales)]:
            parameters = chart.parameters(position)
            found = base.evaluate(marginal, parameters, anchor, tolerances.EXACT)
            sites = to_host(_sites(found)).centred_at(eta)
            posterior = standardise(marginal.data, marginal.system, parameters, sites, anchor.posterior.mean)
            if not (found.converged and np.isfinite(found.loglik + float(posterior.log_mass))):
                return None
            score = chart.gradient(found.score, position)
            nodes.append(Node(position, parameters, sites, to_device(posterior), score))
        return Stencil(marginal, chart, anchor, nodes[0], tuple(nodes[1:]), scales, is_held)

    @property
    def steps(self) -> np.ndarray:
        return tolerances.NEGLIGIBLE * self.scales

    @property
    def base_hessian(self) -> np.ndarray:
        return self._differences([node.base_score for node in (self.centre, *self.nodes)])

    @property
    def mass_slopes(self) -> np.ndarray:
        """The part of the score that is the same for every draw."""
        masses = np.array([float(node.posterior.log_mass) for node in (self.centre, *self.nodes)])
        return (masses[1:] - masses[0]) / self.steps

    def excess_slopes(self, partition: Partition, chains: Chains) -> np.ndarray:
        """The part of the score that varies among draws: (coordinates, blocks, chains)."""
        system = self.marginal.system
        moved = [block_excess(node.posterior, system, partition, chains.z) for node in self.nodes]
        changes = np.reshape(to_host(moved), (len(moved), *chains.excess.shape)) - np.asarray(chains.excess)
        return changes / self.steps[:, None, None]

    def mean_hessian(self, z: EffectByChain) -> np.ndarray:
        """The chains' mean Hessian of the log mass plus the excess, with sites linear in the coordinates."""
        data, system, guess = self.marginal.data, self.marginal.system, self.base.posterior.mean
        centre, scores = np.ravel(self.centre.sites), []
        site_changes = np.reshape([node.sites for node in self.nodes], (-1, len(centre))) - centre
        for node in (self.centre, *self.nodes):
            score, by_sites = to_host(mean_score(data, system, node.parameters, node.sites, guess, z))
            through_sites = site_changes @ np.ravel(by_sites) / self.steps
            scores.append(self.chart.gradient(score, node.position) + through_sites)
        return self._differences(scores)

    def _differences(self, scores: list[np.ndarray]) -> np.ndarray:
        jacobian = (np.array(scores)[1:] - scores[0]) / self.steps[:, None]
        return 0.5 * (jacobian + jacobian.T)


def _sites(evaluation: Evaluation) -> Sites:
    """The sites of ep, or else of the Laplace approximation."""
    posterior = evaluation.posterior
    if posterior.extra is None:
        return laplace_sites(evaluation.conditional, posterior.laplace.mode)
    return posterior.extra.sweep.current


def _scales(trial: Trial, chart: Chart, spans: tuple[Span, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The `scales` and `is_held` of a `Stencil`. A held coordinate has no standard error."""
    first, parameters = chart.n_coefficients, trial.evaluation.parameters
    unit_scores = [chart.score(axis, parameters) for axis in np.eye(chart.size)[:first]]
    errors = np.array([np.linalg.norm(trial.in_standard_errors(score)) for score in unit_scores])
    of_coefficients = np.minimum(np.where(errors > 0, errors, np.inf), trial.sizes[:first])
    of_groups = [
        np.full(len(group.directions), np.sqrt(2 / span.n_levels))
        for group, span in zip(chart.groups, spans, strict=True)
    ]
    return np.concatenate([of_coefficients, *of_groups]), np.pad(errors == 0, (0, chart.size - first))
