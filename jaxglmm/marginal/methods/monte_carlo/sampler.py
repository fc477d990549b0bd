"""Running the chains: their random numbers, the tuning of their step, and annealing for the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxglmm.linalg.system import System
from jaxglmm.posterior.hamiltonian import Chains, Partition, TransitionDraws, transition
from jaxglmm.posterior.standardised import Standardised
from jaxglmm.tiers import to_host

_LEAST_ACCEPTANCE = 0.65  # of the worst block: the rate at which Hamiltonian Monte Carlo is most efficient
_STEP_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32)  # in a quarter turn, which takes a normal to a fresh draw
_TURNS = 0.6, 1.4  # in quarter turns; a fixed length could resonate
_TRIALS, _WARM_UP = 3, 32  # transitions: with each count of steps, and then with the chosen one
_TUNING, _SAMPLING, _ANNEALING = range(3)  # streams of random numbers


class ChainMean(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class Sampler:
    posterior: Standardised
    system: System
    partition: Partition
    n_chains: int
    seed: int
    n_steps: int = _STEP_COUNTS[0]

    def warmed_up(self) -> tuple["Sampler", Chains]:
        """The sampler with the fewest steps that every block accepts often enough, and burnt-in chains."""
        chains, generator = self._at(np.zeros(self._shape)), self._generator(_TUNING)
        for n_steps in _STEP_COUNTS:
            tuned, shares = replace(self, n_steps=n_steps), []
            for _ in range(_TRIALS):
                chains, accepted = tuned._move(chains, generator)
                shares.append(accepted)
            # The first move of all starts from the centre, where the energy is unusually low.
            if np.mean(shares[1:], axis=0).min() >= _LEAST_ACCEPTANCE:
                break
        for _ in range(_WARM_UP):
            chains, _ = tuned._move(chains, generator)
        return tuned, chains

    def advance(self, chains: Chains, number: int) -> Chains:
        """Each numbered transition has its own random numbers, so a run can be taken up again."""
        return self._move(chains, self._generator(_SAMPLING, number))[0]

    def log_mean_weight(self, n_transitions: int, report: Callable[[str], None]) -> ChainMean:
        """log E[exp(excess)] for white z, by annealed importance sampling of each block."""
        generator = self._generator(_ANNEALING)
        chains = self._at(generator.standard_normal(self._shape))
        log_weights = np.zeros((self.partition.n_blocks, self.n_chains))
        for done in range(1, n_transitions + 1):
            log_weights += np.nan_to_num(chains.excess, nan=-np.inf, neginf=-np.inf) / n_transitions
            chains, _ = self._move(chains, generator, power=done / n_transitions)
            report(f"log-likelihood {done / n_transitions:.0%}")
        log_means = logsumexp(log_weights, axis=1, keepdims=True) - np.log(self.n_chains)
        variance = np.exp(log_weights - log_means).var(axis=1, ddof=1).sum() / self.n_chains
        # The log of a mean is low by half its variance, which adds up over many blocks.
        return ChainMean(float(log_means.sum() + variance / 2), float(np.sqrt(variance)))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.system.operator.n_effects, self.n_chains

    def _generator(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _at(self, z: np.ndarray) -> Chains:
        """Chains at z. A step of length zero computes their excess, which saves compiling another kernel."""
        zeros, blocks = np.zeros(self._shape), np.zeros((self.partition.n_blocks, self.n_chains))
        unknown: tuple[Any, ...] = z, blocks - np.finfo(float).max, zeros
        still: tuple[Any, ...] = zeros, np.zeros(self.n_chains), blocks + np.inf
        return self._transition(Chains(*unknown), TransitionDraws(*still), 1, 0.0)[0]

    def _move(
        self, chains: Chains, generator: np.random.Generator, power: float = 1.0
    ) -> tuple[Chains, np.ndarray]:
        noise: tuple[Any, ...] = (
            generator.standard_normal(self._shape),
            generator.uniform(*_TURNS, self.n_chains) * np.pi / 2 / self.n_steps,
            generator.standard_exponential(chains.excess.shape),
        )
        return self._transition(chains, TransitionDraws(*noise), self.n_steps, power)

    def _transition(
        self, chains: Chains, noise: TransitionDraws, n_steps: int, power: float
    ) -> tuple[Chains, Any]:
        return to_host(transition(self.posterior, self.system, self.partition, chains, noise, n_steps, power))
