"""The type II hypothesis of each fixed term: that it adds nothing to the terms that do not contain it."""

from collections.abc import Iterator

import numpy as np

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.design.model_matrices import INTERCEPT, term_name
from jaxglmm.design.specification import Specification
from jaxglmm.formula.terms import Terms
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.results.estimates import coefficients
from jaxglmm.results.record import Record


def type_two_hypotheses(fit: Record) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each response's name, each of its terms, and the L of L beta = 0 over the fit's `Coefficients`."""
    found = coefficients(fit)
    for response, parts in zip(fit.design.responses, Layout(fit.design).responses, strict=True):
        recipe = fit.encoder.recipes[response.name]
        for label, formula, terms, places in _formulas(response, parts, recipe.specification):
            part = np.flatnonzero(np.isin(found.places, places))
            variables = {INTERCEPT: set[str]()} | {
                term_name(product): {variable.text for variable in product} for product in formula.products
            }
            for term in (term for term in dict.fromkeys(terms) if term != INTERCEPT):
                tested = np.array([other == term for other in terms])
                containing = np.array([variables[term] < variables[other] for other in terms])
                added = (
                    set().union(*(variables[terms[j]] for j in np.flatnonzero(containing))) - variables[term]
                )
                matrix = np.eye(len(terms))[tested]
                if added and _is_plain_linear(fit.design) and added <= recipe.memory.levels.keys():
                    matrix[:, containing] = _least_squares_weights(response, tested, containing)
                elif added:
                    matrix = _uncorrelated(
                        tested, containing, found.covariance[np.ix_(part, part)], found.flat[part]
                    )
                yield response.name, label + term, matrix @ np.eye(len(found.places))[part]


def _formulas(
    response: ResponseArrays, parts: ResponseLayout, specification: Specification
) -> Iterator[tuple[str, Terms, tuple[str, ...], np.ndarray]]:
    """Each formula's prefix and terms, the term of each coefficient, and their places in theta."""
    predictors = response.predictors
    if response.family.outcome == "nominal":
        yield "", specification.fixed, predictors.X.terms * response.n_predictors, np.r_[parts.whole]
        return
    yield "", specification.fixed, predictors.X.terms, np.r_[parts.beta]
    for name, design in predictors.parameter_designs.items():
        label = f"{response.predictor_label(name)}:"
        yield label, specification.parameter_terms[name], design.terms, np.r_[parts.family[name]]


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
