"""A model on its device, ready to be evaluated at any theta."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxglmm.design.arrays import ABSENT, Design
from jaxglmm.marginal.coordinates import Coordinates, Estimates
from jaxglmm.runtime.devices import default_memory_gb
from jaxglmm.marginal.matrices import Matrix
from jaxglmm.marginal.packing import pack_group, row_places
from jaxglmm.runtime.threads import blas_threads_for
from jaxglmm.marginal.validity import require_memory, require_normal
from jaxglmm.linalg.direct.analysis import analyse
from jaxglmm.linalg.factor import factorise
from jaxglmm.linalg.direct.ordering import GroupLevels, choose_ordering
from jaxglmm.posterior.conditional import Conditional, Data, Expectation, Parameters, condition, score
from jaxglmm.posterior.expansion import Laplace
from jaxglmm.posterior.information import average_information, given_effects, random_parts
from jaxglmm.posterior.mode import find_mode, first_weights
from jaxglmm.posterior.restricted import restriction

MODE_ACCURACY = 0.01  # the mode is found this much more closely than the score is asked for
_COLD_SEARCHES = 3


@dataclass(frozen=True)
class Posterior:
    """The result of an E step, on the device."""

    expectation: Expectation
    mean: jax.Array  # E[u]
    blocks: tuple[jax.Array, ...]  # each level's own block of var[u]
    loglik_terms: tuple[tuple[float, Any], ...]  # (multiplier, value); they are summed on the host
    converged: Any
    laplace: Laplace  # the next E step starts from here
    accuracy: float  # of the score, in standard errors
    laplace_is_current: bool = True  # false once theta has moved
    extra: Any = None  # the method's own


@dataclass(frozen=True)
class Point:
    theta: np.ndarray
    loglik: float
    score: np.ndarray
    matrices: list[Matrix]
    gradients: list[np.ndarray]  # of the log-likelihood in each group's G
    parameters: Parameters
    conditional: Conditional
    posterior: Posterior


class Method(ABC):
    """One approximation of the E step."""

    name: str
    is_settled: bool = True  # false once more draws or nodes would still change the answer

    @property
    def loglik_method(self) -> str:
        return self.name

    @property
    def largest_variance(self) -> float:
        """Of the effects' part of eta, in the response's own scale. Past it, an iteration has run away."""
        return 1e6

    @abstractmethod
    def expect(
        self, problem: "Problem", conditional: Conditional, near: Posterior | None, accuracy: float
    ) -> Posterior:
        """The E step, started from that of a point nearby, and good to about `accuracy` standard errors."""

    @property
    def maximises(self) -> bool:
        """Whether the score is the gradient of the log-likelihood."""
        return True

    @property
    def details(self) -> dict[str, str | int]:
        return {}

    @property
    def without_costly_terms(self) -> "Method | None":
        """A much cheaper method that differs by a small, smooth term."""
        return None

    def refined(self, problem: "Problem", point: Point, information: np.ndarray) -> "Method | None":
        """This method with more draws or nodes, if it needs them at this point."""
        return None


class Problem:
    """Use it under `jax.enable_x64`. Its theta is in `coordinates`.

    A `start` that takes work is given as a function, so that a model too large is refused before it.
    """

    may_turn = True

    def __init__(
        self,
        design: Design,
        reml: bool,
        memory_limit: float | None,
        start: Estimates | Callable[[], Estimates] | None = None,
    ) -> None:
        if reml:
            require_normal(design)
        self.design, self.reml = design, reml
        self.is_normal = all(response.family.gaussian for response in design.responses)
        self.is_exact = self.is_normal or not design.groups  # under every method
        packed: list[tuple[GroupLevels, Any]] = [pack_group(design, group) for group in design.groups]
        # A GLM gets one effect that no row touches, so that the kernels need no special case.
        n_rows = sum(row_places(response)[1] for response in design.responses)
        untouched = GroupLevels(np.full((1, n_rows), ABSENT, dtype=np.int32), (1, 1))
        self.ordering = choose_ordering([levels for levels, _ in packed] or [untouched])
        require_memory(design, self.ordering, memory_limit or default_memory_gb())
        self.order = self.ordering.order if packed else ()
        with blas_threads_for(0):
            self.coordinates = Coordinates(design, start() if callable(start) else start)
            rows = self.coordinates.pack(design)
        self.layout = self.coordinates.layout
        self.turns: list[np.ndarray | None] = [None] * len(design.groups)  # see Matrix
        self.data = jax.device_put(Data(rows, tuple(packed[g][1] for g in self.order)))
        self.pattern = jax.device_put(analyse(self.ordering))
        self.loglik_constant = sum(
            -0.5 * len(group.dimensions) * np.linalg.slogdet(group.level_covariance)[1]
            for group in design.groups
            if group.level_covariance is not None
        )
        if reml:
            self.loglik_constant += np.log(np.diag(self.coordinates.to_natural)[self.layout.is_beta]).sum()

    def with_outcomes(self, design: Design) -> "Problem":
        """The same model for a design that differs only in y and weights. It compiles nothing."""
        other = copy.copy(self)
        other.design = design
        other.data = self.data._replace(responses=jax.device_put(self.coordinates.pack(design)))
        return other

    def turned(self, point: Point, turns: list[np.ndarray | None]) -> tuple["Problem", Point]:
        """The same problem and point, with the groups' parameters in rotated bases. It takes no E step."""
        other, theta, turned_score = copy.copy(self), point.theta.copy(), point.score.copy()
        other.turns = turns
        for part, matrix, turn in zip(self.layout.groups, point.matrices, turns, strict=True):
            theta[part] = matrix.theta_after(turn)
        matrices = other.matrices(theta)
        for part, matrix, gradient in zip(self.layout.groups, matrices, point.gradients, strict=True):
            turned_score[part] = matrix.score(gradient)
        return other, replace(point, theta=theta, score=turned_score, matrices=matrices)

    def matrices(self, theta: np.ndarray) -> list[Matrix]:
        parts = zip(
            self.design.groups, self.layout.groups, self.coordinates.group_axes, self.turns, strict=True
        )
        return [Matrix(group.structure, theta[own], axes, turn) for group, own, axes, turn in parts]

    def parameters(self, theta: np.ndarray, matrices: list[Matrix]) -> Parameters:
        coefficients: Any = tuple(theta[response.whole] for response in self.layout.responses)
        roots: Any = tuple(matrices[index].root for index in self.order)
        return Parameters(coefficients, roots)

    def evaluate(
        self, theta: np.ndarray, method: Method, near: Point | None, accuracy: float
    ) -> Point | None:
        """One E step and its score, good to about `accuracy` standard errors. None where it fails."""
        known: Posterior | None
        if near is not None and np.array_equal(theta, near.theta):
            matrices, parameters, conditional, known = (
                near.matrices,
                near.parameters,
                near.conditional,
                near.posterior,
            )
        else:
            matrices = self.matrices(theta)
            if not all(matrix.is_valid for matrix in matrices):
                return None
            parameters = self.parameters(theta, matrices)
            conditional = condition(self.data, parameters)
            known = None if near is None else replace(near.posterior, laplace_is_current=False)
        posterior = method.expect(self, conditional, known, accuracy)
        scores, terms = [score(self.data, parameters, posterior.expectation)], posterior.loglik_terms
        if self.reml:
            value, restricted_score = restriction(
                self.data, parameters, self.pattern, posterior.laplace.factor
            )
            scores, terms = [*scores, restricted_score], (*terms, (1.0, value))
        scores, terms, converged = jax.device_get((scores, terms, posterior.converged))
        loglik = float(sum(multiplier * value for multiplier, value in terms) + self.loglik_constant)
        whole, gradients = self.chain(jax.tree.map(lambda *parts: sum(parts), *scores), matrices)
        if not (converged and np.isfinite(loglik) and np.isfinite(whole).all()):
            return None
        return Point(theta, loglik, whole, matrices, gradients, parameters, conditional, posterior)

    def chain(self, score: Parameters, matrices: list[Matrix]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The score of theta, and the gradients in each G."""
        by_group = dict(zip(self.order, score.roots, strict=True))
        gradients = [matrix.gradient(np.asarray(by_group[index])) for index, matrix in enumerate(matrices)]
        return np.concatenate([*score.coefficients, *map(Matrix.score, matrices, gradients)]), gradients

    def laplace(self, conditional: Conditional, near: Posterior | None, accuracy: float) -> Laplace:
        """The mode, and the factor there."""
        if near is not None and near.laplace_is_current and accuracy >= near.accuracy:
            return near.laplace
        effects: Any = np.zeros(self.pattern.n_effects) if near is None else near.laplace.mode.effects
        if near is None or self.is_normal:
            # W does not depend on the effects of a normal model, so its one factorisation can come first.
            factor, selected = factorise(self.pattern, conditional.loadings, first_weights(conditional))
        else:
            factor = near.laplace.factor
        # The weights with no effects can be so far off that the search needs a second preconditioner.
        for remaining in reversed(range(1 if near else _COLD_SEARCHES)):
            mode = find_mode(conditional, self.pattern, factor, effects, float(MODE_ACCURACY * accuracy))
            if not self.is_normal:
                factor, selected = factorise(self.pattern, conditional.loadings, mode.weights)
            if not remaining or np.asarray(mode.converged) or not np.isfinite(np.asarray(factor.logdet)):
                break
            effects = mode.effects
        return Laplace(mode, factor, selected)

    def information(self, point: Point) -> np.ndarray:
        """The average information, with the bend of each parameter's own scale."""
        laplace = self.laplace(point.conditional, point.posterior, 1.0)
        parts = zip(
            self.data.responses,
            point.parameters.coefficients,
            random_parts(point.conditional, laplace.mode.eta),
            strict=True,
        )
        responses = [given_effects(*part) for part in parts]
        first = self.layout.n_coefficients
        directions = [np.zeros((k, k, self.layout.size - first)) for _, k in self.pattern.shapes]
        for direction, index in zip(directions, self.order, strict=False):
            own = self.layout.groups[index]
            direction[:, :, own.start - first : own.stop - first] = point.matrices[index].directions()
        given = [(response.information, response.coupling) for response in responses]
        information = np.array(
            average_information(
                self.pattern, point.conditional.loadings, laplace, point.posterior.mean, given, directions
            )
        )
        for own, matrix, gradient in zip(self.layout.groups, point.matrices, point.gradients, strict=True):
            information[own, own] -= matrix.curvature(gradient)
        # A residual variance on its way to zero has information that vanishes faster than its score.
        log_sds = np.flatnonzero(self.coordinates.is_log_sd)
        information[log_sds, log_sds] += np.minimum(2 * np.abs(point.score[log_sds]), 1.0)
        return information
