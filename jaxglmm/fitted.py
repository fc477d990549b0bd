"""The public face of a fit: each member hands the fit's record to a function of `results`."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial, wraps
from inspect import signature
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from jaxglmm.covariance.base import Structure
from jaxglmm.families.base import Family
from jaxglmm.messages import require_keywords
from jaxglmm.optimise.solution import Iteration
from jaxglmm.results import estimates, explained, inference, influence, prediction, publishing, resampling
from jaxglmm.results.derivative_check import warn_of_changed_families
from jaxglmm.results.record import Record
from jaxglmm.results.summary import Summary, summarise
from jaxglmm.storage import archive

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_FROM_R = {
    "type": "scale",
    "re_form": "effects",
    "newdata": "data",
    "nsim": "n",
    "ddf": "df",
    "specs": "factors",
}


def _method(
    function: Callable[Concatenate[Record, Arguments], Result],
) -> Callable[Concatenate["Fit", Arguments], Result]:
    """A function of the record as a method of Fit, with its signature and its help."""

    @wraps(function)
    def method(fit: "Fit", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _require_known(function, args, kwargs)
        warn_of_changed_families(record_of(fit).design)
        if callable(statistic := kwargs.get("statistic")):
            kwargs["statistic"] = partial(_on_fit, statistic)
        return function(record_of(fit), *args, **kwargs)

    return method


def _require_known(function: Callable[..., Any], args: tuple[Any, ...], names: Iterable[str]) -> None:
    if function is inference.anova and any(isinstance(argument, Fit) for argument in args):
        raise TypeError(
            "anova() tests the terms of one fit. For two fits, use jaxglmm.compare(first, second)."
        )
    known = list(signature(function).parameters)
    from_r = {theirs: f"{ours}=" for theirs, ours in _FROM_R.items() if ours in known}
    require_keywords(function.__name__, names, known, from_r)


def _on_fit(statistic: Callable[["Fit"], Any], record: Record) -> Any:
    """A user's statistic takes a Fit."""
    return statistic(Fit(record))


class Fit:
    """What `fit` and `Model.fit` return. With several responses, tables gain a first level, the response."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def coef(self) -> pd.Series:
        """The fixed effects."""
        return estimates.values(self._record, "coefficient")

    @property
    def se(self) -> pd.Series:
        """Their standard errors, from the observed information."""
        return estimates.standard_errors(self._record, "coefficient")

    @property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return estimates.vcov(self._record)

    @property
    def family_params(self) -> pd.Series:
        """The families' own parameters, such as a normal response's `sigma`."""
        return estimates.values(self._record, "family")

    @property
    def family_params_se(self) -> pd.Series:
        return estimates.standard_errors(self._record, "family")

    @property
    def covariance(self) -> dict[str, pd.DataFrame]:
        """Each group's covariance matrix, G."""
        return estimates.group_covariances(self._record)

    @property
    def error_covariance(self) -> dict[str, pd.DataFrame]:
        """R, by visits, of each response that has `errors`."""
        return estimates.error_covariances(self._record)

    @property
    def variance_components(self) -> pd.DataFrame:
        """Variances, standard deviations, covariances and correlations of G and R, with standard errors."""
        return estimates.variance_components(self._record)

    @property
    def effects(self) -> dict[str, pd.DataFrame]:
        """Each group's EBLUPs, a row for each level."""
        return estimates.effects(self._record)

    @property
    def effect_se(self) -> dict[str, pd.DataFrame]:
        """The effects' posterior standard deviations, given the estimates."""
        return estimates.effect_errors(self._record)

    @property
    def loadings(self) -> dict[str, pd.DataFrame]:
        """Of each `reduced_rank` matrix, which is loadings @ loadings.T. They are zero above the diagonal."""
        return estimates.loadings(self._record)

    @property
    def scores(self) -> dict[str, pd.DataFrame]:
        """Each `reduced_rank` group's predicted factors, a row for each level."""
        return {name: table["estimate"] for name, table in estimates.scores(self._record).items()}

    @property
    def score_se(self) -> dict[str, pd.DataFrame]:
        """The factors' posterior standard deviations, given the estimates."""
        return {name: table["se"] for name, table in estimates.scores(self._record).items()}

    @property
    def loglik(self) -> float:
        """With all constants; the restricted log-likelihood under REML."""
        return self._record.solution.loglik

    @property
    def loglik_method(self) -> str:
        """Which approximation `loglik` is: "exact", "laplace", "ep", "quadrature" or "monte_carlo"."""
        return self._record.solution.loglik_method

    @property
    def aic(self) -> float:
        return estimates.aic(self._record)

    @property
    def bic(self) -> float:
        return estimates.bic(self._record)

    @property
    def n_params(self) -> int:
        return estimates.n_params(self._record)

    @property
    def n_obs(self) -> int | float:
        """Observations in all responses; a row counts as often as its weight says."""
        return estimates.n_obs(self._record)

    @property
    def n_dropped(self) -> int:
        """Rows left out for a missing value, a weight of zero or no trials."""
        return sum(response.n_dropped for response in self._record.design.responses)

    @property
    def method(self) -> str:
        return self._record.options.method

    @property
    def reml(self) -> bool:
        return self._record.options.reml

    @property
    def converged(self) -> bool:
        return self._record.solution.converged

    @property
    def at_boundary(self) -> bool:
        """Whether a covariance matrix is singular, or a family's parameter at the end of its range."""
        return bool(self._record.solution.boundaries)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says about convergence, boundaries, standard errors and the approximation."""
        return self._record.solution.notes

    @property
    def details(self) -> dict[str, Any]:
        """`expansion_size` and `variance_bias`; and `variance_correction`, `draws` or `nodes` if used.

        monte_carlo adds `monte_carlo_error` (in standard errors, of the worst function of the estimates),
        `loglik_error`, `standard_error_error` (relative) and `r_hat`. A fit that ended with the iterative
        solver has `solver`, `probes`, and their noise: `solver_error` (in standard errors), `loglik_error`
        and `effect_se_error` (relative).
        """
        return {"expansion_size": self._record.solution.expansion_size, **self._record.solution.details}

    @property
    def history(self) -> pd.DataFrame:
        """Each iteration's stage, log-likelihood, and distance from the root in standard errors."""
        table = pd.DataFrame(list(self._record.solution.history), columns=Iteration._fields)
        return table.rename_axis("iteration")

    def summary(self) -> Summary:
        """Text that shows as HTML in a notebook."""
        return summarise(self._record)

    predict = _method(prediction.predict)
    fitted = _method(prediction.fitted)
    residuals = _method(prediction.residuals)
    simulate = _method(prediction.simulate)
    confint = _method(inference.confint)
    profile = _method(inference.profile)
    contrast = _method(inference.contrast)
    anova = _method(inference.anova)
    marginal_means = _method(inference.marginal_means)
    pairwise = _method(inference.pairwise)
    r_squared = _method(explained.r_squared)
    icc = _method(explained.icc)
    check = _method(prediction.check)
    bootstrap = _method(resampling.bootstrap)
    jackknife = _method(resampling.jackknife)
    influence = _method(influence.influence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data's arrays for `jaxglmm.load`. Only a whole file replaces an old one."""
        fit = self._record
        archive.save(path, fit.design, fit.encoder, fit.options, fit.solution)

    # The plug-in attributes of the package maketables.
    __maketables_coef_table__ = property(_method(publishing.coefficient_table))
    __maketables_stat__ = _method(publishing.statistic)
    __maketables_depvar__ = property(_method(publishing.outcomes))
    __maketables_default_stat_keys__ = property(_method(publishing.usual_statistics))
    __maketables_stat_labels__ = publishing.LABELS

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        how = "REML" if self.reml else "maximum likelihood" if self.loglik_method == "exact" else self.method
        return f"<jaxglmm fit by {how}: n_obs {self.n_obs:,}, loglik {self.loglik:.4f}, {state}>"


def record_of(fit: Fit) -> Record:
    return fit._record


def load(
    path: str | os.PathLike[str],
    *,
    families: Mapping[str, Family] | None = None,
    structures: Mapping[str, Structure] | None = None,
    memory_limit: float | None = None,
) -> Fit:
    """Read a fit that `Fit.save` wrote.

    A file holds no code, so pass your own families and covariance structures back in, by their names.
    A family may also go by the name of its response. `memory_limit`, in GB, is that of `Model.fit`, for
    intervals, profiles and resampling.
    """
    design, encoder, options, solution = archive.load(path, families=families, structures=structures)
    return Fit(Record(design, encoder, replace(options, memory_limit=memory_limit), solution))
