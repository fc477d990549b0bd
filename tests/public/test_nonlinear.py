"""Nonlinear means from no starting values at all, against lme4 1.1-31 and nlme 3.1-162."""

import jax.numpy as jnp
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxglmm as jg

pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")


@jg.family(params={"middle": "free", "scale": "positive", "sigma": "positive"})
def growth(y, eta, middle, scale, sigma, age):
    return norm.logpdf(y, eta / (1 + jnp.exp((middle - age) / scale)), sigma)


def concentration(eta, elimination, absorption, Dose, Time):
    curve = (jnp.exp(-elimination * Time) - jnp.exp(-absorption * Time)) / (absorption - elimination)
    return Dose * elimination * absorption * curve / jnp.exp(eta)


@jg.family(
    params={"elimination": "positive", "absorption": "positive", "sigma": "positive"}, mean=concentration
)
def one_compartment(y, eta, elimination, absorption, sigma, Dose, Time):
    return norm.logpdf(y, concentration(eta, elimination, absorption, Dose, Time), sigma)


@jg.family(params={"first": "free", "rate": "positive", "sigma": "positive"})
def asymptotic(y, eta, first, rate, sigma, age):
    return norm.logpdf(y, eta + (first - eta) * jnp.exp(-rate * age), sigma)


def test_orange(r_data):
    orange = r_data("datasets", "Orange")
    fit = jg.fit("circumference ~ 1 + (1 | Tree)", orange, family=growth)
    assert fit.loglik == pytest.approx(-131.5719, abs=1e-3)
    assert_allclose([*fit.coef, *fit.family_params[:2]], [192.053, 727.906, 348.073], rtol=1e-3)
    params = {"middle": "~ 1 + (1 |tree| Tree)"}
    larger = jg.fit("circumference ~ 1 + (1 |tree| Tree)", orange, family=growth, params=params)
    assert larger.converged and 0 < larger.loglik - fit.loglik < 1


def test_theophylline(r_data):
    """nlmer drops the mean's second derivatives, so its -176.99 is only a guide."""
    data, params = r_data("datasets", "Theoph"), {"absorption": "~ 1 + (1 | Subject)"}
    fit = jg.fit("conc ~ 1 + (1 | Subject)", data, family=one_compartment, params=params)
    assert fit.converged and fit.loglik == pytest.approx(-176.99, abs=1.0)
    assert fit.coef.item() == pytest.approx(-3.23, abs=0.02)
    # SSfol at nlme's estimates: lKe = -2.4547, lKa = 0.4657, lCl = -3.2272.
    typical = fit.predict({"Dose": [4.5] * 2, "Time": [1, 6]}, effects="none")
    assert_allclose(typical, [7.36, 6.15], rtol=0.03)


def test_loblolly(r_data):
    fit = jg.fit("height ~ 1 + (1 | Seed)", r_data("datasets", "Loblolly"), family=asymptotic)
    assert fit.loglik == pytest.approx(-114.7428, abs=0.1)
    assert_allclose([*fit.coef, fit.family_params["first"]], [101.45, -8.627], rtol=0.02)


@pytest.mark.slow
def test_soybean(r_data):
    params = dict.fromkeys(["middle", "scale"], "~ 1 + (1 |plot| Plot)")
    data = r_data("nlme", "Soybean")
    fit = jg.fit("weight ~ 1 + (1 |plot| Plot)", data, family=growth, params=params, columns={"age": "Time"})
    assert fit.converged and fit.loglik == pytest.approx(-739.84, abs=3)
    assert_allclose([*fit.coef, fit.family_params.iloc[0]], [19.25, 55.02], rtol=0.03)
