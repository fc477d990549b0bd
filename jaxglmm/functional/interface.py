"""The public face: nested dicts in the user's rows and units, checked and handed to the kernels."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxglmm.marginal.methods import stages
from jaxglmm.marginal.methods.expansions import Expanded
from jaxglmm.marginal.methods.fully_exponential import Drawn, Tiled
from jaxglmm.marginal.problem import Problem
from jaxglmm.exceptions import InputError
from jaxglmm.fitted import Fit
from jaxglmm.functional import pytrees
from jaxglmm.functional.checks import conform, require_float64
from jaxglmm.functional.implicit import nan_unless
from jaxglmm.functional.marginal import Expanding, Marginal, loglik
from jaxglmm.functional.pytrees import Tree
from jaxglmm.functional.rows import Arrays, own_arrays
from jaxglmm.functional.search import Scales, find_root
from jaxglmm.linalg.tools import pytree
from jaxglmm.model import Model, contents_of

_TOLERANCE = 1e-8  # per root row. Newton's last step is cheap, and derivatives gain from it.


@pytree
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
    `params` are a rough start, and the defaults are those of `Model.fit`.

    `data` holds each response's `y`, `offset`, `weights` and `X`, on the rows that `index` labels.
    Wherever data are passed, what is left out is the model's own.
    """

    def __init__(self, model: Model | Fit, *, method: str | None = None, reml: bool | None = None) -> None:
        design, own, origin = contents_of(model, "Functional")
        self._options = options = replace(
            own, method=own.method if method is None else method, reml=own.reml if reml is None else reml
        )
        with jax.enable_x64(True):
            self._problem = problem = Problem(design, options.reml, options.memory_limit, origin)
        self._marginal, self._places = Marginal.of(problem), pytrees.positions(problem)
        self._arrays = {response.name: own_arrays(response) for response in design.responses}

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

    def loglik(self, params: Tree, data: Mapping[str, Arrays] | None = None) -> jax.Array:
        """The marginal log-likelihood by Laplace's approximation, which is exact for normal responses.

        It is NaN where the effects' mode is not found. Under REML it is the restricted log-likelihood
        once maximised over the coefficients.
        """
        require_float64()
        return _loglik(self._marginal, self._theta(params, "params"), self._checked(data))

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
        replace(self._options, tolerance=tolerance, max_iterations=max_iterations)  # checks them
        if not problem.layout.size:
            raise InputError("The model has no parameters to estimate. Use loglik.")
        n_rows = sum(len(response.y) for response in problem.design.responses)
        root = find_root(
            self._marginal,
            self._e_step,
            Scales.of(problem),
            _pack(self._marginal, self._checked(data)),
            self._theta(self.params if start is None else start, "start"),
            float(tolerance or _TOLERANCE * np.sqrt(n_rows)),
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

    def constrain(self, params: Tree) -> Tree:
        """The same pytree on natural scales: `sigma` in place of its log, and G and R as matrices."""
        require_float64()
        return pytrees.constrain(self._problem, conform(params, self._places, "params", is_partial=False))

    @cached_property
    def _e_step(self) -> Expanding:
        name, correction = self._options.method, self._options.variance_correction
        with jax.ensure_compile_time_eval():  # this may first run inside a trace, which it must outlive
            method = stages(self._problem, name, True, correction, self._options.seed)[-1]
        if isinstance(method, Drawn):
            raise InputError(
                "Functional.fit needs the exact variance correction of fully_exponential, and this model's "
                "is by draws. Pass method='corrected_mean' or 'laplace' to Functional, or make it from a "
                "fit with variance_correction='exact'."
            )
        if not isinstance(method, Expanded):
            raise InputError(
                f"Functional.fit cannot use {name}, whose score is no closed form at the mode. Pass "
                "method='laplace', 'first_order', 'corrected_mean' or 'fully_exponential' to Functional."
            )
        return Expanding(method.terms, method.tiles if isinstance(method, Tiled) else None)

    def _theta(self, params: Tree, argument: str) -> jax.Array:
        natural = pytrees.flatten(conform(params, self._places, argument, is_partial=False), self._places)
        return solve_triangular(self._problem.coordinates.to_natural, natural)

    def _checked(self, data: Mapping[str, Arrays] | None) -> list[Arrays]:
        return list(conform({} if data is None else data, self._arrays, "data", is_partial=True).values())


_pack = jax.jit(Marginal.pack)


@jax.jit
def _loglik(marginal: Marginal, theta: jax.Array, arrays: list[Arrays]) -> jax.Array:
    return loglik(marginal, theta, marginal.pack(arrays))
