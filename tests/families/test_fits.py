"""What a family may have beyond one function, in whole fits: formulas, columns and hand-coded derivatives."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from jaxglmm.families import lookup
from tests import appendix_a


@pytest.fixture(scope="module")
def ticks(r_data):
    return r_data("lme4", "grouseticks").eval("h = cHEIGHT / 100")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g, x = rng.integers(30, size=500), rng.normal(size=500)
    eta = 0.3 + 0.5 * x + rng.normal(0, 0.6, 30)[g]
    time = np.exp(eta) * rng.weibull(2.0, 500)
    return pd.DataFrame(
        {
            "g": g,
            "x": x,
            "binary": eta + rng.normal(size=500) > 0,
            "count": rng.poisson(np.exp(eta)),
            "time": np.minimum(time, 2.5),
            "alive": time > 2.5,
            "narrow": rng.gamma(8.0, np.exp(eta) / 8.0),
            "wide": rng.gamma(1.5, np.exp(eta) / 1.5),
        }
    )


def numbers(fit):
    tables = fit.coef, fit.se, fit.family_params, fit.family_params_se, fit.variance_components
    assert fit.converged
    return np.concatenate([*map(np.ravel, tables), [fit.loglik]])


def check_peer(fit, estimates, errors, variance, loglik):
    assert fit.converged
    assert_allclose([*fit.coef, *fit.family_params], estimates, atol=5e-4)
    assert_allclose([*fit.se, *fit.family_params_se], errors, rtol=2e-3)
    assert_allclose(fit.covariance["BROOD"], [[variance]], rtol=5e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)


def test_dispersion_by_group_matches_glmmtmb(ticks):
    # glmmTMB(TICKS ~ h + (1 | BROOD), dispformula = ~ YEAR, family = nbinom2)
    options = {"family": "negative_binomial", "params": {"size": "~ C(YEAR)"}, "method": "laplace"}
    check_peer(
        jg.fit("TICKS ~ h + (1 | BROOD)", ticks, **options),
        estimates=[0.62923, -2.51978, 0.84344, 0.42346, 0.61867],
        errors=[0.141788, 0.389441, 0.360862, 0.414493, 0.928544],
        variance=1.593364,
        loglik=-919.5394547,
    )


def test_zero_inflation_by_covariate_matches_glmmtmb(ticks):
    # glmmTMB(TICKS ~ h + (1 | BROOD), ziformula = ~ h, family = poisson)
    options = {"family": "zero_inflated_poisson", "params": {"zero": "~ h"}, "method": "laplace"}
    check_peer(
        jg.fit("TICKS ~ h + (1 | BROOD)", ticks, **options),
        estimates=[0.61956, -2.47915, -3.27225, 1.04636],
        errors=[0.139021, 0.387897, 0.563859, 1.352250],
        variance=1.644096,
        loglik=-1011.560712,
    )


@pytest.mark.slow
def test_each_response_has_its_own_family_and_parameters(data):
    """With no effect in common the likelihood factorises, so the joint fit is the separate ones."""
    responses = {
        name: jg.Response(f"{name} ~ x + (1 |of_{name}| g)", data, family=family)
        for name, family in {"narrow": "gamma", "wide": "gamma", "time": "lognormal"}.items()
    }
    joint = jg.Model(responses).fit("laplace")
    alone = {name: jg.Model({name: response}).fit("laplace") for name, response in responses.items()}
    assert joint.loglik == pytest.approx(sum(fit.loglik for fit in alone.values()), abs=1e-6)
    for name, fit in alone.items():
        for table in ("coef", "se", "family_params", "family_params_se"):
            assert_allclose(getattr(joint, table)[name], getattr(fit, table), rtol=1e-3)
    for name, shape in {"narrow": 8.0, "wide": 1.5}.items():
        assert abs(joint.family_params[name, "shape"] - shape) < 3 * joint.family_params_se[name, "shape"]


@pytest.mark.slow
def test_users_family_with_a_parameter_and_a_column_equals_the_built_in(data):
    @jg.family(params={"k": "positive"})
    def lifetime(y, eta, k, alive):
        ratio = y / jnp.exp(eta)
        return (1 - alive) * jnp.log(k / y * ratio**k) - ratio**k

    own = jg.fit("time ~ x + (1 | g)", data, family=lifetime, columns={"alive": "alive"})
    built_in = jg.fit("time ~ x + (1 | g)", data, family="weibull", columns={"censored": "alive"})
    assert_allclose(numbers(own), numbers(built_in), rtol=2e-4)


@pytest.mark.parametrize(
    ("outcome", "family", "derivatives"),
    [
        ("binary", lookup("binomial", "probit"), appendix_a.PROBIT),
        pytest.param("count", lookup("poisson"), appendix_a.POISSON, marks=pytest.mark.slow),
    ],
    ids=["probit", "poisson"],
)
def test_hand_coded_derivatives_give_the_same_fit(data, outcome, family, derivatives):
    formula = f"{outcome} ~ x + (1 | g)"
    by_hand = jg.fit(formula, data, family=family.with_derivatives(*derivatives))
    assert_allclose(numbers(by_hand), numbers(jg.fit(formula, data, family=family)), rtol=1e-6)


@pytest.mark.slow
def test_fit_uses_the_hand_coded_derivatives(data):
    """With d3 and d4 given as zero, the corrections vanish and leave the first-order fit."""

    def zero(y, eta):
        return 0.0

    truncated = lookup("poisson").with_derivatives(*appendix_a.POISSON[:2], zero, zero)
    by_hand = jg.fit("count ~ x + (1 | g)", data, family=truncated, method="fully_exponential")
    first_order = jg.fit("count ~ x + (1 | g)", data, family="poisson", method="first_order")
    corrected = jg.fit("count ~ x + (1 | g)", data, family="poisson")
    assert_allclose(by_hand.coef, first_order.coef, atol=2e-5)
    assert abs(corrected.coef.iloc[0] - first_order.coef.iloc[0]) > 5e-3
    # The default measures its error by integration, so it is not misled.
    assert_allclose(jg.fit("count ~ x + (1 | g)", data, family=truncated).coef, corrected.coef, atol=1e-3)
