"""Every method and solver on a location-scale and a multinomial model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxglmm as jg
from benchmarks.solvers import agreement
from tests import several_predictors as exact
from tests.several_predictors import LOCATION_SCALE, MULTINOMIAL, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
MODELS = {"location-scale": LOCATION_SCALE, "multinomial": MULTINOMIAL}
each_model = pytest.mark.parametrize("name", MODELS)
slow = pytest.mark.slow


@cache
def by_quadrature(name):
    fit = jg.fit(data=table(), method="quadrature", **MODELS[name])
    return fit, *exact.newton_step(exact.parameters(fit), MODELS[name])


@each_model
def test_quadrature_matches_an_independent_grid(name):
    fit, step, se = by_quadrature(name)
    theta = exact.parameters(fit)
    assert fit.converged and fit.loglik == pytest.approx(exact.loglik(theta, MODELS[name]), abs=1e-3)
    assert np.abs(step / se).max() < 0.01
    assert_allclose(np.r_[fit.se, fit.family_params_se], se[:4], rtol=0.01)
    posterior, effects = (
        softmax(exact.log_joint(theta, MODELS[name]), axis=1),
        exact.on_the_grid(theta, [])[0],
    )
    means = posterior @ effects.T
    assert_allclose(fit.effects["g"], means, atol=2e-3)
    assert_allclose(fit.effect_se["g"], np.sqrt(posterior @ effects.T**2 - means**2), rtol=5e-3)


@each_model
@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        ("auto", 0.1),
        ("fully_exponential", 0.1),
        ("laplace", 0.35),
        pytest.param("corrected_mean", 0.6, marks=slow),
        pytest.param("ep", 0.15, marks=slow),
        pytest.param("monte_carlo", 0.15, marks=slow),
    ],
)
def test_each_method_is_near_the_exact_maximum(name, method, allowed):
    best, _, se = by_quadrature(name)
    fit = jg.fit(data=table(), method=method, **MODELS[name])
    assert fit.converged and np.abs((exact.parameters(fit) - exact.parameters(best)) / se).max() < allowed
    assert_allclose(fit.se, best.se, rtol=0.1)


@slow
def test_the_first_order_method_has_its_known_bias():
    """It ignores the skew of each level's log sigma, and so falls short in their mean."""
    fit, (best, _, se) = (
        jg.fit(data=table(), method="first_order", **LOCATION_SCALE),
        by_quadrature("location-scale"),
    )
    assert fit.converged and -2 < (exact.parameters(fit) - exact.parameters(best))[2] / se[2] < -1


@slow
@pytest.mark.parametrize("method", ["fully_exponential", "ep"])
def test_the_solvers_agree_on_crossed_and_multiple_membership_effects(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 140, (2800, 3)), columns=["a", "b", "c"])
    a, b, scale = rng.normal(0, [[0.7], [0.5], [0.2]], (3, 140))
    data["y"] = a[data.a] + b[data.b] + np.exp(scale[data.b] - scale[data.c]) * rng.normal(size=2800)
    params = {"sigma": "~ (1 | mm(b, c, weights=[1, -1]))"}
    found = agreement(
        jg.Model({"y": jg.Response("y ~ (1 | a) + (1 | b)", data, params=params)}), method=method
    )
    assert found["converged"] and found["probes"] and found["estimates, s.e."] < 0.1 and found["s.e., %"] < 2


def test_two_categories_are_a_binomial():
    data = table().query("choice != 'foot'")
    fit, expected = (
        jg.fit("choice ~ x + (1 | g)", data, family=family, method="laplace")
        for family in ("multinomial", "binomial")
    )
    assert_allclose(
        [fit.loglik, *fit.coef, *fit.se], [expected.loglik, *expected.coef, *expected.se], rtol=1e-4
    )


def test_a_hurdle_with_linked_effects_is_a_joint_model_of_its_parts():
    data = table().assign(amount=lambda rows: np.exp(rows.y / 2) * (rows.choice != "car"))
    params = {"zero": "~ x + (1 |g| g)"}
    fit = jg.fit(
        "amount ~ x + (1 |g| g)", data, family="hurdle_gamma", params=params, method="fully_exponential"
    )
    parts = {
        "amount": jg.Response("amount ~ x + (1 |g| g)", data[data.amount > 0], family="gamma"),
        "zero": jg.Response("I(amount == 0) ~ x + (1 |g| g)", data, family="binomial"),
    }
    joint = jg.Model(parts).fit("fully_exponential")
    assert fit.loglik == pytest.approx(joint.loglik, abs=1e-3)
    assert_allclose(fit.covariance["g"], joint.covariance["g"], rtol=2e-3)
    assert_allclose(fit.family_params_se.iloc[1:], joint.se["zero"], rtol=2e-3)


def test_a_parameter_links_to_another_response():
    responses = {
        "y": jg.Response("y ~ x + (1 | g)", table(), params={"sigma": "~ (1 |both| g)"}),
        "walks": jg.Response("I(choice == 'foot') ~ x + (1 |both| g)", table(), family="binomial"),
    }
    fit = jg.Model(responses).fit("laplace")
    assert (
        fit.converged and fit.covariance["both"].shape == (2, 2) and fit.covariance["both"].iloc[0, 1] > 0.1
    )


def test_weights_repeat_rows():
    data = table().assign(w=lambda rows: 1 + rows.index % 2)
    fit = jg.fit(data=data, weights="w", method="fully_exponential", **LOCATION_SCALE)
    expected = jg.fit(data=data.loc[data.index.repeat(data.w)], method="fully_exponential", **LOCATION_SCALE)
    assert_allclose(exact.parameters(fit), exact.parameters(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reml": True}, "REML"),
        ({"family": jg.families.lookup("normal").with_derivatives(*[lambda y, eta: eta] * 4)}, "hand-coded"),
    ],
)
def test_what_several_predictors_rule_out(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit(data=table(), **LOCATION_SCALE, **options)
