"""A rough G for each group, from the residuals of each response's GLM: the start, and the units."""

from collections.abc import Iterator

import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import Design, Group, Membership
from jaxglmm.linalg.tools import qr_triangle
from jaxglmm.marginal.start.glm import Glm, is_plain_normal

_LEAST_SHARE = 0.02  # the least starting variance, as a share of the response's squared scale
_LEAST_WITH_DISPERSION = 0.25  # a dispersion can absorb smaller effects, making zero a local maximum
_MOST_SHARE = 2.0
_MOST_TOTAL_SHARE = 0.9  # of a normal response's variance, so that some is left for its errors
_FIRST_SHARE, _ROUNDS = 0.3, 8  # of a fixed-point iteration that need only be rough


def guess_variances(design: Design, glms: list[Glm]) -> tuple[list[np.ndarray], list[float]]:
    """The root of a rough G for each group, and each response's residual standard deviation.

    Each dimension gets a one-way estimate. They are shrunk if they add up to more variance than there is.
    """
    bases, shares = [], np.zeros((len(design.groups), len(glms)))
    for index, group in enumerate(design.groups):
        basis = _unit_basis(design, group, glms)
        bases.append(basis * np.sqrt(_one_way_variances(design, group, glms, basis)))
        for which, response in enumerate(design.responses):
            if is_plain_normal(response) and group.name in response.predictors.memberships:
                values = response.predictors.memberships[group.name].values
                scaled = values.reshape(-1, len(basis)) @ bases[-1] / glms[which].scale
                shares[index, which] = group.prior.variance * np.sum(scaled**2) / len(values)
    totals = shares.sum(0)
    excess = np.maximum(totals / _MOST_TOTAL_SHARE, 1.0)
    bases = [
        basis / np.sqrt(np.max(excess[share > 0], initial=1.0))
        for basis, share in zip(bases, shares, strict=True)
    ]
    return bases, [glm.scale * np.sqrt(1 - used) for glm, used in zip(glms, totals / excess, strict=True)]


def _by_predictor(design: Design, group: Group, glms: list[Glm]) -> Iterator[tuple[Membership, Glm]]:
    for response, glm in zip(design.responses, glms, strict=True):
        if membership := response.predictors.memberships.get(group.name):
            by_predictor = map(membership.along, np.eye(response.n_predictors))
            yield from zip(by_predictor, (glm, *glm.others), strict=True)


def _unit_basis(design: Design, group: Group, glms: list[Glm]) -> np.ndarray:
    """The root of a G in which each dimension moves eta by the response's scale."""
    k = len(group.dimensions)
    triangles, counts = [], np.zeros(k)
    for membership, glm in _by_predictor(design, group, glms):
        triangles.append(qr_triangle(membership.values.reshape(-1, k)) / glm.scale)
        counts += np.count_nonzero((membership.values != 0).any(1), axis=0)
    upper = qr_triangle(np.vstack([*triangles, np.diag(counts == 0)]))
    lengths = np.linalg.norm(upper, axis=0)
    basis = np.diag(np.sqrt(np.maximum(counts, 1)) / lengths)
    if group.structure.is_basis_free and np.all(np.abs(np.diag(upper)) > tolerances.COLLINEAR * lengths):
        # The Cholesky factor of the columns' inverse correlations undoes an uncentred slope.
        return basis @ qr_triangle(np.linalg.inv(upper / lengths).T).T
    return basis


def _one_way_variances(design: Design, group: Group, glms: list[Glm], basis: np.ndarray) -> np.ndarray:
    scores, informations = np.zeros((2, len(basis), len(group.levels)))
    for membership, glm in _by_predictor(design, group, glms):
        levels, members = np.maximum(membership.levels.ravel(), 0), membership.levels.shape[1]
        d1, weights = np.repeat(glm.d1, members), np.repeat(glm.weights, members)
        for dimension, values in enumerate(basis.T @ membership.values.reshape(-1, len(basis)).T):
            scores[dimension] += np.bincount(levels, d1 * values, len(group.levels))
            informations[dimension] += np.bincount(levels, weights * values**2, len(group.levels))
    users = [
        response.family for response in design.responses if group.name in response.predictors.memberships
    ]
    has_dispersion = any(family.parameters and not family.gaussian for family in users)
    least = _LEAST_WITH_DISPERSION if has_dispersion else _LEAST_SHARE
    variances = np.full((len(basis), 1), _FIRST_SHARE)
    for _ in range(_ROUNDS):
        posterior = variances / (1 + variances * informations)
        explained = np.maximum((posterior * informations).sum(1, keepdims=True), 1e-300)
        variances = np.clip(((posterior * scores) ** 2).sum(1, keepdims=True) / explained, least, _MOST_SHARE)
    return variances.ravel() / group.prior.variance
