"""R-squared and the ICC where the usual link scale does not serve. test_reporting.py has the usual models."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxglmm as jg

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")


def shares(fit):
    return [*fit.r_squared(), *fit.icc()]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(np.arange(25), 6), "t": np.tile(np.arange(6.0), 25), "n": 15})
    effects = rng.normal(size=25)[table.g]
    return table.assign(
        y=0.3 * table.t + effects + rng.normal(size=150),
        k=rng.binomial(15, expit(0.2 * table.t + 0.7 * effects + rng.normal(0, 0.5, 150) - 0.5)),
        curve=(50 + 5 * effects) * -np.expm1(-table.t / 2) + rng.normal(0, 2, 150),
        row=np.arange(150),
    )


def saturation(eta, rate, t):
    return eta * -jnp.expm1(-rate * t)


# The variance names only what it needs, and so has no argument for eta.
@jg.family(params={"rate": "positive", "sigma": "positive"}, mean=saturation, variance=lambda sigma: sigma**2)
def saturating(y, eta, rate, sigma, t):
    return norm.logpdf(y, saturation(eta, rate, t), sigma)


def test_a_nonlinear_mean_shares_out_the_variance_of_the_outcome(table):
    fit = jg.fit("curve ~ 1 + (1 | g)", table, family=saturating, method="laplace")
    shape = -np.expm1(-fit.family_params["rate"] * table.t)
    fixed, residual = (fit.coef.item() * shape).var(), fit.family_params["sigma"] ** 2
    random = fit.covariance["g"].iloc[0, 0] * (shape**2).mean()
    total = fixed + random + residual
    assert_allclose(
        shares(fit), [fixed / total, 1 - residual / total, random / (random + residual), random / total]
    )
    assert "outcome's own variance" in fit.icc().attrs["notes"][0]


def test_a_quadratic_family_with_a_covariate_needs_its_mean(table):
    @jg.family(params={"sigma": "positive"}, gaussian=True)
    def proportional(y, eta, sigma, t):
        return norm.logpdf(y, eta * t, sigma)

    with pytest.raises(jg.InputError, match="needs the mean function"):
        jg.fit("curve ~ 1 + (1 | g)", table, family=proportional).icc()


@pytest.mark.parametrize(
    ("family", "link", "latent"),
    [
        ("beta_binomial", None, np.pi**2 / 3),
        ("beta_binomial", "probit", 1.0),
        ("zero_inflated_binomial", None, np.pi**2 / 3),
        ("binomial", lambda eta: jax.nn.sigmoid(2 * eta), np.pi**2 / 12),
    ],
)
def test_relatives_of_the_binomial_have_its_latent_variance(table, family, link, latent):
    fit = jg.fit("k ~ t + (1 | g)", table, family=family, link=link, trials="n", method="laplace")
    variance = fit.covariance["g"].iloc[0, 0]
    assert fit.icc()["adjusted"] == pytest.approx(variance / (variance + latent), rel=1e-6)


def test_an_infinite_residual_variance_gives_no_share(table):
    def cauchit(eta):
        return 0.5 + jnp.arctan(eta) / np.pi

    for fit in (
        jg.fit("k ~ t + (1 | g)", table, family="binomial", link=cauchit, trials="n", method="laplace"),
        jg.fit("y ~ t + (1 | g)", table, family="student_t", params={"df": 2}, method="laplace"),
    ):
        with pytest.warns(UserWarning, match="no finite variance"):
            assert np.isnan(shares(fit)).all()


def test_exchangeable_errors_are_a_random_intercept(table):
    by_errors = jg.fit("y ~ t", table, errors=jg.Errors("compound_symmetry", "g"), reml=True)
    assert_allclose(shares(by_errors), shares(jg.fit("y ~ t + (1 | g)", table, reml=True)), rtol=1e-4)


def test_serial_errors_have_no_one_intraclass_correlation(table):
    alone, beside = (
        jg.fit(f"y ~ t{more}", table, errors=jg.Errors("ar1", "g", "t")) for more in ("", "+ (1|g)")
    )
    with pytest.warns(UserWarning, match="no one intraclass correlation"):
        assert np.isnan(shares(alone)).tolist() == [False, True, True, True]
    variance, residual = beside.covariance["g"].iloc[0, 0], beside.error_covariance["y"].iloc[0, 0]
    with pytest.warns(UserWarning, match="wholly as residual"):
        assert beside.icc()["adjusted"] == pytest.approx(variance / (variance + residual))


def test_effects_of_single_rows_are_no_clusters(table):
    with pytest.warns(UserWarning, match="one row"):
        assert jg.fit("k ~ t + (1 | row)", table, family="poisson", method="laplace").icc().isna().all()


@pytest.mark.parametrize(("moderator", "i_squared"), [("1", 0.92221386), ("Latitude", 0.68393131)])
def test_the_icc_of_a_meta_analysis_is_metafors_i_squared(r_data, moderator, i_squared):
    trials = r_data("HSAUR", "BCG")
    trials["y"] = np.log(trials.BCGTB / trials.BCGVacc / (trials.NoVaccTB / trials.NoVacc))
    trials["w"] = 1 / (1 / trials.BCGTB - 1 / trials.BCGVacc + 1 / trials.NoVaccTB - 1 / trials.NoVacc)
    known = {"params": {"sigma": 1}, "columns": {"precision": "w"}}
    fit = jg.fit(f"y ~ {moderator} + (1 | Study)", trials, reml=True, **known)
    assert fit.icc()["adjusted"] == pytest.approx(i_squared, abs=2e-4)


@pytest.mark.parametrize(
    ("link", "by_performance"),
    [("probit", [0.07612, 0.17116, 0.10288, 0.09505]), ("cloglog", [0.13096, 0.28101, 0.17266, 0.15005])],
)
def test_other_links_give_what_performance_does(r_data, link, by_performance):
    options = {"family": "binomial", "link": link, "trials": "size", "method": "laplace"}
    fit = jg.fit("incidence ~ C(period) + (1 | herd)", r_data("lme4", "cbpp"), **options)
    assert_allclose(shares(fit), by_performance, atol=2e-5)
