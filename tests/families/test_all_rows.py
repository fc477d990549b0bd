"""A user's sampler and cdf get each scalar parameter by row."""

import math

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy.special import ndtr

import jaxglmm as jg

TABLE = pd.DataFrame({"x": np.linspace(0, 1, 4000)})
VALUES = {"Intercept": 0, "sigma": 0.6, "tau": 0.8}


def two_errors(y, eta, sigma, tau):
    return norm.logpdf(y, eta, (sigma**2 + tau**2) ** 0.5)


def draws(sample, values=VALUES, **options):
    family = jg.family(two_errors, params={"sigma": "positive", "tau": "positive"}, sample=sample)
    return jg.simulate("y ~ 1", TABLE, values, family=family, seed=0, **options)[0]


@pytest.mark.parametrize(
    "sample",
    [
        lambda rng, eta, sigma, tau: rng.normal(eta, sigma) + rng.normal(0, tau),
        lambda rng, eta, sigma, tau: rng.normal(eta, float(sigma)) + rng.normal(0, tau),
        lambda rng, eta, sigma, tau: rng.normal(eta, 1) * math.hypot(sigma, tau),
    ],
)
def test_each_row_has_its_own_draw(sample):
    assert draws(sample).std() == pytest.approx(1.0, rel=0.05)


def test_a_sampler_that_needs_scalars_keeps_its_seeded_draws():
    with_floats = draws(lambda rng, eta, tau: rng.normal(eta, 1) * float(tau))
    np.testing.assert_array_equal(with_floats, draws(lambda rng, eta, tau: rng.normal(eta, 1) * tau))


def test_a_parameter_with_a_formula_cannot_be_a_scalar():
    values = {"Intercept": 0, "sigma": 1, "log(tau):Intercept": 0, "log(tau):x": 1}
    with pytest.raises(jg.InputError, match=r"sampler.*a value for each row"):
        draws(lambda rng, eta, tau: rng.normal(eta, float(tau)), values, params={"tau": "~ x"})


@pytest.mark.parametrize("scale", [float, lambda sigma: sigma[np.arange(len(sigma))]])
def test_a_cdf_may_take_either(scale):
    family = jg.family(
        lambda y, eta, sigma: norm.logpdf(y, eta, sigma),
        params={"sigma": "positive"},
        cdf=lambda y, eta, sigma: ndtr((y - eta) / scale(sigma)),
    )
    y = np.random.default_rng(0).normal(size=50)
    found = jg.fit("y ~ 1", {"y": y}, family=family).residuals("quantile")
    np.testing.assert_allclose(found, (y - y.mean()) / y.std(), atol=1e-4)
