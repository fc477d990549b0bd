"""Theta as nested dicts by name: unconstrained, and on the parameters' own scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.covariance.base import Axes
from jaxglmm.design.arrays import ErrorLayout
from jaxglmm.marginal.problem import Problem

Tree = dict[str, Any]


def positions(problem: Problem) -> Tree:
    """The parameter pytree, with each parameter's index in theta for its value."""
    design, layout, index = problem.design, problem.layout, np.arange(problem.layout.size)
    responses = list(zip(design.responses, layout.responses, strict=True))
    return {
        "coef": {response.name: index[parts.beta] for response, parts in responses},
        "family_params": {
            response.name: {name: index[part] for name, part in parts.family.items()}
            for response, parts in responses
        },
        "covariance": {
            group.name: index[part] for group, part in zip(design.groups, layout.groups, strict=True)
        },
        "error_covariance": {
            response.name: index[parts.errors] for response, parts in responses if response.errors
        },
    }


def flatten(params: Tree, places: Tree) -> jax.Array:
    return jnp.concatenate(jax.tree.leaves(params))[np.argsort(np.concatenate(jax.tree.leaves(places)))]


def unflatten(theta: Any, places: Tree) -> Tree:
    return jax.tree.map(lambda index: theta[index], places)


def _error_matrices(errors: ErrorLayout, theta: jax.Array, axes: Axes) -> jax.Array:
    """R, or a stack of one for each stratum."""
    matrices = [errors.structure.matrix(part, axes) for part in jnp.split(theta, errors.n_strata)]
    return jnp.stack(matrices) if errors.stratum_labels else matrices[0]


def constrain(problem: Problem, params: Tree) -> Tree:
    design, coordinates = problem.design, problem.coordinates
    family_params: Tree = {response.name: {} for response in design.responses}
    for response in design.responses:
        for parameter in response.family.parameters:
            raw = params["family_params"][response.name][parameter.name]
            has_formula = parameter.name in response.predictors.parameter_designs
            value = raw if has_formula else parameter.constrain(raw.reshape(parameter.raw_shape))
            family_params[response.name][parameter.name] = value
    return {
        "coef": params["coef"],
        "family_params": family_params,
        "covariance": {
            group.name: group.structure.matrix(params["covariance"][group.name], axes)
            for group, axes in zip(design.groups, coordinates.group_axes, strict=True)
        },
        "error_covariance": {
            response.name: _error_matrices(response.errors, params["error_covariance"][response.name], axes)
            for response, axes in zip(design.responses, coordinates.error_axes, strict=True)
            if response.errors and axes
        },
    }
