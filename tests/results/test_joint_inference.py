"""Inference on a joint model with multiple membership and a user's family, against its separate fits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg

pytestmark = pytest.mark.slow


@jg.family(sample=lambda rng, eta: rng.exponential(np.exp(eta)))
def waiting(y, eta):
    return -eta - y * jnp.exp(-eta)


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"a": rng.integers(0, 16, 300), "b": rng.integers(0, 16, 300), "x": rng.normal(size=300)}
    )
    effects = rng.multivariate_normal([0, 0], [[0.3, 0.15], [0.15, 0.4]], 16)
    table["calls"] = rng.poisson(np.exp(0.3 * table.x + effects[table.a, 0] + effects[table.b, 0]))
    table["wait"] = rng.exponential(np.exp(0.2 * table.x + effects[table.a, 1]))
    responses = {
        "calls": jg.Response("calls ~ x + (1 |agent| mm(a, b))", table, family="poisson"),
        "wait": jg.Response("wait ~ x + (1 |agent| a)", table, family=waiting),
    }
    return {
        "linked": jg.Model(responses).fit("laplace"),
        "independent": jg.Model(responses, covariance={"agent": "diagonal"}).fit("laplace"),
        "wait": jg.Model({"wait": responses["wait"]}).fit("laplace"),
    }


def numbers(table):
    return table.select_dtypes("number").to_numpy(float)


def test_independent_responses_have_the_profile_and_tests_of_each_alone(fits):
    joint, alone = fits["independent"], fits["wait"]
    intervals = [
        fit.confint(method="profile", parameters=[name]) for fit, name in ((joint, "wait: x"), (alone, "x"))
    ]
    assert_allclose(*map(numbers, intervals), rtol=1e-3)
    assert_allclose(numbers(joint.anova())[-1], numbers(alone.anova())[-1], rtol=1e-2)


def test_likelihood_ratio_of_the_link_between_responses(fits):
    statistic = 2 * (fits["linked"].loglik - fits["independent"].loglik)
    assert (
        statistic > 0
        and np.isclose(numbers(jg.compare(fits["independent"], fits["linked"])), statistic).any()
    )


def test_bootstrap_errors_are_near_the_observed_information(fits):
    result = fits["linked"].bootstrap(100)
    assert result.n_failed == 0
    assert_allclose(result.se.iloc[:4], fits["linked"].se, rtol=0.25)
