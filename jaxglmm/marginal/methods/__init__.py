"""The six approximations of the E step, and the cheaper ones that lead up to each."""

from jaxglmm.marginal.methods.expansions import Expanded
from jaxglmm.marginal.methods.fully_exponential import Tiled, fully_exponential
from jaxglmm.marginal.methods.propagation import Propagation
from jaxglmm.marginal.methods.quadrature import Quadrature, find_blocks
from jaxglmm.marginal.problem import Method, Problem
from jaxglmm.posterior.expansion import CORRECTED_MEAN, FIRST_ORDER, LAPLACE

METHODS = ("first_order", "corrected_mean", "fully_exponential", "laplace", "ep", "quadrature")


def stages(
    problem: Problem, name: str, accelerate: bool, variance_correction: str, seed: int
) -> list[Method]:
    """The methods to run in turn, from cheap to full corrections.

    Plain EM follows the paper. Accelerated fits come through laplace, which costs what first_order
    does, lies nearer the goal, and has a log-likelihood to guard its long first steps.
    """
    laplace = Expanded("laplace", LAPLACE)
    if problem.is_exact or name == "laplace":
        return [laplace]
    first_order, corrected_mean = (
        Expanded("first_order", FIRST_ORDER),
        Expanded("corrected_mean", CORRECTED_MEAN),
    )
    if name == "first_order":
        return [first_order]
    if name == "corrected_mean":
        return [laplace if accelerate else first_order, corrected_mean]
    if name == "fully_exponential":
        full = fully_exponential(problem, variance_correction, seed)
        if not accelerate:
            return [first_order, corrected_mean, full]
        # Draws cost about one more E step, too little to be worth a stage of its own before them.
        return [laplace, corrected_mean, full] if isinstance(full, Tiled) else [laplace, full]
    return [laplace, Propagation() if name == "ep" else Quadrature(find_blocks(problem))]
