"""The derivatives of a finished fit's theta in all its rows' weights: one reverse pass for each parameter."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglmm.marginal.methods import stages
from jaxglmm.marginal.methods.expansions import Expanded
from jaxglmm.marginal.methods.fully_exponential import Drawn, Tiled
from jaxglmm.marginal.methods.quadrature import Quadrature, product_grid
from jaxglmm.optimise.options import Options
from jaxglmm.marginal.problem import Problem
from jaxglmm.exceptions import InputError
from jaxglmm.functional.marginal import Expanding, Integrating, Marginal, score
from jaxglmm.functional.rows import Arrays, own_arrays
from jaxglmm.functional.search import Curvature, Scales

_MOST_TILE_ENTRIES = 5e7  # classes x non-zeros of Z. Reverse mode keeps several arrays of that size.
_AT_LIMIT = 2e-4  # the information in a log or logit that the fit has left on its way to infinity
_BATCH = 8  # draws
_FEWEST_DRAWS, _MOST_DRAWS = 64, 512  # one row's share of the correction is noisier than the sum of all


def weight_derivatives(
    problem: Problem, options: Options, details: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """d theta / d weights, (parameters, rows), and the flat directions that it holds fixed.

    The problem starts at the estimates. Both results are in the design's own units.
    """
    e_step, coordinates = _e_step(problem, options, details), problem.coordinates
    marginal, responses = Marginal.of(problem), problem.design.responses
    # Padded to the kernels' sizes, so that similar models share what is compiled.
    sizes = [len(packing.source) for packing in marginal.packings]
    arrays = [
        {name: np.resize(array, (size, *array.shape[1:])) for name, array in own_arrays(response).items()}
        for response, size in zip(responses, sizes, strict=True)
    ]
    is_real = np.concatenate(
        [np.arange(size) < len(own.y) for own, size in zip(responses, sizes, strict=True)]
    )
    if not problem.layout.size:
        return np.zeros((0, is_real.sum())), np.zeros((0, 0))
    derivatives, directions, is_flat = jax.device_get(
        _differentiate(marginal, e_step, coordinates.start, arrays, Scales.of(problem))
    )
    if not np.isfinite(derivatives).all():
        raise InputError(
            "The score has no finite derivative at these estimates, so there is no influence. "
            "Check a family of your own with jaxglmm.check_family, or use the jackknife."
        )
    return coordinates.to_natural @ derivatives[:, is_real], coordinates.to_natural @ directions[:, is_flat]


@jax.jit
def _differentiate(
    marginal: Marginal, e_step: Expanding | Integrating, theta: Any, arrays: list[Arrays], scales: Scales
) -> tuple[jax.Array, jax.Array, jax.Array]:
    def equations(theta: jax.Array, weights: list[jax.Array]) -> jax.Array:
        weighted = [own | {"weights": new} for own, new in zip(arrays, weights, strict=True)]
        return score(marginal, e_step, theta, marginal.pack(weighted))

    _, pull_back = jax.vjp(equations, theta, [own["weights"] for own in arrays])
    by_theta, by_weights = lax.map(pull_back, jnp.eye(len(theta)))
    at_limit = scales.is_bounded & (jnp.abs(jnp.diag(by_theta)) < _AT_LIMIT)
    curvature = Curvature.of(jnp.where(at_limit[:, None] | at_limit, 0.0, -by_theta), scales.units)
    inverse = curvature.inverse(curvature.values, curvature.is_flat)
    return inverse @ jnp.concatenate(by_weights, axis=1), curvature.directions, curvature.is_flat


def _e_step(problem: Problem, options: Options, details: Mapping[str, Any]) -> Expanding | Integrating:
    """The fit's own, but with draws wherever the exact variance correction is not cheap."""
    correction = "draws" if "draws" in details else "auto"
    method = stages(problem, options.method, True, correction, options.seed)[-1]
    if isinstance(method, Quadrature):
        return Integrating(method.blocks, product_grid(details["nodes"], method.blocks.empty.shape[1]))
    if not isinstance(method, Expanded):
        raise InputError(
            f"A fit by {method.name} has no influence(): its score is no closed form at the mode. Take the "
            "influence of a fit by 'fully_exponential' or 'quadrature', or use the jackknife."
        )
    pattern = problem.pattern
    if (
        isinstance(method, Tiled)
        and method.tiles.representatives.size * pattern.effects.size <= _MOST_TILE_ENTRIES
    ):
        return Expanding(method.terms, tiles=method.tiles)
    if not isinstance(method, Tiled | Drawn):
        return Expanding(method.terms)
    batches = int(np.clip(details.get("draws", 0), _FEWEST_DRAWS, _MOST_DRAWS)) // _BATCH
    bits = np.random.default_rng(options.seed).integers(
        0, 2, (batches, pattern.n_effects, 2 * _BATCH), np.int8
    )
    return Expanding(method.terms, signs=2 * bits - 1)
