"""The derivatives of a fit's theta in all its rows' weights: one reverse pass for each parameter."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglmm.exceptions import InputError
from jaxglmm.linalg.curvature import Curvature
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.methods import stages
from jaxglmm.marginal.packing import Arrays, arrays_of
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.scales import Scales
from jaxglmm.marginal.solvers import Request
from jaxglmm.marginal.traced import TracedProblem
from jaxglmm.optimise.observed import natural_directions
from jaxglmm.optimise.state import at_limit
from jaxglmm.results.record import Record


def weight_derivatives(fit: Record) -> tuple[np.ndarray, np.ndarray]:
    """d theta / d weights, (parameters, rows), and the flat directions that it holds fixed.

    Both are for the theta of `Estimates`. Use it under `jax_settings`.
    """
    problem, responses = fit.problem, fit.design.responses
    if not problem.has_factor:
        request = Request(needs_factor="influence")
        options = fit.options
        problem = Problem.of(fit.design, options.reml, options.memory_limit, fit.solution.estimates, request)
        problem = problem.smoothed(fit.problem.smoothings) if fit.problem.is_smoothed else problem
    traced, coordinates = TracedProblem.of(problem), problem.coordinates
    # Padded to the kernels' sizes, so that similar models share what is compiled.
    sizes = [len(packing.source) for packing in traced.packings]
    arrays = [
        {name: np.resize(array, (size, *array.shape[1:])) for name, array in arrays_of(response).items()}
        for response, size in zip(responses, sizes, strict=True)
    ]
    is_real = np.concatenate(
        [np.arange(size) < len(response.y) for response, size in zip(responses, sizes, strict=True)]
    )
    if not problem.layout.size:
        return np.zeros((0, is_real.sum())), np.zeros((0, 0))
    derivatives, directions, is_flat = jax.device_get(
        _differentiate(traced, _method(fit, problem), coordinates.start, arrays, problem.scales)
    )
    if not np.isfinite(derivatives).all():
        raise InputError(
            "The score has no finite derivative at these estimates, so there is no influence. "
            "Check a family of your own with jaxglmm.check_family, or use the jackknife."
        )
    flat = natural_directions(coordinates, directions[:, is_flat])
    return coordinates.to_natural @ derivatives[:, is_real], flat


def _method(fit: Record, problem: Problem) -> Method:
    """The fit's method, but with draws wherever the exact variance correction is not cheap."""
    details = fit.solution.details
    options = replace(fit.options, variance_correction="draws" if "draws" in details else "auto")
    return stages(problem, options)[-1].with_details(details).for_influence(problem.marginal)


@jax.jit
def _differentiate(
    problem: TracedProblem, method: Method, theta: Any, arrays: list[Arrays], scales: Scales
) -> tuple[jax.Array, jax.Array, jax.Array]:
    def equations(theta: jax.Array, weights: list[jax.Array]) -> jax.Array:
        weighted = [given | {"weights": new} for given, new in zip(arrays, weights, strict=True)]
        return problem.with_arrays(weighted).evaluate(theta, method)[0]

    score, pull_back = jax.vjp(equations, theta, [given["weights"] for given in arrays])
    by_theta, by_weights = lax.map(pull_back, jnp.eye(len(theta)))
    is_held = at_limit(scales, score, -by_theta)
    curvature = Curvature.of(jnp.where(is_held[:, None] | is_held, 0.0, -by_theta), scales.units)
    is_flat = curvature.is_flat(scales.units, scales.is_location, score)
    return curvature.inverse(is_flat) @ jnp.concatenate(by_weights, axis=1), curvature.directions, is_flat
