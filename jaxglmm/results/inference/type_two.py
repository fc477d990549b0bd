"""The type II hypothesis of each fixed term: that it adds nothing to the terms that do not contain it."""

import numpy as np

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.design.matrix import DenseMatrix, ModelMatrix
from jaxglmm.design.model_matrices import INTERCEPT, aliased_columns, model_matrix, term_name
from jaxglmm.design.reference import booleans, has_reference, reference_of
from jaxglmm.formula.terms import Terms
from jaxglmm.results.record import Record


def type_two_rows(
    fit: Record,
    response: ResponseArrays,
    key: str,
    formula: Terms,
    fitted: ModelMatrix,
    root: np.ndarray,
    flat: np.ndarray,
) -> dict[str, np.ndarray]:
    """Each term's L, on the coefficients of the formula `key`, whose covariance is root @ root.T."""
    memory, found = fit.encoder.recipes[response.name].memory, {}
    factors, whole, aliases = set(memory.levels), fitted, None
    if has_reference(fit.encoder, response.name):
        reference = reference_of(fit.encoder, response, "Type II tests")
        one_row, aliases = reference.one_row(formula, memory), reference.aliases.get(key)
        factors |= {variable.text for variable in booleans(formula, one_row)}
        whole = fitted if aliases is None else model_matrix(formula, one_row)
    variables = {INTERCEPT: set[str]()} | {
        term_name(product): {variable.text for variable in product} for product in formula.products
    }
    copies = len(root) // max(len(fitted.names), 1)  # one for each of a multinomial's predictors
    for term in (term for term in dict.fromkeys(whole.terms) if term != INTERCEPT):
        # 0 for the columns that the term is tested after, 1 for its own, 2 for those that contain it.
        inner = variables[term]
        ranks = np.array([(other == term) + 2 * (inner < variables[other]) for other in whole.terms])
        added = set().union(*(variables[whole.terms[j]] for j in np.flatnonzero(ranks == 2))) - inner
        X = fitted.dense()
        recoding: np.ndarray = np.eye(len(fitted.names))
        if aliases is not None:
            X, recoding, ranks = _with_aliases_last(fitted, whole.names, aliases, ranks)
        ranks, recoding = np.tile(ranks, copies), np.kron(np.eye(copies), recoding)
        tested, containing = ranks == 1, ranks == 2
        rows = np.eye(len(ranks))[tested]
        if tested.any() and containing.any():
            if _is_plain_linear(fit.design) and added <= factors:
                rows[:, containing] = _least_squares_weights(X, response.weights, tested, containing)
            else:
                rows = _uncorrelated(tested, containing, recoding @ root, _product(recoding, flat))
        found[term] = rows @ recoding
    return found


def _with_aliases_last(
    fitted: ModelMatrix, names: tuple[str, ...], aliases: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The model as if its columns had come in the order of their ranks, so that later ones were dropped.

    It returns the new columns, the map from the fitted coefficients to theirs, and their ranks.
    """
    is_fitted, X = np.isin(names, fitted.names), fitted.dense()
    is_kept = is_fitted | np.equal(names, INTERCEPT)  # which an ordinal model's thresholds stand in for
    X = np.hstack([np.ones((len(X), is_kept.sum() - is_fitted.sum())), X])
    lengths = np.linalg.norm(X, axis=0)
    shares = np.eye(len(names))[is_kept]  # of the kept columns, in each of all
    shares[:, ~is_kept] = -aliases[is_kept] / aliases[~is_kept].diagonal()
    order, triangle = np.argsort(ranks, kind="stable"), np.linalg.qr(X, mode="r")
    dropped = aliased_columns(DenseMatrix(triangle @ shares[:, order], tuple(names[j] for j in order), ()))
    chosen = [j for j in order if names[j] not in dropped]
    scaled = lengths[:, None] * shares[:, chosen]
    sizes = np.linalg.norm(scaled, axis=0)
    inverse = np.linalg.pinv(scaled / sizes)
    recoding = np.where(np.abs(inverse) > 1e-10, inverse, 0.0) * lengths / sizes[:, None]
    return X @ shares[:, chosen], recoding[:, is_fitted[is_kept]], ranks[chosen]


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With exact zeros where the terms cancel."""
    product = left @ right
    return np.where(np.abs(product) > 1e-10 * np.abs(left) @ np.abs(right), product, 0.0)


def _is_plain_linear(design: Design) -> bool:
    """Whether lmerTest could fit the model. Its type II then applies to terms crossed only with factors."""
    response, *others = design.responses
    has_one_variance = response.errors is None and not response.predictors.parameter_designs
    return not others and response.family.gaussian and has_one_variance


def _least_squares_weights(
    X: np.ndarray, weights: np.ndarray, tested: np.ndarray, containing: np.ndarray
) -> np.ndarray:
    """The part of each containing column that the tested columns stand in for, as in SAS's type II."""
    X = np.sqrt(weights)[:, None] * X
    lengths = np.linalg.norm(X[:, ~containing], axis=0)
    shares = np.linalg.lstsq(X[:, ~containing] / lengths, X[:, containing])[0] / lengths[:, None]
    return shares[tested[~containing]]


def _uncorrelated(
    tested: np.ndarray, containing: np.ndarray, root: np.ndarray, flat: np.ndarray
) -> np.ndarray:
    """The tested coefficients less their regression on the containing ones, as in car's type II.

    Its chi-square is that of both sets together, less that of the containing set.
    """
    identity, variances = np.eye(len(root)), np.square(root).sum(1)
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
    sds = np.linalg.norm(regressors @ root, axis=1)
    regressors = regressors / np.where(sds > 0, sds, 1.0)[:, None]
    slopes = np.linalg.lstsq((regressors @ root).T, (matrix @ root).T)[0]
    return matrix - slopes.T @ regressors
