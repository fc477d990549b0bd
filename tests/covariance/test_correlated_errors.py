"""Variance formulas, strata, ARMA and distance, against nlme and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxglmm as jg
from tests.results.peers import PEER, assert_as_peer

pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")
PLACE = ["latitude", "longitude"]


@pytest.fixture(scope="module")
def teeth(r_data):
    data = r_data("nlme", "Orthodont").drop([3, 6, 7, 29, 70, 99])
    return data.assign(visit=data.age // 2 - 3, Sex=pd.Categorical(data.Sex, ["Male", "Female"]))


@pytest.fixture(scope="module")
def mares(r_data):
    return r_data("nlme", "Ovary").assign(day=lambda rows: rows.groupby("Mare").cumcount())


def assert_as_gls(fit, name):
    assert_as_peer([fit.loglik, *fit.coef, *fit.se], name)
    assert fit.loglik == pytest.approx(PEER[name][0, 0], abs=1e-3)


def assert_saves(fit, folder):
    fit.save(folder / "fit")
    loaded = jg.load(folder / "fit")
    assert loaded.summary() == fit.summary() and loaded.simulate(seed=0).equals(fit.simulate(seed=0))


@pytest.mark.parametrize(
    ("name", "structure", "params"),
    [
        ("heterogeneous_ar1", None, None),
        ("heterogeneous_compound_symmetry", None, None),
        ("heterogeneous_toeplitz", None, None),
        ("heterogeneous_ar1", "ar1", {"sigma": "~ C(visit)"}),
        ("unstructured_by_sex", "unstructured", {"sigma": "~ Sex"}),
        ("ar1_exponential_variance", "ar1", {"sigma": "~ age"}),
    ],
)
def test_unequal_variances(teeth, name, structure, params, tmp_path):
    errors = jg.Errors(structure or name, "Subject", "visit")
    fit = jg.fit("distance ~ Sex * age", teeth, errors=errors, params=params, reml=True)
    assert_as_gls(fit, name)
    assert_saves(fit, tmp_path)


def test_a_variance_formula_serves_all_that_follows(r_data):
    teeth, errors = r_data("nlme", "Orthodont"), jg.Errors("compound_symmetry", "Subject")
    fit = jg.fit("distance ~ Sex * I(age - 11)", teeth, errors=errors, params={"sigma": "~ Sex"})
    assert fit.loglik == pytest.approx(-208.3261, abs=1e-3) and "(27 subjects)" in fit.summary()
    sigma, rho = fit.predict(parameter="sigma"), fit.variance_components.estimate["Residual", "rho"]
    assert_allclose(fit.residuals(), (teeth.distance - fit.fitted()) / sigma)
    draws = fit.simulate(4000, seed=0)
    assert_allclose(draws.std(axis=1), sigma, rtol=0.06)
    assert np.corrcoef(draws.iloc[:2])[0, 1] == pytest.approx(rho, abs=0.04)
    assert jg.compare(jg.fit("distance ~ Sex * I(age - 11)", teeth, errors=errors), fit).df.iloc[1] == 1
    without = jg.fit("distance ~ Sex * I(age - 11)", teeth[4:], errors=errors, params={"sigma": "~ Sex"})
    assert_allclose(
        fit.jackknife("Subject").replicates.loc["M01"][:6], [*without.coef, *without.family_params], atol=1e-3
    )


@pytest.mark.parametrize("structure", ["unstructured", "ar1"])
def test_matrices_by_arm_are_separate_fits(teeth, structure, tmp_path):
    errors = jg.Errors(structure, "Subject", "visit")
    fit = jg.fit(
        "distance ~ Sex * age", teeth, errors=jg.Errors(structure, "Subject", "visit", by="Sex"), reml=True
    )
    for sex, rows in teeth.groupby("Sex", observed=True):
        alone = jg.fit("distance ~ age", rows, errors=errors, reml=True)
        assert_allclose(
            fit.error_covariance["distance"].loc[sex], alone.error_covariance["distance"], rtol=1e-3
        )
        slope = fit.marginal_means(at={"Sex": sex}, slope="age", df="kenward_roger")
        assert_allclose(
            slope[["se", "df"]], alone.contrast("age", df="kenward_roger")[["se", "df"]], rtol=1e-3
        )
    pooled = jg.fit("distance ~ Sex * age", teeth, errors=errors, reml=True)
    assert jg.compare(pooled, fit, reml=True).df.iloc[1] == pooled.n_params - 4
    assert_saves(fit, tmp_path)


def test_arma(mares, tmp_path):
    for p in (0, 3):
        errors = jg.Errors(jg.covariance.arma(p, 3 - p), "Mare", "day")
        assert_as_gls(jg.fit("follicles ~ Time", mares, errors=errors, reml=True), f"arma{p}")
    formula = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time) + (sin(2 * pi * Time) || Mare)"
    fit = jg.fit(formula, mares, errors=jg.Errors(jg.covariance.arma(1, 1), "Mare", "day"))
    assert fit.loglik == pytest.approx(-773.3667, abs=1e-3)
    assert_saves(fit, tmp_path)


@pytest.mark.parametrize("name", ["exponential", "gaussian"])
def test_errors_by_distance(r_data, name):
    errors = jg.Errors(getattr(jg.covariance, name)(nugget=True), None, PLACE)
    fit = jg.fit("yield ~ 1", r_data("nlme", "Wheat2"), errors=errors)
    assert_as_peer([fit.loglik, *fit.coef], name)
    assert fit.loglik == pytest.approx(PEER[name][0, 0], abs=1e-3)


def test_spherical_errors(r_data, tmp_path):
    errors = jg.Errors(jg.covariance.spherical(nugget=True), None, PLACE)
    fit = jg.fit("yield ~ variety - 1", r_data("nlme", "Wheat2"), errors=errors)
    assert fit.loglik == pytest.approx(-623.6662, abs=1e-3)
    assert_saves(fit, tmp_path)


def matern(distance, range_, smoothness):
    scaled = np.maximum(distance / range_, 1e-12)
    return (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * scaled**smoothness
        * special.kv(smoothness, scaled)
    )


@pytest.mark.parametrize("smoothness", [None, 1.5, 0.8])
def test_levels_by_distance_against_dense_algebra(smoothness, tmp_path):
    rng = np.random.default_rng(1)
    places = pd.DataFrame(rng.uniform(0, 1000, (41, 2)), [f"s{index}" for index in range(41)])
    distance, site = cdist(places, places), np.arange(160) % 40
    field = rng.multivariate_normal(np.zeros(41), matern(distance, 120, 1.2))
    data = pd.DataFrame({"site": places.index[site], "y": field[site] + rng.normal(0, 0.3, 160)})
    fit = jg.fit(
        "y ~ (1 | site)", data, level_covariance={"site": jg.covariance.matern(places, smoothness=smoothness)}
    )
    own = fit.variance_components.estimate["site"]
    K = own["var"] * matern(distance, own["range"], own["smoothness"])
    V = K[np.ix_(site, site)] + fit.family_params["sigma"] ** 2 * np.eye(160)
    residuals = data.y - fit.coef.item()
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=V).logpdf(residuals), abs=1e-5)
    kriged = K[:, site] @ np.linalg.solve(V, residuals)
    assert_allclose(fit.effects["site"].loc[places.index, "effect"], kriged, atol=1e-5)
    assert fit.predict({"site": ["s40"]}).item() == pytest.approx(fit.coef.item() + kriged[40], abs=1e-5)
    with pytest.raises(jg.InputError, match="no coordinates for 'far'"):
        fit.predict({"site": ["far"]})
    assert_saves(fit, tmp_path)


def test_counts_at_sites_match_the_same_correlation_when_known():
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 10, (30, 2)))
    distance, site = cdist(places, places), np.arange(150) % 30
    data = {
        "site": site,
        "y": rng.poisson(np.exp(1 + rng.multivariate_normal(np.zeros(30), np.exp(-distance / 3))[site])),
    }
    options = {"family": "poisson", "method": "laplace"}
    fit = jg.fit(
        "y ~ (1 | site)", data, level_covariance={"site": jg.covariance.exponential(places)}, **options
    )
    known = pd.DataFrame(np.exp(-distance / fit.variance_components.estimate["site", "range"]))
    expected = jg.fit("y ~ (1 | site)", data, level_covariance={"site": known}, **options)
    assert_allclose([fit.loglik, *fit.fitted()], [expected.loglik, *expected.fitted()], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": jg.Errors("ar1", "Subject", "visit", by="age")}, "varies in Subject"),
        (
            {"errors": jg.Errors("heterogeneous_ar1", "Subject", "visit"), "params": {"sigma": "~ Sex"}},
            "variances of its own",
        ),
        (
            {"errors": jg.Errors("ar1", "Subject", "visit"), "params": {"sigma": "~ (1 | Subject)"}},
            "fixed terms",
        ),
        ({"errors": jg.Errors(jg.covariance.arma(2, 2), "Subject", "visit")}, "span from 4"),
        ({"errors": jg.Errors("exponential", None, "age")}, "nugget=True"),
        ({"covariance": {"Subject": "matern"}}, "level_covariance"),
        ({"level_covariance": {"Subject": jg.covariance.matern()}}, "coordinates"),
    ],
)
def test_refusals(teeth, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit("distance ~ age + (1 | Subject)", teeth, **options)
