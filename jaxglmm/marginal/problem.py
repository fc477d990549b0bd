"""A model as a function of theta, on the host: structures' matrices go in, and NumPy comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.direct.ordering import Ordering, choose_ordering
from jaxglmm.linalg.system import System
from jaxglmm.marginal.coordinates import Coordinates, Estimates
from jaxglmm.marginal.layout import Layout
from jaxglmm.marginal.log_prior import LogPrior
from jaxglmm.marginal.matrices import Matrix, matrix_at
from jaxglmm.marginal.method import Method
from jaxglmm.marginal.model import Evaluation, Marginal
from jaxglmm.marginal.packing import mix_lines, pack_groups
from jaxglmm.marginal.parts import Parts
from jaxglmm.marginal.scales import Scales
from jaxglmm.marginal.smoothing import Smoothing, suited
from jaxglmm.marginal.solvers import Noise, Request, Solvers
from jaxglmm.marginal.start.glm import Hint
from jaxglmm.marginal.tilt import Tilt
from jaxglmm.marginal.variance_peaks import other_peaks
from jaxglmm.posterior.cavities import given_cavities
from jaxglmm.posterior.conditional import Data, Parameters, condition
from jaxglmm.posterior.expansion import LAPLACE, expand
from jaxglmm.posterior.hermite import Spread
from jaxglmm.posterior.information import average_information, given_effects, random_parts
from jaxglmm.posterior.mode import Laplace
from jaxglmm.posterior.skew_information import diagonal_term, drawn_term
from jaxglmm.runtime.devices import default_memory_gb
from jaxglmm.runtime.threads import blas_threads_for
from jaxglmm.tiers import to_device, to_host

_CONVEX_ROW = 1e-6  # a negative weight, relative to the largest, that is no rounding error

Rotations = tuple[np.ndarray | None, ...]  # of each group's basis; see `Factored`
Start = Estimates | Hint | Callable[[], Estimates] | None
_DIRECT = Request()
_SKEW_BATCHES = 16  # of eight draws each


@dataclass(frozen=True)
class Point:
    theta: np.ndarray
    loglik: float  # with the log prior, as are the score and the information
    score: np.ndarray
    matrices: list[Matrix]
    gradients: list[np.ndarray]  # of the log-likelihood in each group's scaled matrix
    evaluation: Evaluation
    log_prior: float = 0.0

    @property
    def accuracy(self) -> float:
        return self.evaluation.posterior.accuracy


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Use it under `jax_settings`. Its theta is in `coordinates`."""

    design: Design
    marginal: Marginal
    solvers: Solvers
    coordinates: Coordinates
    rotations: Rotations
    noise: Noise | None = None  # the iterative solver's random error, once it is measured
    tilt: Tilt | None = None
    parts: Parts = field(default_factory=Parts)  # with several processes, `design` is only a pilot sample
    log_prior: LogPrior | None = None
    smoothings: tuple[Smoothing | None, ...] = ()  # of each response's kinks, if any are smoothed
    _guessed: dict[int, Coordinates] = field(default_factory=dict)  # a cache for all copies: each costs a GLM

    @staticmethod
    def of(
        design: Design,
        reml: bool,
        memory_limit: float | None,
        start: Start = None,
        request: Request = _DIRECT,
    ) -> "Problem":
        """A costly `start` is given as a function, so that a model that is too large is refused first."""
        if reml:
            require_normal(design)
        design.require_whole("this")
        groups, packed = pack_groups(design, request.may_be_thin)
        ordering = choose_ordering(groups)
        solvers = Solvers(design, ordering, request, memory_limit or default_memory_gb())
        with blas_threads_for(0):
            coordinates = Coordinates(design, start() if callable(start) else start)
            Z: Any = tuple(
                mix_lines(design, design.groups[index], packed[index], coordinates.lines)
                for index in (ordering.order if packed else ())
            )
            data = Data(coordinates.pack(design), Z)
        marginal = Marginal(reml, to_device(data), solvers.final, coordinates.restricted_constant * reml)
        noise, rotations = None if solvers.is_direct else request.noise, (None,) * len(packed)
        return Problem(design, marginal, solvers, coordinates, rotations, noise)

    @property
    def ordering(self) -> Ordering:
        return self.solvers.ordering

    @property
    def has_factor(self) -> bool:
        """Whether its solver is the direct one."""
        return self.marginal.system.solver.is_exact

    def under(self, system: System, noise: Noise | None = None, tilt: Tilt | None = None) -> "Problem":
        """The same problem under another of its solvers."""
        return replace(self, marginal=replace(self.marginal, system=system), noise=noise, tilt=tilt)

    @property
    def layout(self) -> Layout:
        return self.coordinates.layout

    @property
    def scales(self) -> Scales:
        return self.coordinates.scales

    @property
    def order(self) -> tuple[int, ...]:
        """The groups, as the kernels order them."""
        return self.ordering.order if self.design.groups else ()

    @cached_property
    def are_thin(self) -> list[bool]:
        """For each group, whether the kernels have only its factors."""
        widths = {g: group.shape[1] for g, group in zip(self.order, self.ordering.groups, strict=False)}
        return [widths[index] < len(group.dimensions) for index, group in enumerate(self.design.groups)]

    @property
    def is_exact(self) -> bool:
        """Whether every method gives the exact likelihood."""
        return self.marginal.is_normal or not self.design.groups

    @property
    def n_rows(self) -> int:
        return sum(response.n_rows for response in self.design.responses)

    @property
    def usual_start(self) -> np.ndarray:
        """The default starting values, ignoring any warm start, in this problem's coordinates."""
        return self.coordinates.theta_of(self._guess(0).origin)

    @property
    def usual_starts(self) -> list[np.ndarray]:
        """Like `usual_start`, for each set of starting values that a nonlinear family or structure offers."""
        return [self.coordinates.theta_of(guess.origin) for guess in self._all_guesses()]

    def guesses(self) -> list["Problem"]:
        """The same problem with each of those starts, and in its coordinates."""
        guesses = self._all_guesses()
        return [self if each is self.coordinates else self._repacked(self.design, each) for each in guesses]

    @property
    def kink_scales(self) -> tuple[float, ...]:
        """For each response, the scale of eta if its likelihood has kinks, and otherwise zero."""
        may_have = any(response.family.may_have_kinks for response in self.design.all_rows)
        return self._guess(0).kink_scales if may_have else ()

    @property
    def is_smoothed(self) -> bool:
        return any(self.smoothings)

    @property
    def spread(self) -> Spread:
        """That of the rules which suit its integrals."""
        return "narrow" if self.is_smoothed else "wide" if self.design.distributed_groups else "plain"

    def smoothings_at(self, point: Point) -> tuple[list[Smoothing | None], np.ndarray]:
        """Those that would suit this point; and their blunt and sharp widths over the present ones."""
        mode, _, selected = self.laplace(point)
        parts = point.evaluation.conditional.by_response(*to_host((selected.leverage, mode.weights)))
        return suited(self.design, self.smoothings, [arrays for _, *arrays in parts])

    def smoothed(self, smoothings: Sequence[Smoothing | None]) -> "Problem":
        return replace(self, smoothings=tuple(smoothings))._repacked(self.design, self.coordinates)

    def searching_from(self, effects: Sequence[np.ndarray]) -> "Problem":
        """The same problem, with searches for the mode that start at a warm start's effects.

        Effects in a dispersion can give a level several modes, and a search from zero may find a lower one.
        """
        if self.is_exact or self.parts.mesh:
            return self
        matrices, parts = self.matrices(self.coordinates.start), []
        for index, (levels, _) in zip(self.order, self.marginal.system.operator.shapes, strict=True):
            u = matrices[index].standardised(np.nan_to_num(effects[index], posinf=0.0, neginf=0.0))
            parts.append(np.pad(u, ((0, levels - len(u)), (0, 0))).ravel())
        return replace(self, marginal=replace(self.marginal, first_effects=np.concatenate(parts)))

    def with_possible_effects(self, theta: np.ndarray) -> "Problem":
        """The same problem, whose searches for the mode start where every y has a likelihood.

        A support can move with the mean, as an underdispersed generalized Poisson's does, and then effects
        of zero may rule out some y. The mode under the families' usual start is near enough to the data.
        """
        is_family = ~self.layout.is_beta & (self.scales.group < 0)
        if self.parts.mesh or not is_family.any() or not self.design.groups:
            return self
        relaxed = np.where(is_family, self.usual_start, theta)
        matrices = self.matrices(relaxed)
        if not all(matrix.is_valid for matrix in matrices):
            return self
        conditional = condition(self.marginal.data, self.parameters(relaxed, matrices))
        mode = self.marginal.laplace(conditional, None, 1.0).mode
        return replace(self, marginal=replace(self.marginal, first_effects=mode.effects))

    def with_outcomes(self, design: Design) -> "Problem":
        """The same model for a design that differs only in y and weights."""
        return replace(self._repacked(design, self.coordinates), _guessed={})

    def rotated(self, point: Point, rotations: Rotations) -> tuple["Problem", Point]:
        """The same problem and point, with the groups' parameters in other bases. It takes no E step."""
        problem, theta, score = replace(self, rotations=rotations), point.theta.copy(), point.score.copy()
        for part, matrix, rotation in zip(self.layout.groups, point.matrices, rotations, strict=True):
            theta[part] = matrix.theta_after(rotation)
        matrices = problem.matrices(theta)
        for part, matrix, gradient in zip(self.layout.groups, matrices, point.gradients, strict=True):
            score[part] = matrix.score(gradient)
        return problem, replace(point, theta=theta, score=score, matrices=matrices)

    def matrices(self, theta: np.ndarray) -> list[Matrix]:
        groups, parts, axes = self.design.groups, self.layout.groups, self.coordinates.group_axes
        return [
            matrix_at(group.structure, theta[parts[g]], axes[g], self.rotations[g], self.are_thin[g])
            for g, group in enumerate(groups)
        ]

    def parameters(self, theta: np.ndarray, matrices: list[Matrix]) -> Parameters:
        coefficients: Any = tuple(theta[rows.whole] for rows in self.layout.all_rows)
        roots: Any = tuple(matrices[index].root for index in self.order)
        return Parameters(coefficients, roots)

    def evaluate(
        self, theta: np.ndarray, method: Method, near: Point | None, accuracy: float
    ) -> Point | None:
        """One E step and its score, good to about `accuracy` standard errors. None where it fails."""
        if near is not None and np.array_equal(theta, near.theta):
            matrices, parameters = near.matrices, near.evaluation.parameters
        else:
            matrices = self.matrices(theta)
            if not all(matrix.is_valid for matrix in matrices):
                return None
            parameters = self.parameters(theta, matrices)
        evaluation = method.evaluate(self.marginal, parameters, near.evaluation if near else None, accuracy)
        score, gradients = self.chain(evaluation.score, matrices, self.tilt)
        if not (evaluation.converged and np.isfinite(evaluation.loglik) and np.isfinite(score).all()):
            return None
        loglik = evaluation.loglik + (self.tilt.height(theta, matrices) if self.tilt else 0.0)
        prior, slope = self.log_prior.value_and_gradient(theta) if self.log_prior else (0.0, 0.0)
        if not np.isfinite(prior):
            return None
        return Point(
            theta, float(loglik + prior), score + slope, matrices, gradients, evaluation, float(prior)
        )

    def chain(
        self, score: Parameters, matrices: list[Matrix], tilt: Tilt | None = None
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The score of theta, and the gradient in each group's scaled matrix."""
        by_group = dict(zip(self.order, score.roots, strict=True))
        gradients = [matrix.gradient(np.asarray(by_group[index])) for index, matrix in enumerate(matrices)]
        coefficients = np.concatenate(score.coefficients)
        if tilt:
            coefficients, gradients = coefficients + tilt.score, list(map(np.add, gradients, tilt.gradients))
        by_theta = [matrix.score(gradient) for matrix, gradient in zip(matrices, gradients, strict=True)]
        return np.concatenate([coefficients, *by_theta]), gradients

    def laplace(self, point: Point) -> Laplace:
        """The normal approximation at the mode, roughly, whatever the point's method."""
        evaluation = point.evaluation
        return self.marginal.at_accuracy(1.0).laplace(evaluation.conditional, evaluation.posterior, 1.0)

    def information(self, point: Point) -> np.ndarray:
        """The average information, plus the terms from the second derivatives of the parameterisation."""
        parameters, conditional, posterior, *_ = point.evaluation
        laplace, first = self.laplace(point), self.layout.n_coefficients
        system = self.marginal.system.at_accuracy(point.accuracy**0.5)  # a solve's error enters squared
        effects = random_parts(conditional, laplace.mode.eta)
        rows, count = self.marginal.data.responses, len(self.design.responses)
        responses = list(map(given_effects, rows[:count], parameters.coefficients, effects))
        given = [(response.information, response.coupling) for response in responses]
        if self.design.distributed_groups:
            moments = [*conditional.by_response(*to_host((laplace.mode.eta, laplace.selected.leverage)))]
            pairs = zip(rows[count:], parameters.coefficients[count:], moments[count:], strict=True)
            given += [given_cavities(*pair, eta, leverage) for *pair, (_, eta, leverage) in pairs]
        directions = [np.zeros((k, k, self.layout.size - first)) for _, k in system.operator.shapes]
        unspanned: list[Any] = [None] * len(directions)
        for place, index in enumerate(self.order):
            part, matrix = self.layout.groups[index], point.matrices[index]
            directions[place][:, :, part.start - first : part.stop - first] = matrix.directions()
            if (changes := matrix.unspanned_changes()) is not None:
                padding = (0, 0), (0, 0), (part.start - first, self.layout.size - part.stop)
                unspanned[place] = np.pad(changes, padding)
        Z = self.marginal.data.Z if any(self.are_thin) else ()
        A, mean = conditional.A, posterior.mean
        information = np.array(average_information(system, A, laplace, mean, given, directions, Z, unspanned))
        for part, matrix, gradient in zip(self.layout.groups, point.matrices, point.gradients, strict=True):
            information[part, part] -= matrix.curvature(gradient)
        # A residual variance on its way to zero has information that vanishes faster than its score.
        log_sds = np.flatnonzero(self.scales.is_log_sd)
        information[log_sds, log_sds] += np.minimum(2 * np.abs(point.score[log_sds]), 1.0)
        # Steps are linear in the gaps between ordered values, so the curvature due to their logs is removed.
        if len(gaps := np.flatnonzero(self.scales.is_gap)):
            scores = np.concatenate([response.score for response in responses])
            information[gaps, gaps] += np.r_[scores, point.score[len(scores) :]][gaps]
        return information + self.log_prior.information(point.theta) if self.log_prior else information

    def skew_information(self, point: Point) -> np.ndarray:
        """By how much the Laplace likelihood's information for beta falls short of the average one."""
        (parameters, conditional, *_), laplace = point.evaluation, self.laplace(point)
        system, rng = self.marginal.system.at_accuracy(1.0), np.random.default_rng(0)
        expansion = expand(conditional, system, laplace, LAPLACE)
        moves, total = diagonal_term(
            self.marginal.data, parameters, system, conditional.A, laplace, expansion.diagonal
        )
        batches = 2 * rng.integers(0, 2, (_SKEW_BATCHES, system.operator.n_effects, 16), dtype=np.int8) - 1
        drawn = [
            drawn_term(system, conditional.A, laplace.factor, expansion.d3, moves, signs) for signs in batches
        ]
        return to_host(total) + np.mean(to_host(drawn), axis=0)

    def moments(self, point: Point) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """E[u] and each level's block of var[u], for each of the kernels' groups."""
        posterior, operator = point.evaluation.posterior, self.marginal.system.operator
        means, blocks = zip(*self.parts.apart((posterior.mean, posterior.blocks)), strict=True)
        return self.parts.by_level(list(map(operator.split, means))), self.parts.by_level(blocks)

    def effects(self, point: Point) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Each group's E[b] and its levels' var[b], from those of u."""
        (means, blocks), effects, covariances = self.moments(point), [], []
        if self.tilt:
            means, blocks = jax.tree.map(np.add, (means, blocks), self.tilt.moments)
        for index, (group, matrix) in enumerate(zip(self.design.groups, point.matrices, strict=True)):
            place, levels = self.order.index(index), len(group.levels)
            root = matrix.root * (np.diag(matrix.value) > 0)[:, None]
            half = np.tensordot(blocks[place][:levels], root, (2, 1))
            whole = np.tensordot(half, root, (1, 1))
            effects.append(means[place][:levels] @ root.T)
            covariances.append(0.5 * (whole + whole.swapaxes(1, 2)))
        return tuple(effects), tuple(covariances)

    def variance_peaks(self, point: Point) -> list[set[float]]:
        """For each group, multipliers of its G at which the likelihood may have a higher maximum."""
        by_group, peaks = dict(zip(self.order, zip(*self.moments(point), strict=True), strict=False)), []
        for index, group in enumerate(self.design.groups):
            means, blocks = (array[: len(group.levels)] for array in by_group[index])
            unit, variances = group.prior.variance, np.einsum("jaa->ja", blocks)
            peaks.append(other_peaks(means / unit**0.5, variances / unit))
        return peaks

    def has_convex_rows(self, point: Point) -> bool:
        """Rows whose log-likelihood is convex at the mode can give Laplace's likelihood spurious peaks."""
        by_device = self.parts.apart(point.evaluation.posterior.laplace.mode.weights)
        negative, positive = np.max(self.parts.everywhere([(-W.min(), W.max()) for W in by_device]), 0)
        return bool(point.matrices) and negative > _CONVEX_ROW * positive

    def _all_guesses(self) -> list[Coordinates]:
        return [*map(self._guess, range(self._guess(0).n_starts))]

    def _guess(self, choice: int) -> Coordinates:
        coordinates = self.coordinates
        if not (choice or coordinates.is_warm):
            return coordinates
        if choice not in self._guessed:
            self._guessed[choice] = Coordinates(self.design, coordinates.hint, coordinates.lines, choice)
        return self._guessed[choice]

    def _repacked(self, design: Design, coordinates: Coordinates) -> "Problem":
        # In the packed data only correlated errors depend on the start, and they are never split.
        if self.parts.mesh:
            return replace(self, coordinates=coordinates)
        data = self.marginal.data._replace(responses=to_device(coordinates.pack(design, self.smoothings)))
        constant = coordinates.restricted_constant * self.marginal.reml
        marginal = replace(self.marginal, data=data, loglik_constant=constant, first_effects=None)
        return replace(self, design=design, marginal=marginal, coordinates=coordinates)


def require_normal(design: Design) -> None:
    design.require_normal_effects("REML")
    if others := [response for response in design.responses if not response.family.gaussian]:
        raise InputError(
            f"REML needs every response to be normal, but {others[0].name!r} is {others[0].family.name}. "
            "Use maximum likelihood, reml=False."
        )


def why_no_factor(problem: Problem) -> str | None:
    if problem.parts.mesh:
        return "it cannot be split among devices"
    return None if problem.has_factor else "it needs the direct solver"
