"""The public face: nested dicts in the user's rows and units, checked and handed to the kernels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm import tolerances
from jaxglmm.exceptions import InputError
from jaxglmm.fitted import Fit
from jaxglmm.functional import pytrees
from jaxglmm.functional.conform import conform, require_float64
from jaxglmm.functional.pytrees import Tree
from jaxglmm.linalg.implicit import nan_unless
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.methods import stages
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.marginal.packing import Arrays, arrays_of
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.solvers import Request
from jaxglmm.marginal.traced import TracedProblem
from jaxglmm.model import Model, contents_of
from jaxglmm.optimise.driver import estimate
from jaxglmm.optimise.options import AUTO
from jaxglmm.optimise.traced_search import find_root
from jaxglmm.results.derivative_check import naming_wrong_derivatives
from jaxglmm.tiers import jax_settings
from jaxglmm.tiers.internals import eval_context
from jaxglmm.tiers.settings import numpy_promotion


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """A fit as a pytree. Unless it converged, the estimates and their derivatives are NaN."""

    coef: dict[str, jax.Array]  # by response
    family_params: dict[str, dict[str, jax.Array]]  # by response and name
    covariance: dict[str, jax.Array]  # G, by group
    error_covariance: dict[str, jax.Array]  # R, by response
    params: Tree  # the same estimates, unconstrained: for `loglik`, and as a `start`
    converged: jax.Array
    determined: jax.Array  # false if other parameters fit as well; derivatives hold those directions fixed
    distance: jax.Array  # from the root of the score, in standard errors
    iterations: jax.Array


class Functional:
    """A model's log-likelihood and estimates as pure functions, with implicit derivatives.

    From a Fit, `params` are its estimates, and `method` and `reml` default to its own. From a Model,
    `params` are a rough start, and the method is "fully_exponential".

    `data` holds each response's `y`, `offset`, `weights` and `X`, on the rows that `index` labels.
    Wherever data are passed, what is left out is the model's own. A vector outcome's `y` has a column for
    each entry, and the model's missing entries stay missing, whatever is passed for them.
    """

    def __init__(self, model: Model | Fit, *, method: str | None = None, reml: bool | None = None) -> None:
        design, given, solution = contents_of(model, "Functional")
        self._options = options = replace(
            given,
            method=given.method if method in (None, AUTO) else method,
            reml=given.reml if reml is None else reml,
        )
        self._details = solution.details if solution and options.method == given.method else None
        with jax_settings(), naming_wrong_derivatives(design):
            start, request = solution.estimates if solution else None, Request(needs_factor="Functional")
            self._problem = Problem.of(design, options.reml, options.memory_limit, start, request)
            if any(self._problem.kink_scales):
                raise InputError(
                    "Functional cannot take a likelihood with kinks, whose smoothing a fit chooses."
                )
        self._traced, self._places = TracedProblem.of(self._problem), pytrees.positions(self._problem)
        self._arrays = {
            response.name: jax.tree.map(np.array, arrays_of(response)) for response in design.responses
        }

    @property
    def params(self) -> Tree:
        """Unconstrained parameters, under `coef`, `family_params`, `covariance` and `error_covariance`."""
        return pytrees.unflatten(self._problem.coordinates.origin.theta, self._places)

    @property
    def data(self) -> dict[str, Arrays]:
        """A copy of the model's own arrays, by response."""
        return jax.tree.map(np.copy, self._arrays)

    @property
    def index(self) -> dict[str, Any]:
        """The table's labels of each response's rows. Rows that the model dropped are not among them."""
        return {response.name: response.predictors.index for response in self._problem.design.responses}

    @numpy_promotion()
    def loglik(self, params: Tree, data: Mapping[str, Arrays] | None = None) -> jax.Array:
        """The marginal log-likelihood by Laplace's approximation, which is exact for normal responses.

        It is NaN where the effects' mode is not found. Under REML it is the restricted log-likelihood
        once maximised over the coefficients.
        """
        require_float64()
        return _loglik(self._traced, self._theta(params, "params"), self._checked(data))

    @numpy_promotion()
    def fit(
        self,
        data: Mapping[str, Arrays] | None = None,
        *,
        start: Tree | None = None,
        tolerance: float | None = None,
        max_iterations: int = 100,
    ) -> Estimate:
        """The estimates for these data, searched for from `start`, by default `params`.

        `tolerance` is in standard errors. The default is 1e-8 times the square root of the number of rows.
        """
        require_float64()
        problem = self._problem
        options = replace(self._options, tolerance=tolerance, max_iterations=max_iterations)
        if not problem.layout.size:
            raise InputError("The model has no parameters to estimate. Use loglik.")
        root = find_root(
            self._traced,
            self._method,
            problem.scales,
            self._checked(data),
            self._theta(self.params if start is None else start, "start"),
            options.tolerance_for(problem.n_rows, tolerances.EXACT),
            max_iterations,
        )
        params = pytrees.unflatten(problem.coordinates.to_natural @ root.theta, self._places)
        estimates = pytrees.constrain(problem, params) | {"params": params}
        return Estimate(
            **jax.tree.map(partial(nan_unless, root.converged), estimates),
            converged=root.converged,
            determined=root.determined,
            distance=root.distance,
            iterations=root.iterations,
        )

    @numpy_promotion()
    def constrain(self, params: Tree) -> Tree:
        """The same pytree on natural scales: `sigma` in place of its log, and G and R as matrices."""
        require_float64()
        return pytrees.constrain(self._problem, conform(params, self._places, "params", is_partial=False))

    @cached_property
    def _method(self) -> Method:
        """The method, with as many draws or nodes as a fit of the model's own data needs."""
        with eval_context():  # this may first run inside a trace, which it must outlive
            method = stages(self._problem, self._options)[-1]
            if self._details is None and method.is_refinable:
                options = replace(self._options, standard_errors=False, accelerate=True)
                return method.with_details(estimate(self._problem, options).details)
            return method.with_details(self._details or {})

    def _theta(self, params: Tree, argument: str) -> jax.Array:
        natural = pytrees.flatten(conform(params, self._places, argument, is_partial=False), self._places)
        return natural @ self._problem.coordinates.from_natural.T

    def _checked(self, data: Mapping[str, Arrays] | None) -> list[Arrays]:
        given = conform({} if data is None else data, self._arrays, "data", is_partial=True)
        for response in self._problem.design.responses:
            if response.family.has_mask:
                y = jnp.where(response.observed, given[response.name]["y"], response.y)
                given[response.name] = given[response.name] | {"y": y}
        return list(given.values())


@jax.jit
def _loglik(problem: TracedProblem, theta: jax.Array, arrays: list[Arrays]) -> jax.Array:
    return problem.with_arrays(arrays).evaluate(theta, LaplaceLikelihood())[1].loglik
