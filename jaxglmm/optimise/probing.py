"""How many probes the iterative solver needs: from the scatter of its results under other seeds."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxglmm import tolerances
from jaxglmm.linalg import costs
from jaxglmm.linalg.iterative.probes import FEWEST_PROBES
from jaxglmm.linalg.iterative.solver import BATCH, count_steps
from jaxglmm.linalg.system import System
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.marginal.solvers import Noise
from jaxglmm.tiers import to_host

_MOST_PROBES = 8192
_REPLICATES = 8
_BAD_LUCK = 0.01  # the chance that a few replicates hide as much noise as is allowed for
_FURTHEST_GUESS = 24  # times the probes that were measured


class Probing(NamedTuple):
    system: System  # that gives the final numbers
    noise: Noise | None
    for_jacobian: System  # with the fewest probes that serve standard errors


def choose_probes(problem: Problem, method: Method, point: Point, axes: np.ndarray) -> Probing | None:
    """At a point of this method. `axes` are each one standard error long. None if the E step fails.

    Noise falls at least as the root of the count, and faster once linked effects have probes of their own.
    So a large count is guessed from a second, nearer measurement.
    """
    solvers, ladder = problem.solvers, []
    if problem.has_factor:  # an earlier measurement found that cheaper
        return Probing(solvers.direct, None, solvers.direct)
    cheap = method.without_costly_terms or method
    count, most = FEWEST_PROBES, max(min(solvers.most_probes, _MOST_PROBES), FEWEST_PROBES)
    while noise := _measure(problem, cheap, point, point if cheap is method else None, axes, count):
        ladder.append(noise)
        needed = _whole_batches(count * _shortfall(noise) ** 2, most)
        if solvers.may_factorise and needed > FEWEST_PROBES:
            steps = count_steps(point.evaluation.posterior.laplace.factor)
            if costs.is_cheaper_than_probes(problem.ordering, needed, steps):
                return Probing(solvers.direct, None, solvers.direct)
        if needed <= _FURTHEST_GUESS * count:
            break
        count = _whole_batches(2 * needed / _FURTHEST_GUESS, most)
    else:
        return None
    share = 0.0 if needed >= solvers.most_probes else (count / needed) ** 0.5
    final = Noise(needed, *(share * error for error in noise[1:]))

    # The noise changes on the scale of the variances, so its slope is slight where they are well known.
    longest = np.minimum(problem.scales.length(axes * ~problem.scales.is_location[:, None]), 1.0).max()
    excesses = [longest * each.solver_error / tolerances.JACOBIAN_NOISE for each in ladder]
    enough = (each.probes for each, excess in zip(ladder, excesses, strict=True) if excess <= 1)
    fewer = next(enough, _whole_batches(count * excesses[-1] ** 2, needed))
    return Probing(solvers.probed(needed), final, solvers.probed(fewer))


def caution(noise: Noise | None) -> tuple[str, ...]:
    if noise is None or noise.solver_error <= tolerances.MOST_PROBE_ERROR:
        return ()
    return (
        f"Even {noise.probes:,} probes leave the iterative solver an error of about {noise.solver_error:.2g} "
        "standard errors in the estimates. Use solver='direct' if the memory allows.",
    )


def _measure(problem: Problem, method: Method, point: Point, known: Point | None, axes: np.ndarray, count: int) -> Noise | None:
    """It stops early once even bad luck could not hide too much noise."""
    moves, logliks, variances = [], [], []
    for replicate in range(_REPLICATES):
        probed = problem.with_system(problem.solvers.probed(count, replicate), None)
        is_known = known is not None and probed.marginal.system is problem.marginal.system
        found = known if is_known else probed.evaluate(point.theta, method, point, tolerances.PROBE_SCORE)
        if found is None:
            return None
        blocks = to_host(found.evaluation.posterior.blocks)
        moves.append(found.score @ axes)
        logliks.append(found.loglik)
        variances.append([np.einsum("jaa->ja", block).ravel() for block in blocks])
        if replicate:
            # The worst direction bounds the error of every function of the parameters.
            scatter = np.linalg.norm(moves - np.mean(moves, 0), ord=2) / replicate**0.5
            effects = max(map(_relative_scatter, zip(*variances, strict=True)))
            noise = Noise(count, float(scatter), float(np.std(logliks, ddof=1)), effects)
            understatement = np.sqrt(replicate / chdtri(replicate, 1 - _BAD_LUCK))
            if _shortfall(noise) <= 1 and scatter * understatement <= tolerances.MOST_PROBE_ERROR:
                break
    return noise


def _relative_scatter(variances: tuple[np.ndarray, ...]) -> float:
    """Of one group's standard deviations, which is half that of their squares."""
    return float(0.5 * np.sqrt(np.mean(np.var(variances, 0, ddof=1) / np.mean(variances, 0) ** 2)))


def _shortfall(noise: Noise) -> float:
    return max(noise.solver_error / tolerances.PROBE_ERROR, noise.effect_se_error / tolerances.EFFECT_ERROR)


def _whole_batches(count: float, most: int) -> int:
    batches = np.ceil(max(count - FEWEST_PROBES, 0) / BATCH)
    return int(min(FEWEST_PROBES + BATCH * batches, most))
