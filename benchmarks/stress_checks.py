"""What must hold after any converged fit. Each check returns what is wrong, or None if it does not apply."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.stats import chi2

import jaxglmm as jg
from benchmarks.stress_models import Case
from jaxglmm.fitted import record_of
from jaxglmm.optimise.driver import estimate
from jaxglmm.results.record import Record
from jaxglmm.results.resampling.replicate import Job, Worker
from jaxglmm.results.resampling.schemes import Simulation

Check = Callable[[Case, jg.Model, jg.Fit], str | None]
_PAPERS = ("first_order", "corrected_mean", "fully_exponential")
_CHANCE = 6  # reported errors of a log-likelihood, by which two may differ


def _noise(*fits: jg.Fit) -> float:
    return _CHANCE * sum(fit.details.get("loglik_error", 0.0) for fit in fits)


def _difference(fit: jg.Fit, other: jg.Fit, loglik: float, in_errors: float) -> str:
    gap, shift = other.loglik - fit.loglik, ((other.coef - fit.coef).abs() / fit.se).max()
    if fit.method == "monte_carlo":
        in_errors = _CHANCE * fit.details["monte_carlo_error"] + in_errors
    is_wrong = abs(gap) > loglik + _noise(fit, other) or shift > in_errors
    return f"the log-likelihood moves by {gap:.3g}, a coefficient by {shift:.3g} s.e." * bool(is_wrong)


def numbers(case: Case, model: jg.Model, fit: jg.Fit) -> str:
    """Every estimate is finite, and a missing standard error has a note."""
    matrices = [*fit.covariance.values(), *fit.effects.values()]
    if not any("negative variance" in note for note in fit.notes):
        matrices += fit.effect_se.values()
    values = [fit.loglik, *fit.coef, *fit.family_params, *(np.sum(table.to_numpy()) for table in matrices)]
    is_explained = any("standard error" in note or "no finite" in note for note in fit.notes)
    is_wrong = not np.isfinite(values).all() or (fit.se.isna().any() and not is_explained)
    return "not finite" * bool(is_wrong)


def root(case: Case, model: jg.Model, fit: jg.Fit) -> str | None:
    """A true root stays put when the fit goes on from it with a far smaller tolerance."""
    if fit.method == "monte_carlo":
        return None
    again = model.fit(
        fit.method, start=fit, tolerance=3e-7, standard_errors=False, max_iterations=40, **case.options
    )
    # A method that maximises nothing is on a slope, where a slight change in its draws shows.
    return _difference(fit, again, 0.02 if "draws" in fit.details else 2e-3, 0.01)


def units(case: Case, model: jg.Model, fit: jg.Fit) -> str | None:
    """The covariate's origin and units change no fitted value."""
    if case.traits["covariate"] == "standard" or fit.method == "monte_carlo":
        return None
    tidy = case.model(case.table.assign(x=case.table.z)).fit(fit.method, **case.options)
    if not tidy.converged:
        return f"with a tidy covariate, {tidy.notes[0]}"
    # The restricted likelihood counts the determinant of X' V^-1 X, which has the covariate's units.
    gap = tidy.loglik - fit.loglik - fit.reml * np.log(case.table.x.std() / case.table.z.std())
    return f"the log-likelihood moves by {gap:.3g}" * bool(abs(gap) > 0.01 + _noise(fit, tidy))


def intervals(case: Case, model: jg.Model, fit: jg.Fit) -> str | None:
    """Limits are ordered round the estimate; and finite, or else a note says why not."""
    if fit.se.isna().all():
        return None
    wald = fit.confint()
    wald = wald[(wald.note == "") | wald.lower.notna()]
    predicted = fit.predict(case.table[:8], response="y", interval=0.95)
    means = fit.marginal_means("kind", response="y", scale="link")
    fit.anova()
    for name, table in (("Wald", wald), ("prediction", predicted), ("marginal mean", means)):
        lower, middle, upper = (table[column].to_numpy() for column in ("lower", "estimate", "upper"))
        slack = 1e-9 * np.abs(middle)
        is_ordered = (lower <= middle + slack) & (middle - slack <= upper)
        is_missing = np.isnan(lower) & np.isnan(upper) & bool(record_of(fit).solution.flat.any())
        if not (is_ordered | is_missing).all():
            return f"{name} limits are not ordered"
        if not np.isfinite(middle).all() or (name == "marginal mean" and np.isinf([lower, upper]).any()):
            return f"{name} limits are not finite"
    return ""


def profile(case: Case, model: jg.Model, fit: jg.Fit) -> str | None:
    """A fit that holds the slope at a limit of its profile interval has lost 3.84 in deviance."""
    if fit.method == "monte_carlo" or case.outcome.family == "multinomial":
        return None
    method = "laplace" if fit.method in _PAPERS else fit.method
    peak = model.fit(method, start=fit, standard_errors=False) if fit.reml or method != fit.method else fit
    if not peak.converged:
        return None
    name = "y: x" if case.design == "joint with normal" else "x"
    limit = peak.confint(method="profile", parameters=[name]).iloc[0][["lower", "upper"][case.seed % 2]]
    if not np.isfinite(limit):  # and it has said why
        return None
    table = case.table.assign(held=limit * (case.table.x - case.table.x.mean()))
    restricted = case.model(table, "kind + offset(held)")
    fits = [restricted.fit(method, standard_errors=False)]
    claimed, slack = chi2.ppf(0.95, 1), 0.05 + 2 * _noise(peak, *fits)
    if not fits[0].converged or 2 * (peak.loglik - fits[0].loglik) > claimed + slack:
        fits.append(restricted.fit(method, standard_errors=False, start=peak))
    if not (logliks := [each.loglik for each in fits if each.converged]):
        return None
    deviance = 2 * (peak.loglik - max(logliks))
    return f"the deviance at the limit is {deviance:.3f}" * bool(abs(deviance - claimed) > slack)


def replicate(case: Case, model: jg.Model, fit: jg.Fit) -> str | None:
    """A bootstrap replicate, which starts from the fit, ends no lower than a cold fit of its data."""
    if fit.method == "monte_carlo":
        return None
    record, scheme = record_of(fit), Simulation(case.seed)
    try:
        design = scheme.design(record, 0)
    except jg.InputError:
        return None
    job = Job(record, scheme, lambda refit: refit.solution.loglik, ("statistic",))
    warm = Worker(job).refit_and_measure(0)  # `run` would compile every kernel first
    options = replace(record.options, standard_errors=False)
    try:
        with jax.enable_x64(True):
            cold = jg.Fit(Record(design, record.encoder, options, estimate(options.problem(design), options)))
    except jg.InputError:
        return None
    if not cold.converged:
        return None
    if warm.failure:
        return f"only the replicate fails: {warm.failure}"
    gap = warm.values[0] - cold.loglik
    return f"the replicate's log-likelihood differs by {gap:.3g}" * bool(abs(gap) > 0.01 + _noise(cold))


def solvers(case: Case, model: jg.Model, fit: jg.Fit) -> str | None:
    """The iterative solver agrees with the direct one."""
    if case.layout.is_nested or fit.method in ("quadrature", "monte_carlo"):
        return None
    other = model.fit(fit.method, solver="iterative", **case.options)
    if not other.converged:
        return f"the iterative solver: {other.notes[0]}"
    ratio = (other.se / fit.se - 1).abs().max()
    return _difference(fit, other, 0.02, 0.1) or f"a s.e. differs by {ratio:.1%}" * bool(ratio > 0.02)


def saving(case: Case, model: jg.Model, fit: jg.Fit) -> str:
    """A loaded fit prints and predicts the same."""
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.npz")
        loaded = jg.load(path)
    ours, theirs = (pd.DataFrame(each.predict(case.table, response="y")) for each in (fit, loaded))
    return "differs once loaded" * (not ours.equals(theirs) or str(fit.summary()) != str(loaded.summary()))


CHECKS: list[Check] = [numbers, root, units, intervals, profile, replicate, solvers, saving]
