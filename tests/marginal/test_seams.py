"""Flat priors on effects, a log prior on theta, and a model matrix that is not an array."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import jaxglmm as jg
from jaxglmm.design import build_design
from jaxglmm.design.matrix import ModelMatrix
from jaxglmm.fitted import record_of
from jaxglmm.linalg.prior import Flat
from jaxglmm.marginal.log_prior import Ridge
from jaxglmm.marginal.methods.expansions import LaplaceLikelihood
from jaxglmm.marginal.packing import arrays_of
from jaxglmm.marginal.traced import TracedProblem
from jaxglmm.optimise.driver import estimate
from jaxglmm.optimise.options import Options

pytestmark = pytest.mark.usefixtures("float64")


def with_flat_prior(response, name, size):
    """The effects of the group `name` stand for coefficients."""
    design, _ = build_design({"y": response}, {name: jg.covariance.known(np.eye(size))}, None)
    groups = [replace(g, prior=Flat(len(g.levels))) if g.name == name else g for g in design.groups]
    return replace(design, groups=tuple(groups))


def solved(design, **options):
    options = Options("laplace", **options)
    return estimate(options.problem(design), options)


def test_coefficients_with_a_flat_prior_give_lme4s_reml(r_data):
    sleep = r_data("lme4", "sleepstudy").assign(everyone=1)
    response = jg.Response("Reaction ~ 0 + (Days | everyone) + (Days | Subject)", sleep)
    solution = solved(with_flat_prior(response, "everyone", 2))
    assert solution.converged and -2 * solution.loglik == pytest.approx(1743.6283, abs=1e-3)
    assert_allclose(solution.effects[0], [[251.4051, 10.46729]], rtol=1e-6)
    assert_allclose(np.sqrt(np.diag(solution.effect_covariances[0][0])), [6.8246, 1.54579], rtol=1e-4)


def test_they_give_glmmtmbs_reml_for_a_binomial(r_data):
    herds = r_data("lme4", "cbpp")
    response = jg.Response(
        "incidence ~ 0 + (1 | period) + (1 | herd)", herds, family="binomial", trials="size"
    )
    solution = solved(with_flat_prior(response, "period", 1))
    assert solution.converged and solution.loglik == pytest.approx(-93.1990671, abs=1e-4)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_factor_with_a_flat_prior_is_eliminated_like_any_group(solver):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"many": np.arange(900) % 150, "g": rng.integers(0, 130, 900)})
    table["y"] = 5 * rng.normal(size=150)[table.many] + rng.normal(size=130)[table.g] + rng.normal(size=900)
    design = with_flat_prior(jg.Response("y ~ 0 + (1 | many) + (1 | g)", table), "many", 1)
    assert Options().problem(design).ordering.order[0] == 0
    X, Z = (pd.get_dummies(table[name]).to_numpy(float) for name in ("many", "g"))
    contrasts = np.linalg.svd(X)[0][:, 150:]
    values, vectors = np.linalg.eigh(contrasts.T @ Z @ Z.T @ contrasts)
    residuals = vectors.T @ contrasts.T @ table.y

    def minus_loglik(logs):
        sds = np.sqrt(np.exp(logs[0]) * values + np.exp(logs[1]))
        return np.linalg.slogdet(X.T @ X)[1] / 2 - stats.norm.logpdf(residuals, 0, sds).sum()

    solution, best = solved(design, solver=solver), optimize.minimize(minus_loglik, [0, 0])
    assert solution.converged
    assert solution.loglik == pytest.approx(-best.fun, abs=1e-5 + 4 * solution.loglik_error)


def test_a_log_prior_is_maximised_with_the_likelihood_on_the_host_and_in_a_trace():
    rng = np.random.default_rng(0)
    y, g = 3 + rng.normal(size=8).repeat(5) + rng.normal(size=40), np.arange(8).repeat(5)
    design, _ = build_design({"y": jg.Response("y ~ 1 + (1 | g)", {"y": y, "g": g})}, None, None)
    options = Options("laplace")
    problem = replace(options.problem(design), log_prior=Ridge(np.zeros(3), np.array([2.0, 0, 0])))

    def loglik(values):
        covariance = np.exp(values[1]) * (g == g[:, None]) + np.exp(values[2]) * np.eye(40)
        return stats.multivariate_normal.logpdf(y - values[0], cov=covariance)

    best = optimize.minimize(lambda values: values[0] ** 2 - loglik(values), [1.0, 0, 0], tol=1e-9)
    solution = estimate(problem, options)
    assert solution.estimates.theta[0] == pytest.approx(best.x[0], abs=1e-4)
    assert solution.loglik == pytest.approx(loglik(best.x), abs=1e-3)
    traced = TracedProblem.of(problem).with_arrays([arrays_of(design.responses[0])])
    score, evaluation = traced.evaluate(problem.coordinates.theta_of(solution.estimates), LaplaceLikelihood())
    assert_allclose(score, 0, atol=1e-3)
    assert evaluation.loglik == pytest.approx(-best.fun, abs=1e-6)


@dataclass(frozen=True)
class SparseMatrix(ModelMatrix):
    cells: sparse.csr_array
    names: tuple
    terms: tuple

    def times(self, coefficients):
        return self.cells @ coefficients

    def transposed_times(self, rows):
        return self.cells.T @ rows

    def triangle(self, weights, centre=None):
        return np.linalg.cholesky((self.cells.T @ (self.cells * weights[:, None])).toarray()).T

    def take(self, rows):
        return replace(self, cells=self.cells[rows])

    def dense(self):
        return self.cells.toarray()


def test_a_fit_and_what_follows_read_a_model_matrix_only_through_its_interface(r_data, tmp_path):
    fit = jg.fit("Reaction ~ C(Days) + (1 | Subject)", r_data("lme4", "sleepstudy"), reml=True)
    record = record_of(fit)
    (response,) = record.design.responses
    X = response.predictors.X
    predictors = replace(response.predictors, X=SparseMatrix(sparse.csr_array(X.dense()), X.names, X.terms))
    design = replace(record.design, responses=(replace(response, predictors=predictors),))
    other = jg.Fit(replace(record, design=design, solution=solved(design, reml=True)))
    other.save(tmp_path / "fit")
    for each in (other, jg.load(tmp_path / "fit")):
        assert_allclose(each.predict(interval=0.9), fit.predict(interval=0.9), rtol=1e-6)
        assert_allclose(each.anova(df="kenward_roger"), fit.anova(df="kenward_roger"), rtol=1e-5)
        assert_allclose(each.r_squared(), fit.r_squared(), rtol=1e-6)
