"""The estimates' covariance, from the observed information, and the directions that it leaves out."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, null_space

from jaxglmm import tolerances
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.marginal.coordinates import Coordinates
from jaxglmm.optimise.run import Ending


class Uncertainty(NamedTuple):
    """For the theta of `Estimates`."""

    root: np.ndarray  # of the covariance; NaN if the information is not positive definite
    flat: np.ndarray  # (parameters, directions): whatever moves along one has no standard error
    limits: np.ndarray  # those of them in which the estimate lies at infinity


def uncertainty(ending: Ending, is_wanted: bool) -> Uncertainty:
    coordinates, findings = ending.problem.coordinates, ending.findings
    flat = np.hstack([findings.undetermined, findings.limits])
    root = _root(ending) if is_wanted else None
    if root is None:
        root = np.full_like(ending.state.information, np.nan)
    elif ending.problem.marginal.is_normal and findings.undetermined.size:
        flat = np.hstack([flat, _coefficients_of_unknown_variance(ending)])
    return Uncertainty(
        coordinates.to_natural @ root,
        natural_directions(coordinates, flat),
        natural_directions(coordinates, findings.limits),
    )


def natural_directions(coordinates: Coordinates, directions: np.ndarray) -> np.ndarray:
    """For the theta of `Estimates`, with exact zeros where there is only noise: there, size tells nothing."""
    scales = coordinates.scales
    noise = tolerances.UNDETERMINED * np.outer(scales.units, scales.length(directions))
    natural = coordinates.to_natural @ directions
    # An entry moves if it survives the cancellation of its terms, both with and without the slight ones.
    for terms in (directions, np.where(np.abs(directions) > noise, directions, 0.0)):
        sizes = np.abs(coordinates.to_natural) @ np.abs(terms)
        natural[np.abs(coordinates.to_natural @ terms) <= tolerances.UNDETERMINED * sizes] = 0.0
    return natural


def _root(ending: Ending) -> np.ndarray | None:
    """With flat directions held fixed, which changes nothing for what does not move along them."""
    kept, jacobian, is_beta = ending.findings.determined, ending.jacobian, ending.problem.layout.is_beta
    if jacobian is None:
        return None
    root = _inverse_root(kept.T @ jacobian @ kept, kept.T @ ending.state.information @ kept)
    if root is None or not ending.problem.marginal.is_normal:
        return None if root is None else kept @ root
    # Generalised least squares, as in lme4 and nlme: beta and the variances are orthogonal on average.
    of_beta = Curvature.of(jacobian, ending.problem.scales.units, is_beta)
    return np.hstack([of_beta.directions / np.abs(of_beta.values) ** 0.5, kept @ root * ~is_beta[:, None]])


def _inverse_root(jacobian: np.ndarray, information: np.ndarray) -> np.ndarray | None:
    values, vectors = np.linalg.eigh(0.5 * (jacobian + jacobian.T))
    if np.all(values > 0):
        return vectors / np.sqrt(values)
    curvature = Curvature.of(information, np.ones(len(information)))
    if np.all(curvature.values > 0) and curvature.is_stable(jacobian):
        # A stable root of a score that is far from any gradient: the sandwich of estimating equations.
        return np.linalg.solve(jacobian, curvature.inverse_axes.T)
    return None


def _coefficients_of_unknown_variance(ending: Ending) -> np.ndarray:
    """A mean that rests on one value is determined, but its standard error rests on a variance that is not.

    These are the directions of beta whose variance changes along a flat direction.
    """
    state, is_beta = ending.state, ending.problem.layout.is_beta
    block, flat, found = np.ix_(is_beta, is_beta), ending.findings.undetermined, []
    moves = flat[is_beta] / state.objective.scales.units[is_beta, None]
    steady = _orthogonal_to(moves) / state.objective.scales.units[is_beta, None]  # contrasts that stay put
    vcov = np.linalg.inv(state.information[block])
    for direction in flat.T if steady.size else ():
        points = [state.try_step(side * tolerances.INVOLVED * direction) for side in (1, -1)]
        if all(points):
            above, below = (np.linalg.inv(state.objective.information(point)[block]) for point in points)
            change = steady.T @ (above - below) @ steady / (2 * tolerances.INVOLVED)
            rates, contrasts = eigh(change, steady.T @ vcov @ steady)
            found += list((vcov @ steady @ contrasts).T[np.abs(rates) > tolerances.INVOLVED])
    directions = np.zeros((len(is_beta), len(found)))
    directions[is_beta] = np.reshape(found, (len(found), len(vcov))).T
    return directions


def _orthogonal_to(moves: np.ndarray) -> np.ndarray:
    """Of moves along directions that are one unit long, so that a small one is noise."""
    largest = np.linalg.norm(moves, 2) if moves.size else 0.0
    return null_space(moves.T, tolerances.UNDETERMINED / largest) if largest else np.eye(len(moves))
