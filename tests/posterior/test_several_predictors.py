"""Rows with two and three predictors, against automatic derivatives of a dense log posterior."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson

import jaxglmm as jg
from jaxglmm.marginal.problem import Problem
from tests.dense import cumulants
from tests.posterior.test_corrections import assert_moments, evaluate

pytestmark = pytest.mark.usefixtures("float64")
ROWS = 60


@jg.family(params={"rate": "free", "sigma": "positive"})
def curve(y, eta, rate, sigma, x):
    return norm.logpdf(y, eta * jnp.exp(0.3 * rate * x), sigma)


def two_predictors(data):
    """Crossed, with a linked slope and an offset. The effects are a: (1, x, zero) and b: (zero)."""
    params = {"zero": "~ x + offset(o) + (1 |a| a) + (1 | b)"}
    response = jg.Response("count ~ x + (1 + x |a| a)", data, family="zero_inflated_poisson", params=params)
    x, y = data.x.to_numpy(), data["count"].to_numpy()

    def loglik(theta, a, b):
        eta = theta[0] + theta[1] * x + a[:, 0] + a[:, 1] * x
        zero = jax.nn.sigmoid(theta[2] + theta[3] * x + data.o.to_numpy() + a[:, 2] + b[:, 0])
        return jnp.log(zero * (y == 0) + (1 - zero) * poisson.pmf(y, jnp.exp(eta))).sum()

    return response, loglik


def three_predictors(data):
    params = {"rate": "~ (1 |a| a)", "sigma": "~ x + (1 |a| a) + (1 | b)"}
    response = jg.Response("y ~ (1 |a| a)", data, family=curve, params=params)
    x, y = data.x.to_numpy(), data.y.to_numpy()

    def loglik(theta, a, b):
        mean = (theta[0] + a[:, 0]) * jnp.exp(0.3 * (theta[1] + a[:, 1]) * x)
        return norm.logpdf(y, mean, jnp.exp(theta[2] + theta[3] * x + a[:, 2] + b[:, 0])).sum()

    return response, loglik


@pytest.fixture(params=[two_predictors, three_predictors])
def case(request, float64):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(ROWS) % 4, "b": np.arange(ROWS) % 3, "x": rng.normal(size=ROWS)})
    data["o"], data["y"] = rng.normal(0, 0.3, ROWS), 2 + rng.normal(0, 0.5, 4)[data.a] + rng.normal(size=ROWS)
    data["count"] = rng.poisson(3.0, ROWS) * (rng.random(ROWS) > 0.3)
    response, loglik = request.param(data)
    design = jg.Model({"y": response})._design
    problem = Problem.of(design, False, 1.0)
    theta = problem.coordinates.start + 0.1 * rng.normal(size=problem.layout.size)
    natural = problem.coordinates.to_natural @ theta
    Ga, Gb = (matrix.value for matrix in problem.matrices(theta))

    def log_density(effects):
        a, b = effects[:12].reshape(4, 3), effects[12:, None]
        prior = ((a @ np.linalg.inv(Ga)) * a).sum() + (b**2).sum() / Gb.item()
        return loglik(natural, a[data.a.to_numpy()], b[data.b.to_numpy()]) - prior / 2

    mode, slope, bend = np.zeros(15), jax.jit(jax.grad(log_density)), jax.jit(jax.hessian(log_density))
    for _ in range(50):
        step = np.linalg.solve(bend(mode), slope(mode))
        mode = mode - step / max(1, 3 * np.abs(step).max())
    return SimpleNamespace(**locals())


def test_corrections_match_the_cumulant_generating_function(case):
    mean, variance = cumulants(case.log_density, case.mode)
    plain = -np.linalg.inv(case.bend(case.mode))
    assert np.abs(mean - case.mode).max() > 1e-3 and np.abs(variance - plain).max() > 1e-4
    assert_moments(case, evaluate(case, "fully_exponential"), mean, variance)
    assert_moments(case, evaluate(case, "corrected_mean"), mean, plain)
    assert_moments(case, evaluate(case, "first_order"), case.mode, plain)


def test_the_laplace_log_likelihood(case):
    logdets = [np.linalg.slogdet(matrix)[1] for matrix in (-case.bend(case.mode), case.Ga, case.Gb)]
    expected = float(case.log_density(case.mode)) - np.dot(logdets, [1, 4, 3]) / 2
    assert evaluate(case, "laplace").loglik == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "name, changes", [("laplace", {}), pytest.param("ep", {"nodes": 16}, marks=pytest.mark.slow)]
)
def test_the_score_is_the_gradient_of_the_log_likelihood(case, name, changes):
    """For ep, to the error of its coarse rule."""
    direction = np.random.default_rng(0).normal(size=len(case.theta))
    above, below = (evaluate(case, name, case.theta + h * direction, **changes).loglik for h in (1e-5, -1e-5))
    assert evaluate(case, name, **changes).score @ direction == pytest.approx(
        (above - below) / 2e-5, rel=1e-3 if changes else 1e-5
    )
