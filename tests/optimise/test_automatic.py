"""The default method: what it keeps, where it goes on to, and what it says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxglmm as jg
from benchmarks.default_accuracy import draw
from jaxglmm.functional import Functional

pytestmark = pytest.mark.filterwarnings("error")
RESPIRATORY = "status ~ before + C(month) + treatment + sex + age + C(centre) + (1 | subject)"


def clusters(rows, sd, levels=80, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(levels), rows)
    x, h = rng.normal(size=len(g)), rng.integers(0, 12, len(g))
    eta = 0.5 * x + sd * rng.normal(size=levels)[g] + 0.7 * rng.normal(size=12)[h]
    return pd.DataFrame({"y": rng.random(len(g)) < special.expit(eta), "x": x, "g": g, "h": h})


def binary(formula, data):
    return jg.Model({"y": jg.Response(formula, data, family="binomial")})


def variances(fit):
    return sorted(matrix.iloc[0, 0] for matrix in fit.covariance.values())


@pytest.fixture(scope="module")
def respiratory(r_data):
    visits = r_data("HSAUR", "respiratory")
    return visits.assign(before=visits.groupby("subject").status.transform("first")).query("month > 0")


@pytest.fixture(scope="module")
def small_clusters():
    return binary("y ~ x + (1 | g)", clusters(4, 2.5))


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_an_accurate_fit_is_the_papers_to_the_last_digit(terms):
    model = binary(f"y ~ x + {terms}", clusters(20, 0.7))
    default, named = model.fit(), model.fit("fully_exponential")
    assert default.method == "fully_exponential" and "fully_exponential was kept" in str(default.summary())
    for name in ("coef", "se", "loglik", "variance_components"):
        assert_array_equal(getattr(default, name), getattr(named, name))


@pytest.mark.parametrize(
    ("terms", "exact"),
    [("mom25p + rural + pcInd81 + (1 | comm/mom)", [1.0335, 5.1845]), ("(1 | mom)", [6.63])],
)
def test_guimmun_is_fitted_exactly_where_the_papers_method_runs_away(r_data, terms, exact):
    fit = jg.fit(f"immun ~ kid2p + {terms}", r_data("mlmRev", "guImmun"), family="binomial")
    assert_allclose(variances(fit), exact, rtol=1e-3)
    assert fit.method == "quadrature" and "fully_exponential did not converge" in fit.details["choice"]


def test_the_respiratory_trial_is_fitted_exactly_and_the_summary_says_why(respiratory):
    fit = jg.fit(RESPIRATORY, respiratory, family="binomial")
    assert_allclose(variances(fit), [4.23], rtol=2e-3)
    assert "fully_exponential was off by about 21%" in " ".join(str(fit.summary()).split())


def test_a_named_method_is_kept_and_warns_of_its_error(respiratory):
    with pytest.warns(jg.ApproximationWarning, match=r"off by about \d\d%.*method='quadrature'"):
        fit = jg.fit(RESPIRATORY, respiratory, family="binomial", method="fully_exponential")
    assert fit.method == "fully_exponential"
    assert_allclose(variances(fit), [5.12], rtol=2e-3)


def test_toenail_is_fitted_exactly(external_data):
    fit = jg.fit("outcome ~ treatment * time + (1 | patientID)", external_data("toenail"), family="binomial")
    assert_allclose(variances(fit), [16.05], rtol=1e-3)


def test_the_salamanders_are_within_two_percent(external_data):
    fit = jg.fit(
        "Mate ~ 0 + Cross + (1 | Female) + (1 | Male)", external_data("salamander"), family="binomial"
    )
    assert_allclose(variances(fit), [1.239, 1.384], rtol=0.02)


def test_vast_standard_errors_do_not_excuse_a_poor_fit():
    model = draw(1489)[1]
    with pytest.warns(jg.ApproximationWarning):
        assert model.fit("fully_exponential").se.iloc[0] > 5 * model.fit("quadrature").se.iloc[0]
    assert model.fit().method == "quadrature"


def test_a_model_that_nothing_affordable_fits_well_warns(monkeypatch):
    monkeypatch.setattr("jaxglmm.tolerances.MONTE_CARLO_FITS", 0)
    with pytest.warns(jg.ApproximationWarning, match="method='monte_carlo'"):
        fit = binary("y ~ x + (1 | g) + (1 | h)", clusters(3, 3.0, levels=150)).fit()
    assert fit.method == "ep" and fit.converged


@pytest.mark.slow
def test_monte_carlo_runs_where_ep_is_in_doubt():
    fit = binary("y ~ x + (1 | g) + (1 | h)", clusters(3, 3.0, levels=150)).fit()
    assert fit.method == "monte_carlo" and "ep was in doubt" in fit.details["choice"]


@pytest.mark.parametrize("option", [{"accelerate": False}, {"variance_correction": "exact"}], ids=str)
def test_an_option_of_the_papers_method_asks_for_it(option):
    model = binary("y ~ x + (1 | g)", clusters(12, 1.0, levels=30))
    fit = model.fit(**option)
    assert "choice" not in fit.details
    assert_array_equal(fit.coef, model.fit("fully_exponential", **option).coef)


def test_what_follows_a_fit_uses_the_method_that_was_chosen(small_clusters):
    default, named = small_clusters.fit(), small_clusters.fit("quadrature")
    assert default.method == "quadrature"
    for follow_up in (
        lambda fit: fit.confint(method="profile", parameters="x")[["lower", "upper"]],
        lambda fit: fit.bootstrap(3, seed=0).replicates,
        lambda fit: fit.influence().iloc[:20],
    ):
        assert_allclose(follow_up(default), follow_up(named), atol=2e-3)


def test_fits_that_chose_different_methods_are_compared_on_one_likelihood(small_clusters):
    data = clusters(4, 2.5)
    fits = [binary("y ~ x", data).fit(), binary("y ~ 1 + (1 | g)", data).fit(), small_clusters.fit()]
    exact = [binary(formula, data).fit("quadrature").loglik for formula in ("y ~ x", "y ~ x + (1 | g)")]
    assert_allclose(jg.compare(fits[0], fits[2]).loglik, exact, atol=1e-3)
    assert jg.compare(fits[1], fits[2]).loglik.iloc[1] == pytest.approx(exact[1], abs=1e-3)


def test_functional_still_defaults_to_the_papers_method(float64):
    model = binary("y ~ x + (1 | g)", clusters(12, 1.0, levels=30))
    functional = Functional(model)
    assert_allclose(functional.fit().coef["y"], model.fit("fully_exponential").coef, atol=1e-4)


def test_a_saved_fit_keeps_its_reason(small_clusters, tmp_path):
    fit = small_clusters.fit()
    fit.save(tmp_path / "fit")
    assert str(jg.load(tmp_path / "fit").summary()) == str(fit.summary())
