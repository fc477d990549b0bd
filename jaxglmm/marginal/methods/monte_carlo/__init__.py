"""monte_carlo: a smooth approximation to the likelihood, plus its error as measured by Markov chains."""

from jaxglmm.marginal.methods.monte_carlo.effort import cost
from jaxglmm.marginal.methods.monte_carlo.method import MonteCarlo

__all__ = ["MonteCarlo", "cost"]
