"""The type II hypothesis of each fixed term: that it adds nothing to the terms that do not contain it."""

import numpy as np

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.design.model_matrices import INTERCEPT, term_name
from jaxglmm.formula.terms import Terms
from jaxglmm.results.record import Record


def type_two_rows(
    fit: Record,
    response: ResponseArrays,
    formula: Terms,
    terms: tuple[str, ...],
    vcov: np.ndarray,
    flat: np.ndarray,
) -> dict[str, np.ndarray]:
    """Each term's L, on one formula's coefficients. `terms` has the term of each of those."""
    factors, found = fit.encoder.recipes[response.name].memory.levels.keys(), {}
    variables = {INTERCEPT: set[str]()} | {
        term_name(product): {variable.text for variable in product} for product in formula.products
    }
    for term in (term for term in dict.fromkeys(terms) if term != INTERCEPT):
        tested = np.array([other == term for other in terms])
        containing = np.array([variables[term] < variables[other] for other in terms])
        added = set().union(*(variables[terms[j]] for j in np.flatnonzero(containing))) - variables[term]
        found[term] = np.eye(len(terms))[tested]
        if added and _is_plain_linear(fit.design) and added <= factors:
            found[term][:, containing] = _least_squares_weights(response, tested, containing)
        elif added:
            found[term] = _uncorrelated(tested, containing, vcov, flat)
    return found


def _is_plain_linear(design: Design) -> bool:
    """Whether lmerTest has the model. Its type 2 is then used for a term that only factors extend."""
    response, *others = design.responses
    has_one_variance = response.errors is None and not response.predictors.parameter_designs
    return not others and response.family.gaussian and has_one_variance


def _least_squares_weights(
    response: ResponseArrays, tested: np.ndarray, containing: np.ndarray
) -> np.ndarray:
    """The part of each containing column that the tested columns stand in for, as in SAS's type II."""
    X = np.sqrt(response.weights)[:, None] * response.predictors.X.values
    lengths = np.linalg.norm(X[:, ~containing], axis=0)
    shares = np.linalg.lstsq(X[:, ~containing] / lengths, X[:, containing])[0] / lengths[:, None]
    return shares[tested[~containing]]


def _uncorrelated(
    tested: np.ndarray, containing: np.ndarray, vcov: np.ndarray, flat: np.ndarray
) -> np.ndarray:
    """The tested coefficients less their regression on the containing ones, as in car's type II.

    Its chi-square is that of both sets together, less that of the containing set.
    """
    identity, variances = np.eye(len(vcov)), np.diag(vcov)
    matrix, is_open = identity[tested], containing & flat.any(axis=1)
    regressors = identity[containing & ~is_open]
    if is_open.any():
        # A flat direction is one of infinite variance, so the regression takes it out before all else.
        scales = np.sqrt(np.where(variances > 0, variances, 1.0))[is_open]
        moves, open_rows = flat[is_open] / scales[:, None], identity[is_open] / scales[:, None]
        lengths = np.linalg.norm(moves, axis=0)
        lengths[lengths == 0] = 1.0
        left, values, right = np.linalg.svd(moves / lengths)
        rank = np.count_nonzero(values > 1e-8 * values[0])
        slopes = (flat[tested] / lengths) @ right[:rank].T / values[:rank]
        matrix = matrix - slopes @ left[:, :rank].T @ open_rows
        regressors = np.vstack([regressors, left[:, rank:].T @ open_rows])
    regressors = regressors / np.sqrt(np.diag(regressors @ vcov @ regressors.T))[:, None]
    slopes = np.linalg.solve(regressors @ vcov @ regressors.T, regressors @ vcov @ matrix.T)
    return matrix - slopes.T @ regressors
