"""A fitted model."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglmm.design import Encoder
from jaxglmm.design.arrays import Design
from jaxglmm.estimation.layout import Layout
from jaxglmm.estimation.options import Options
from jaxglmm.estimation.problem import Problem
from jaxglmm.estimation.solution import Iteration, Solution
from jaxglmm.results import inference, influence, prediction, resampling, storage
from jaxglmm.results.quantities import (
    Covariance,
    Quantity,
    covariances,
    errors_name,
    quantities,
    standard_error,
)
from jaxglmm.results.summary import Summary, summarise


class Fit:
    """What `fit` and `Model.fit` return. With several responses, tables gain a first level, the response."""

    def __init__(self, design: Design, encoder: Encoder, options: Options, solution: Solution) -> None:
        self._design, self._encoder, self._options, self._solution = design, encoder, options, solution

    @property
    def coef(self) -> pd.Series:
        """The fixed effects."""
        return self._series("coefficient", "estimate")

    @property
    def se(self) -> pd.Series:
        """Their standard errors, from the observed information."""
        return self._series("coefficient", "se")

    @property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        is_beta, index = Layout(self._design).is_beta, self.coef.index
        return pd.DataFrame(self._solution.covariance[np.ix_(is_beta, is_beta)], index, index)

    @property
    def family_params(self) -> pd.Series:
        """The families' own parameters, such as a normal response's `sigma`."""
        return self._series("family", "estimate")

    @property
    def family_params_se(self) -> pd.Series:
        return self._series("family", "se")

    @property
    def covariance(self) -> dict[str, pd.DataFrame]:
        """Each group's covariance matrix, G."""
        return {own.owner: _frame(own) for own in self._covariances[: len(self._design.groups)]}

    @property
    def error_covariance(self) -> dict[str, pd.DataFrame]:
        """R, by visits, of each response that has `errors`."""
        matrices = {own.owner: own for own in self._covariances[len(self._design.groups) :]}
        responses = [response for response in self._design.responses if response.errors]
        return {
            response.name: _frame(matrices[errors_name(self._design, response)]) for response in responses
        }

    @property
    def variance_components(self) -> pd.DataFrame:
        """Variances, standard deviations, covariances and correlations of G and R, with standard errors."""
        return self._rows("variance").rename_axis(["group", "parameter"])

    @property
    def effects(self) -> dict[str, pd.DataFrame]:
        """Each group's EBLUPs, a row for each level."""
        return self._by_level(self._solution.effects)

    @property
    def effect_se(self) -> dict[str, pd.DataFrame]:
        """The effects' posterior standard deviations, given the estimates."""
        variances = [np.einsum("jaa->ja", blocks) for blocks in self._solution.effect_covariances]
        return self._by_level([np.sqrt(np.where(own >= 0, own, np.nan)) for own in variances])

    @property
    def loglik(self) -> float:
        """With all constants; the restricted log-likelihood under REML."""
        return self._solution.loglik

    @property
    def loglik_method(self) -> str:
        """Which approximation `loglik` is: "exact", "laplace", "ep" or "quadrature"."""
        return self._solution.loglik_method

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        return float(-2 * self.loglik + np.log(self.n_obs) * self.n_params)

    @property
    def n_params(self) -> int:
        return len(self._solution.estimates.theta)

    @property
    def n_obs(self) -> int | float:
        """Observations in all responses; a row counts as often as its weight says."""
        total = float(sum(response.weights.sum() for response in self._design.responses))
        return int(total) if total.is_integer() else total

    @property
    def n_dropped(self) -> int:
        """Rows left out for a missing value, a weight of zero or no trials."""
        return sum(response.n_dropped for response in self._design.responses)

    @property
    def method(self) -> str:
        return self._options.method

    @property
    def reml(self) -> bool:
        return self._options.reml

    @property
    def converged(self) -> bool:
        return self._solution.converged

    @property
    def at_boundary(self) -> bool:
        """Whether a covariance matrix is singular, or a family's parameter at the end of its range."""
        return bool(self._solution.boundaries)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says about convergence, boundaries, standard errors and the approximation."""
        solution = self._solution
        failure = [f"The fit did NOT converge: {solution.failure}."] if solution.failure else []
        return (*failure, *solution.boundaries, *solution.cautions, *filter(None, [solution.advice]))

    @property
    def details(self) -> dict[str, Any]:
        """`expansion_size` and `variance_bias`; and `variance_correction`, `draws` or `nodes` if used."""
        return {"expansion_size": self._solution.expansion_size, **self._solution.details}

    @property
    def history(self) -> pd.DataFrame:
        """Each iteration's stage, log-likelihood, and distance from the root in standard errors."""
        return pd.DataFrame(list(self._solution.history), columns=Iteration._fields).rename_axis("iteration")

    def summary(self) -> Summary:
        """Text that shows as HTML in a notebook."""
        return summarise(self)

    predict = prediction.predict
    fitted = prediction.fitted
    residuals = prediction.residuals
    simulate = prediction.simulate
    confint = inference.confint
    profile = inference.profile
    contrast = inference.contrast
    anova = inference.anova
    bootstrap = resampling.bootstrap
    jackknife = resampling.jackknife
    influence = influence.influence
    save = storage.save

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"<jaxglmm fit by {self.method}: n_obs {self.n_obs:,}, loglik {self.loglik:.4f}, {state}>"

    def __reduce__(self) -> tuple:
        return Fit, (self._design, self._encoder, self._options, self._solution)

    @cached_property
    def _problem(self) -> Problem:
        """The model on the device again, with these estimates as its start."""
        with jax.enable_x64(True):
            return Problem(self._design, self.reml, self._options.memory_limit, self._solution.estimates)

    @cached_property
    def _covariances(self) -> list[Covariance]:
        return covariances(self._design, self._solution.estimates)

    @cached_property
    def _quantities(self) -> list[Quantity]:
        return quantities(self._design, self._solution.estimates)

    def _of_kind(self, kind: str) -> list[Quantity]:
        return [quantity for quantity in self._quantities if quantity.kind == kind]

    def _rows(self, kind: str) -> pd.DataFrame:
        own = self._of_kind(kind)
        values = [(quantity.value, standard_error(quantity, self._solution)) for quantity in own]
        return pd.DataFrame(values, _by_owner(own), ["estimate", "se"], dtype=float)

    def _series(self, kind: str, column: str) -> pd.Series:
        own = self._of_kind(kind)
        values = [q.value if column == "estimate" else standard_error(q, self._solution) for q in own]
        is_joint = len(self._design.responses) > 1
        index = _by_owner(own) if is_joint else pd.Index([q.name for q in own], name="term")
        return pd.Series(values, index, float, column)

    def _by_level(self, arrays: Any) -> dict[str, pd.DataFrame]:
        pairs = zip(self._design.groups, arrays, strict=True)
        return {
            group.name: pd.DataFrame(own, group.levels, list(group.dimensions), copy=True)
            for group, own in pairs
        }


def _by_owner(own: list[Quantity]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [[q.owner for q in own], [q.name for q in own]], names=["response", "term"]
    )


def _frame(covariance: Covariance) -> pd.DataFrame:
    value = covariance.matrix.value
    return pd.DataFrame(0.5 * (value + value.T), list(covariance.labels), list(covariance.labels))
