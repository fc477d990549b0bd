"""Loadings and scores of reduced-rank groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxglmm as jg
from jaxglmm.marginal import packing

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
LOADINGS = np.array([[1.0, 0.0], [0.6, 0.9], [-0.4, 0.8], [0.9, -0.3], [0.2, 0.5]])


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(0)
    return rng.normal(size=(200, 2)) @ LOADINGS.T + rng.normal(0, 0.6, (200, 5))


def factor_model(answers, rank, **options):
    data = (
        pd.DataFrame(answers, columns=list("abcde"))
        .melt(var_name="item", ignore_index=False)
        .reset_index(names="id")
    )
    return jg.fit(
        "value ~ 0 + item + (0 + item | id)",
        data,
        covariance={"id": jg.covariance.reduced_rank(rank)},
        **options,
    )


def test_two_factors_match_probabilistic_principal_components(answers):
    fit, centred = factor_model(answers, 2), answers - answers.mean(0)
    values, vectors = np.linalg.eigh(centred.T @ centred / 200)
    noise, loadings = values[:3].mean(), fit.loadings["id"].to_numpy()
    assert_allclose(
        loadings @ loadings.T, (vectors[:, 3:] * (values[3:] - noise)) @ vectors[:, 3:].T, atol=1e-4
    )
    assert loadings[0, 1] == 0 and (loadings.sum(0) > 0).all()

    posterior = np.linalg.inv(loadings.T @ loadings / noise + np.eye(2))
    assert_allclose(fit.scores["id"], centred @ loadings @ posterior / noise, atol=1e-3)
    assert_allclose(fit.score_se["id"], np.tile(np.sqrt(np.diag(posterior)), (200, 1)), rtol=1e-3)

    def loglik(theta):
        own = np.insert(theta[:9], 5, 0).reshape(2, 5).T
        return stats.multivariate_normal(cov=own @ own.T + theta[9] * np.eye(5)).logpdf(centred).sum()

    theta = np.r_[np.delete(loadings.T.ravel(), 5), noise]
    information = -optimize.approx_fprime(theta, lambda at: optimize.approx_fprime(at, loglik, 1e-5), 1e-4)
    errors = fit.variance_components.loc["id"].filter(like="loading", axis=0).se
    assert_allclose(errors.dropna(), np.sqrt(np.diag(np.linalg.inv(information)))[:9], rtol=5e-3)
    assert fit.confint(parameters="id: loading(item[a], 2)").note.item() == "held fixed"
    assert next(line for line in fit.summary().splitlines() if "item[a]" in line).split()[3:5] == [
        "0",
        "fixed",
    ]


def test_one_factor_fixes_the_correlations(answers):
    fit = factor_model(answers, 1)
    intervals = fit.confint()
    assert set(intervals.filter(like="cor(", axis=0).note) == {"held fixed"} and "Corr" not in fit.summary()
    name = "id: loading(item[b], 1)"
    profile = fit.confint(parameters=name, method="profile")
    assert_allclose(
        profile.loc[name, ["lower", "upper"]].astype(float),
        intervals.loc[name, ["lower", "upper"]].astype(float),
        rtol=0.05,
    )


@pytest.mark.parametrize("method", ["laplace", "fully_exponential", "ep", "quadrature"])
def test_keeping_only_the_factors_changes_no_result(answers, method, monkeypatch):
    def results():
        fit = factor_model(answers[:80] > 0, 1, family="binomial", method=method)
        return np.r_[
            fit.loglik, fit.loadings["id"][1], fit.se, fit.score_se["id"][1], fit.predict(interval=0.9).se
        ]

    thin = results()
    monkeypatch.setattr(packing, "_MOST_KEPT", 5)
    assert_allclose(thin, results(), rtol=2e-3, atol=1e-4)


def test_a_factor_that_the_data_lack_is_on_the_boundary():
    noise = np.random.default_rng(0).normal(size=(200, 5))
    white = np.linalg.qr(noise - noise.mean(0))[0] * 200**0.5
    fit = factor_model(white * [2, 1, 1, 1, 1], 2)
    assert fit.converged and fit.at_boundary
    assert_allclose(np.diag(fit.covariance["id"]), [3, 0, 0, 0, 0], atol=1e-3)
