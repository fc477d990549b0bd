"""The incomplete gamma and beta functions, against mpmath's, and in a censored family."""

from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxglmm as jg
from jaxglmm.special import log_betainc, log_gammainc, log_gammaincc
from jaxglmm.tiers import force_tier, kernel

pytestmark = pytest.mark.usefixtures("float64")

# Both tails, and each side of the switch between them.
GAMMA = [(0.01, 1e-12), (0.01, 1.0), (0.3, 1.31), (2.5, 1e-5), (2.5, 400.0), (170.5, 20.0), (170.5, 172.0)]
GAMMA += [(0.01, 0.509), (0.01, 0.511), (1e4 + 0.5, 9950.0)]
BETA = [(0.01, 0.02, 0.3), (0.01, 1e4, 5e-5), (0.6, 1.7, 1e-9), (0.6, 1.7, 1 - 1e-6), (7.3, 60.5, 0.113)]
BETA += [(7.3, 60.5, 0.114), (300.5, 2.5, 0.2), (2.5, 300.5, 0.6)]
GAMMA_ORDERS = [(0, 0), (0, 1), (1, 0), (0, 4), (4, 0), (1, 3), (2, 4)]
BETA_ORDERS = [(0, 0, 0), (0, 0, 1), (0, 0, 4), (4, 0, 0), (0, 4, 0), (1, 1, 2), (0, 2, 4)]


def gamma_tails(a, x):
    """The smaller tail is summed, since the larger would round to 1."""
    if x < a + 10:
        lower = mp.gammainc(a, 0, x, regularized=True)
        return mp.log(lower), mp.log1p(-lower)
    upper = mp.gammainc(a, x, regularized=True)
    return mp.log1p(-upper), mp.log(upper)


def log_beta(a, b, x):
    if x < 0.5:
        return mp.log(mp.betainc(a, b, 0, x, regularized=True))
    return mp.log1p(-mp.betainc(b, a, 0, 1 - x, regularized=True))


CASES = {
    "log_gammainc": (lambda a, x: gamma_tails(a, x)[0], GAMMA, GAMMA_ORDERS),
    "log_gammaincc": (lambda a, x: gamma_tails(a, x)[1], GAMMA, GAMMA_ORDERS),
    "log_betainc": (log_beta, BETA, BETA_ORDERS),
}


@cache
def exact(name):
    reference, points, all_orders = CASES[name]
    with mp.workdps(20):
        return [[float(mp.diff(reference, point, orders)) for point in points] for orders in all_orders]


def derivatives(function, all_orders, differentiate, *arguments):
    by_argument = ([axis for axis, n in enumerate(orders) for _ in range(n)] for orders in all_orders)
    return [jax.vmap(reduce(differentiate, axes, function))(*arguments) for axes in by_argument]


@pytest.mark.parametrize(
    ("tier", "differentiate"),
    [("numpy", jax.grad), ("numpy", jax.jacfwd), pytest.param("xla", jax.grad, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives(name, tier, differentiate):
    _, points, all_orders = CASES[name]
    with force_tier(tier):
        function = kernel(partial(derivatives, getattr(jg.special, name), all_orders, differentiate))
        found = function(*np.transpose(points))
    assert isinstance(found[0], np.ndarray if tier == "numpy" else jax.Array)
    np.testing.assert_allclose(found, exact(name), rtol=1e-8)


@pytest.mark.parametrize("tier", ["numpy", "xla"])
@pytest.mark.parametrize(
    ("function", "cases"),
    [
        (log_gammainc, {(2, 0): -np.inf, (0.5, -1): -np.inf, (2, np.inf): 0, (0, 3): 0, (0, 0): 0}),
        (log_gammaincc, {(2, 0): 0, (0.5, 0): 0, (2, np.inf): -np.inf, (0, 3): -np.inf}),
        (log_betainc, {(2, 3, 0): -np.inf, (0.5, 0.5, 1): 0, (0, 3, 0.2): 0, (2, 0, 0.2): -np.inf}),
    ],
)
def test_the_limits_leave_an_unused_branch_harmless(function, cases, tier):
    def unused(*arguments):
        return jnp.where(arguments[0] > 9, function(*arguments), sum(arguments))

    def evaluate(*arguments):
        return function(*arguments), jax.vmap(jax.grad(unused, range(len(arguments))))(*arguments)

    with force_tier(tier):
        values, slopes = kernel(evaluate)(*np.array([*cases], float).T)
    np.testing.assert_array_equal(values, [*cases.values()])
    np.testing.assert_array_equal(slopes, 1.0)


def test_missing_values_and_negative_shapes():
    a, x = np.array([np.nan, -0.5, 2.0]), np.array([0.5, 0.5, np.nan])
    assert np.isnan(
        kernel(lambda a, x: [log_gammainc(a, x), log_betainc(a, 1, x), log_betainc(1, a, x)])(a, x)
    ).all()


def test_broadcasting_integers_and_single_precision():
    a, x = np.arange(1, 4)[:, None], np.array([0.25, 0.75])
    found = kernel(lambda a, x: [log_gammaincc(a, x), log_betainc(a, 2, x)])(a, x)
    np.testing.assert_allclose(found, [stats.gamma.logsf(x, a), stats.beta.logcdf(x, a, 2)], rtol=1e-12)
    single = log_gammaincc(np.float32(2.5), np.float32(30))
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(stats.gamma.logsf(30, 2.5), rel=1e-6)


@jg.family(params={"shape": "positive"})
def censored_gamma(y, eta, shape, censored):
    x = y * shape * jnp.exp(-eta)
    return jnp.where(
        censored > 0, log_gammaincc(shape, x), shape * jnp.log(x) - x - gammaln(shape) - jnp.log(y)
    )


def test_a_censored_gamma_fit_maximises_the_likelihood_on_a_grid():
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    x = rng.normal(size=200)
    time = rng.gamma(3.0, np.exp(0.5 + 0.4 * x + 0.5 * rng.normal(size=20)[g]) / 3)
    y, is_censored, grid = np.minimum(time, 2.5), time > 2.5, np.linspace(-7, 7, 141)[:, None]

    def loglik(theta):
        shape, sd = np.exp(theta[2:])
        scale = np.exp(theta[0] + theta[1] * x + sd * grid) / shape
        rows = np.where(
            is_censored, stats.gamma.logsf(y, shape, 0, scale), stats.gamma.logpdf(y, shape, 0, scale)
        )
        return logsumexp(rows.reshape(-1, 20, 10).sum(2) + stats.norm.logpdf(grid) + np.log(0.1), 0).sum()

    best = optimize.minimize(lambda theta: -loglik(theta), [0.5, 0.4, 1.0, -0.7], jac="3-point")
    table = pd.DataFrame({"y": y, "x": x, "g": g, "censored": is_censored})
    fit = jg.fit(
        "y ~ x + (1 | g)", table, family=censored_gamma, columns={"censored": "censored"}, method="quadrature"
    )
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose([*fit.coef, *np.log(fit.family_params)], best.x[:3], atol=1e-4)
