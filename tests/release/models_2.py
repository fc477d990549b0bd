"""One small simulated model for each thing that format 2 added."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxglmm as jg
from benchmarks import processes
from tests.release import saved

NAMES = np.array([f"g{number:02}" for number in range(16)])


def simulated_table():
    rng = np.random.default_rng(12)
    level, place = np.repeat(np.arange(16), 8), np.tile(np.arange(4), 32)
    table = pd.DataFrame({"g": NAMES[level], "visit": place + 1, "x": rng.normal(size=128).round(2)})
    subject = np.repeat(np.arange(32), 4)
    table = table.assign(subject=subject, arm=np.array(["a", "b"])[subject % 2], h=rng.integers(9, size=128))
    table = table.assign(exposure=rng.uniform(0.5, 2, 128), east=rng.random(128), north=rng.random(128))
    eta = 0.5 * table.x + 0.4 * (table.arm == "b") + rng.normal(0, 0.8, 16)[level]
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(4), range(4))))
    distances = np.hypot(*(np.subtract.outer(*[table[axis].to_numpy()] * 2) for axis in ("east", "north")))
    field = np.linalg.cholesky(np.exp(-distances / 0.3)) @ rng.normal(size=128)
    counts = rng.negative_binomial(3, 3 / (3 + table.exposure * np.exp(1 + 0.6 * eta)))
    time = np.exp(rng.logistic(eta, 0.4))
    return table.assign(
        y=eta + rng.normal(size=128) * np.exp(rng.normal(0, 0.6, 16)[level]),
        crossed=eta + rng.normal(size=9)[table.h] + rng.normal(size=128),
        serial=eta + (rng.normal(size=(32, 4)) @ root.T).ravel() * np.where(table.arm == "a", 0.7, 1.3),
        spatial=0.5 * table.x + field + rng.normal(0, 0.4, 128),
        smooth=0.5 * table.x
        + (np.sin(np.arange(16) / 2.5) + rng.normal(0, 0.4, 16))[level]
        + rng.normal(0, 0.7, 128),
        items=rng.normal(size=16)[level] * np.array([1.0, 0.7, 1.3, 0.9])[place] + rng.normal(0, 0.5, 128),
        sloped=eta + table.x * rng.normal(0, 0.5, 16)[level] + rng.normal(0, 0.6, 128),
        count=counts,
        inflated=counts * (rng.random(128) > 0.3),
        even=rng.binomial(6, expit(0.5 * eta)),  # less dispersed than a Poisson count
        success=rng.binomial(1, expit(eta)),
        amount=rng.gamma(2, np.exp(0.5 * eta) / 2) * (rng.random(128) > 0.25),
        share=np.clip(expit(eta + rng.logistic(size=128)) * 1.2 - 0.1, 0, 1),
        choice=np.array(["p", "q", "r"])[np.digitize(eta + rng.logistic(size=128), [-0.5, 0.9])],
        grade=np.digitize(eta + rng.logistic(size=128), [-1, 0, 1.2]),
        time=np.minimum(time, 3),
        lost=(time > 3).astype(int),
    )


def fits():
    """Each kind's name, and its fit."""
    table = simulated_table()
    for group in (formula_fits, family_fits, covariance_fits, method_fits):
        yield from group(table)
    with tempfile.TemporaryDirectory() as folder:
        processes.run("tests.release.models_2:fit_own_part", 2, Path(folder), 400, 1)
        yield "several_processes", jg.load(Path(folder) / "0")


def formula_fits(table):
    yield "references", jg.fit("y ~ arm * x + C(visit) + (1 | g)", table, reml=True)
    cells = table[(table.arm == "a") | (table.visit != 3)]
    yield "empty_cell", jg.fit("y ~ arm * C(visit) + x + (1 | g)", cells)
    yield "dot_and_constants", jg.fit("y ~ . - g + sin(pi * x) + (1 | g)", table[["y", "x", "arm", "g"]])
    yield "new_transforms", jg.fit("y ~ ns(x, df=3) + relevel(arm, ref='b') + (1 | g)", table)
    yield "cubic_spline", jg.fit("y ~ arm + cr(x, df=4) + (1 | g)", table)


def family_fits(table):
    def by_laplace(outcome, family, **options):
        return jg.fit(f"{outcome} ~ x + arm + (1 | g)", table, family=family, method="laplace", **options)

    yield "several_predictors", by_laplace("y", "normal", params={"sigma": "~ 1 + (1 | g)"})
    yield "parameter_offset", by_laplace("y", "normal", params={"sigma": "~ arm + offset(log(exposure))"})
    yield "multinomial", by_laplace("choice", "multinomial")
    yield "limit", by_laplace("even", "negative_binomial_1")
    yield "zero_inflated", by_laplace("inflated", "zero_inflated_negative_binomial", params={"zero": "~ x"})
    yield "hurdle", by_laplace("amount", "hurdle_gamma")
    yield "censored", by_laplace("time", "censored_lognormal", columns={"censored": "lost"})
    wrapped = jg.families.censored(saved.log_logistic)
    yield "wrapped_user_family", by_laplace("time", wrapped, columns={"censored": "lost"})
    positive = table[table["count"] > 0]
    yield "truncated", jg.fit("count ~ x + (1 | g)", positive, family="truncated_poisson", method="laplace")
    yield "tweedie", by_laplace("amount", "tweedie")
    yield "ordered_beta", by_laplace("share", "ordered_beta")
    yield "skew_normal", by_laplace("time", "skew_normal")
    yield "generalized_poisson", by_laplace("count", "generalized_poisson")
    yield "conway_maxwell_poisson", by_laplace("even", "conway_maxwell_poisson")
    yield "spaced_thresholds", by_laplace("grade", "ordinal_equidistant")
    yield "symmetric_thresholds", by_laplace("grade", "ordinal_symmetric")


def covariance_fits(table):
    def with_errors(*layout, by=None, **options):
        return jg.fit("serial ~ x + (1 | g)", table, errors=jg.Errors(*layout, by=by), **options)

    structures = jg.covariance
    yield "error_strata", with_errors("compound_symmetry", "subject", "visit", by="arm")
    yield "error_correlations", with_errors("toeplitz", "subject", "visit", params={"sigma": "~ arm"})
    yield "heterogeneous", with_errors("heterogeneous_ar1", "subject", "visit")
    yield "arma", with_errors(structures.arma(1, 1), "subject", "visit")
    copies = pd.concat(
        [table.assign(subject=table.subject + 32 * copy) for copy in range(4)], ignore_index=True
    )
    copies["when"] = copies.visit + np.random.default_rng(0).uniform(0, 0.5, 512)
    yield "own_times", jg.fit("serial ~ x + (1 | g)", copies, errors=jg.Errors("ar1", "subject", "when"))
    field = jg.Errors(structures.exponential(nugget=True), "subject", ["east", "north"])
    yield "spatial_errors", jg.fit("spatial ~ x", table, errors=field)
    places = pd.DataFrame({"east": np.arange(17.0)}, [*NAMES, "unseen"])
    for name, nearby in (
        ("sites", structures.matern(places, smoothness=1.5)),
        ("spherical", structures.spherical(places)),
    ):
        yield name, jg.fit("smooth ~ x + (1 | g)", table, level_covariance={"g": nearby})
    parents = {"animal": NAMES[4:], "sire": NAMES[:12:2].repeat(2), "dam": NAMES[1:12:2].repeat(2)}
    related = {"g": structures.pedigree(parents)}
    yield "pedigree", jg.fit("y ~ x + (1 | g)", table, level_covariance=related, reml=True)
    one_factor = {"g": structures.reduced_rank(1)}
    yield "loadings", jg.fit("items ~ 1 + (0 + C(visit) | g)", table, covariance=one_factor)
    yield "user_structure", jg.fit("sloped ~ x + (x | g)", table, covariance={"g": saved.sds_two_to_one})


def method_fits(table):
    for method in ("auto", "ep", "quadrature", "monte_carlo"):
        yield method, jg.fit("success ~ x + (1 | g)", table, family="binomial", method=method)
    crossed = table.assign(visit=table.h)
    yield "iterative", jg.fit("crossed ~ x + (1 | g) + (1 | visit)", crossed, solver="iterative")


def fit_own_part(folder):
    table, index = simulated_table(), jax.process_index()
    part = table[(table.g < "g08") == (index == 0)]
    jg.fit("y ~ x + (1 | g)", part, device=jax.devices()).save(folder / str(index))
