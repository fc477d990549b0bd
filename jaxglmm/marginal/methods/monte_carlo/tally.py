"""The sums that a run of chains keeps, and the exact likelihood's derivatives from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglmm.marginal.methods.monte_carlo.sampler import Sampler
from jaxglmm.marginal.methods.monte_carlo.stencil import Stencil
from jaxglmm.posterior.hamiltonian import Chains
from jaxglmm.posterior.standardised import excess_moments
from jaxglmm.tiers import to_host

HESSIAN_INTERVAL = 2  # transitions: the mean Hessian costs most, and successive ones are correlated
_BATCHES = 12  # of consecutive mean Hessians, long enough to be nearly independent


class _ChainSums(NamedTuple):
    """Each is summed over the transitions."""

    slopes: np.ndarray  # of the excess: (coordinates, blocks, chains)
    products: np.ndarray  # of those, within blocks: (chains, coordinates, coordinates)
    z: np.ndarray  # (effects, chains)
    squares: np.ndarray  # of z: (effects,)
    excess_variance: np.ndarray  # among chains, over all blocks
    moments: Any  # see `excess_moments`


@dataclass(frozen=True)
class Tally:
    stencil: Stencil
    sampler: Sampler
    chains: Chains
    length: int = 0  # of each chain
    sums: Any = None
    mean_hessians: tuple[np.ndarray, ...] = ()

    @property
    def draws(self) -> int:
        return self.length * self.sampler.n_chains

    def extended(self, length: int, report: Callable[[str], None]) -> "Tally":
        chains, sums, hessians = self.chains, self.sums, list(self.mean_hessians)
        for number in range(self.length, length):
            chains = self.sampler.advance(chains, number)
            terms = self._terms(chains)
            sums = terms if sums is None else jax.tree.map(np.add, sums, terms)
            if number % HESSIAN_INTERVAL == 0:
                hessians.append(self.stencil.mean_hessian(chains.z))
            report(f"{(number + 1) * self.sampler.n_chains:,} of {length * self.sampler.n_chains:,} draws")
        return replace(self, chains=chains, length=length, sums=sums, mean_hessians=tuple(hessians))

    def scores(self) -> np.ndarray:
        """Each chain's score, (chains, coordinates), less the first-order error of a forward difference."""
        bend = 0.5 * self.stencil.steps * np.diag(np.mean(self.mean_hessians, axis=0))
        return self.stencil.mass_slopes + self.sums.slopes.sum(1).T / self.length - bend

    def batched_hessians(self) -> np.ndarray:
        """The first term of Louis's identity, in each stretch of the run."""
        return np.array([batch.mean(0) for batch in np.array_split(np.array(self.mean_hessians), _BATCHES)])

    def score_covariances(self) -> np.ndarray:
        """Each chain's part in the second term of Louis's identity. Different blocks do not covary."""
        by_chain = self.sums.slopes / self.length
        means = by_chain.mean(2)
        cross = np.tensordot(by_chain.transpose(2, 0, 1), means, (2, 1))
        return self.sums.products / self.length - cross - cross.swapaxes(1, 2) + means @ means.T

    def effect_changes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group, the corrections to the sites' E[u] and to each level's block of var[u]."""
        shift, products = jax.tree.map(lambda total: total / self.length, self.sums.moments)
        by_group = zip(products, self.sampler.system.operator.split(shift), strict=True)
        return [(part, product - part[:, :, None] * part[:, None]) for product, part in by_group]

    @property
    def excess_variance(self) -> float:
        return float(self.sums.excess_variance) / self.length

    @property
    def r_hat(self) -> float:
        """Gelman and Rubin's ratio of all chains' spread to one chain's, for the worst effect."""
        means = self.sums.z / self.length
        within = self.sums.squares / self.draws - np.mean(means**2, axis=1)
        ratios = means.var(axis=1, ddof=1) / np.maximum(within, np.finfo(float).eps)
        return float(np.sqrt(1 + ratios.max()))

    def _terms(self, chains: Chains) -> _ChainSums:
        sampler, z = self.sampler, np.asarray(chains.z)
        slopes = self.stencil.excess_slopes(sampler.partition, chains)
        by_chain = np.ascontiguousarray(slopes.transpose(2, 0, 1))
        return _ChainSums(
            slopes,
            by_chain @ by_chain.swapaxes(1, 2),
            z,
            np.square(z).sum(1),
            np.var(chains.excess, axis=1).sum(),
            to_host(excess_moments(sampler.posterior, sampler.system, z, chains.pull)),
        )
