"""A fit's error, measured: one E step of a closer method at its estimates gives a Newton step."""

from typing import NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.methods import METHODS
from jaxglmm.marginal.methods.ep import Propagation, why_not_ep
from jaxglmm.marginal.methods.ep_omissions import omitted_score
from jaxglmm.marginal.methods.fully_exponential import FullyExponential
from jaxglmm.marginal.methods.quadrature import Quadrature, evaluations, why_not_quadrature
from jaxglmm.marginal.problem import Point
from jaxglmm.marginal.quantities import quantities
from jaxglmm.optimise.em import Outcome
from jaxglmm.optimise.quality import Quality, measure
from jaxglmm.optimise.run import Ending, trial_at

_ERROR_PER_SMALL_TERM = 1.3  # bounds any method's error by a small term of second order
_ERROR_PER_SQUARED_TERM = 10.0  # and by its square, for the higher orders
_REMEDIES = {  # the first that applies
    "quadrature": "Use method='quadrature', which is exact for this model.",
    "monte_carlo": "Use method='monte_carlo', which is exact for any design.",
}
_ITERATIVE_REMEDY = "Use method='ep', which is usually closer."
_KINK_REMEDY = "No closer method fits a likelihood with kinks in this design."
_DIRECT_REMEDY = (
    "Use method='monte_carlo', which is exact, if the direct solver has the memory for this model."
)


class Moves(NamedTuple):
    """How far each estimate would move."""

    standard_errors: np.ndarray
    relative: np.ndarray

    def against(self, limits: tuple[float, float]) -> float:
        """Above one if some estimate passes both limits."""
        return float(np.max(self._multiples(limits), initial=0.0))

    def worst(self) -> tuple[float, float]:
        if not len(self.relative):
            return 0.0, 0.0
        index = np.argmax(self._multiples(tolerances.MATERIAL_ERROR))
        return float(self.standard_errors[index]), float(self.relative[index])

    def _multiples(self, limits: tuple[float, float]) -> np.ndarray:
        return np.minimum(self.standard_errors / limits[0], self.relative / limits[1])


class Assessment(NamedTuple):
    quality: Quality
    moves: Moves | None  # None if the method is exact, plainly good enough, or its error is unknown
    is_unknown: bool = False  # whether its error needed measuring, but no closer method had an E step
    n_negative: int = 0  # levels whose posterior variance the paper's correction has taken below zero

    @property
    def details(self) -> dict[str, str | float]:
        details: dict[str, str | float] = {"variance_bias": self.quality.variance_bias}
        if self.moves is not None:
            details["error"], details["relative_error"] = self.moves.worst()
        return details

    def advice(self, ending: Ending, limits: tuple[float, float] = tolerances.POOR_ERROR) -> str:
        """Name a better method if this one's approximation is poor, or its equations have no root."""
        method, moves = ending.method, self.moves
        has_failed = ending.outcome in (Outcome.RUNAWAY, Outcome.STUCK, Outcome.NO_E_STEP)
        is_poor = moves.against(limits) > 1 if moves else self.is_unknown and self.quality.looks_poor
        if not (method.is_settled or is_poor):
            return f"Even the most draws or nodes of {method.name} leave its last digits uncertain."
        if ending.problem.is_exact or method.is_exact or not (is_poor or has_failed or self.n_negative):
            return ""
        remedies = (text for name, text in _REMEDIES.items() if not METHODS[name].why_not(ending.problem))
        remedy = next(remedies, _DIRECT_REMEDY if isinstance(method, Propagation) else _ITERATIVE_REMEDY)
        if any(ending.problem.kink_scales) and why_not_quadrature(ending.problem):
            remedy = _KINK_REMEDY if isinstance(method, Propagation) else _ITERATIVE_REMEDY
        if self.n_negative:
            remedy = (
                f"The correction of {method.name} gives a negative variance to the effects of "
                f"{self.n_negative:,} of the levels, which therefore have no standard error. {remedy}"
            )
        if not is_poor:
            return remedy
        evidence = (
            "the effects' posteriors are far from normal, so variances and coefficients may be badly biased"
        )
        if moves:
            errors, relative = moves.worst()
            evidence = f"an estimate is off by about {relative:.0%}, or {errors:.1f} standard errors"
        return f"The {method.name} approximation is poor for this model: {evidence}. {remedy}"


def assess(
    ending: Ending, is_wanted: bool = True, limits: tuple[float, float] = tolerances.POOR_ERROR
) -> Assessment:
    assessment = _of_estimates(ending, is_wanted, limits)
    if not (isinstance(ending.method, FullyExponential) and ending.converged) or ending.problem.is_exact:
        return assessment
    variances = (np.einsum("jaa->ja", blocks) for blocks in ending.problem.effects(ending.point)[1])
    return assessment._replace(n_negative=sum(int((group < 0).any(1).sum()) for group in variances))


def _of_estimates(ending: Ending, is_wanted: bool, limits: tuple[float, float]) -> Assessment:
    """No E step is spent on a fit whose expansion is plainly within these limits."""
    problem, method = ending.problem, ending.method
    quality = measure(problem, ending.point, method)
    if problem.is_exact or method.is_exact:
        return Assessment(quality, None)
    if not (is_wanted and ending.converged):
        return Assessment(quality, None, is_unknown=True)
    # Derivatives at the mode tell the error only of a family that is known to be smooth.
    is_smooth = not any(response.family.may_have_kinks for response in problem.design.responses)
    if is_smooth and not problem.design.distributed_groups and _is_plainly_within(quality, method, limits):
        return Assessment(quality, None)
    change = _closer_score(ending)
    if change is None:
        return Assessment(quality, None, is_unknown=True)
    determined, theta = ending.findings.determined, ending.point.theta
    newton = determined @ (change @ determined)
    step = problem.scales.shorten(theta, newton)
    moves = moves_to(ending, problem.coordinates.estimates_of(problem.scales.move(theta, step)))
    # Where the method's equations are nearly singular its standard errors are vast, and so is the whole step.
    stretch = np.linalg.norm(newton) / np.linalg.norm(step) if step.any() else 1.0
    return Assessment(quality, moves._replace(standard_errors=stretch * moves.standard_errors))


def moves_to(ending: Ending, estimates: Estimates, is_closer: bool = False) -> Moves:
    """For coefficients, families' parameters, variances and correlations that have a standard error.

    Moves are relative to the values that are closer to exact.
    """
    design, coordinates = ending.problem.design, ending.problem.coordinates
    axes = coordinates.to_natural @ ending.findings.determined
    moves = []
    for here, there in zip(quantities(design, ending.estimates), quantities(design, estimates), strict=True):
        error, change = np.linalg.norm(here.gradient @ axes[here.part]), abs(there.value - here.value)
        is_implied = here.kind == "variance" and here.owner in ending.problem.layout.distributions
        if here.entry not in ("sd", "cov") and not is_implied and error > 0 and change > 0:
            size = max(abs((here if is_closer else there).value), np.finfo(float).eps * change)
            moves.append((change / error, change / size))
    return Moves(*np.reshape(moves, (-1, 2)).T)


def _is_plainly_within(quality: Quality, method: Method, limits: tuple[float, float]) -> bool:
    bound = _ERROR_PER_SMALL_TERM + _ERROR_PER_SQUARED_TERM * quality.largest_term
    multiple = min(method.error_per_term, bound)
    return multiple * quality.term_errors < limits[0] or multiple * quality.largest_term < limits[1]


def _closer_score(ending: Ending) -> np.ndarray | None:
    """By quadrature where that is cheap. Otherwise by ep, with what ep itself leaves out."""
    problem, point = ending.problem, ending.point

    def by(method: Method) -> Point | None:
        return problem.evaluate(point.theta, method, point, tolerances.CLOSE)

    if evaluations(problem) <= tolerances.QUADRATURE_FITS / 10 and (exact := by(Quadrature.of(problem))):
        return exact.score - point.score
    if why_not_ep(problem):
        return None
    closer: Point | None = point
    if not isinstance(ending.method, Propagation):
        ep = Propagation.of(problem).refined(trial_at(ending.state))
        closer = by(ep) if isinstance(ep, Propagation) else None
    if closer is None:
        return None
    change = closer.score + omitted_score(problem, closer) - point.score
    return change if np.isfinite(change).all() else None
