"""Starts near other maxima that the data cannot rule out."""

from collections.abc import Iterator

import numpy as np

from jaxglmm import tolerances
from jaxglmm.marginal.glm import constant_on
from jaxglmm.optimise.boundary import nearly_singular
from jaxglmm.optimise.equations import equations_of
from jaxglmm.optimise.state import State


def rival_starts(state: State) -> list[np.ndarray]:
    """The usual start, each time with one block of its parameters changed."""
    problem = equations_of(state).problem
    return [
        np.r_[problem.usual_start[: part.start], values, problem.usual_start[part.stop :]]
        for part, values in (*_faces(state), *_steep_slopes(state))
    ]


def _faces(state: State) -> Iterator[tuple[slice, np.ndarray]]:
    """A group's matrix, near one of its structure's `faces`."""
    problem = equations_of(state).problem
    groups = zip(problem.design.groups, problem.layout.groups, problem.coordinates.group_axes, strict=True)
    for group, part, axes in groups:
        if faces := group.structure.faces(axes):
            is_weak = nearly_singular(state, tolerances.WEAK_ROOT, np.inf)[part]
            usual = problem.usual_start[part]
            yield from ((part, face) for face in faces if (is_weak & (face != usual)).any())


def _steep_slopes(state: State) -> Iterator[tuple[slice, np.ndarray]]:
    """A dispersion or the like, steep in one covariate of its formula.

    Near its limit only the rows at one end of a covariate count, and either end can hold a maximum.
    """
    problem = equations_of(state).problem
    is_vague = problem.scales.is_bounded & (np.diag(state.information) < tolerances.VAGUE_LOG**-2)
    for response, parts in zip(problem.design.responses, problem.layout.responses, strict=True):
        weights = response.weights
        for name, formula in response.predictors.parameter_designs.items():
            if not is_vague[part := parts.family[name]].any():
                continue
            orthonormal = formula.values @ problem.coordinates.to_natural[part, part]
            means, reach = np.average(orthonormal, 0, weights), tolerances.STEEP_START
            usual = means @ problem.usual_start[part]
            level = np.clip(means @ state.point.theta[part], usual - reach, usual + reach)  # off any limit
            for score in _standard_scores(formula.values, weights):
                for slope in (reach, -reach):
                    yield part, constant_on(orthonormal, weights, level + slope * score)


def _standard_scores(columns: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Of each column that is no constant or indicator."""
    for column in columns.T:
        if len(np.unique(column[weights > 0])) > 2:
            centred = column - np.average(column, weights=weights)
            yield centred / np.sqrt(np.average(centred**2, weights=weights))
