import jax
import mpmath as mp
import numpy as np
import pytest

from jaxglmm import special
from jaxglmm.families import lookup

pytestmark = pytest.mark.usefixtures("float64")

SMALLEST = 10 * np.finfo(float).tiny
# Around 0, each switch between formulas, and where the lower derivatives underflow before the higher.
EDGES = [0, 1e-14, 1e-9, 0.99e-5, 1.01e-5, 1e-3, 1.386, 1.387, 4.99, 5.01, 6.57, 6.585, 37.6, 37.8]
GRID = np.unique(
    np.concatenate([np.linspace(-40, 40, 81), np.linspace(-7.1, 7.1, 30), EDGES, -np.array(EDGES)])
)


def log_ndtr(x):
    return mp.log1p(-mp.ncdf(-x)) if x > 0 else mp.log(mp.ncdf(x))


def log_sigmoid(x):
    return -mp.log1p(mp.exp(-x))


def log1mexp(x):
    return mp.log1p(-mp.exp(x)) if x < -1 else mp.log(-mp.expm1(x))


def log_cloglog_cdf(x):
    return log1mexp(-mp.exp(x)) if x < 8 else mp.mpf(0)  # beyond, below 1e-1200


def exact(function, points, order):
    with mp.workdps(50):
        return np.array([[float(d) for d in mp.diffs(function, mp.mpf(x), order)] for x in points]).T


def derivatives(function, points, order, differentiate=jax.grad):
    functions = [function]
    for _ in range(order):
        functions.append(differentiate(functions[-1]))
    return np.array(jax.jit(jax.vmap(lambda x: [f(x) for f in functions]))(np.asarray(points, dtype=float)))


@pytest.mark.parametrize(
    ("link", "log_failure", "log_success"),
    [
        ("logit", lambda x: log_sigmoid(-x), log_sigmoid),
        ("probit", lambda x: log_ndtr(-x), log_ndtr),
        ("cloglog", lambda x: -mp.exp(x), log_cloglog_cdf),
    ],
)
def test_bernoulli_derivatives_hold_in_the_tails(link, log_failure, log_success):
    kernel = jax.jit(jax.vmap(lambda y, eta: lookup("binomial", link).derivatives(4, y, eta, {}), (None, 0)))
    for y, reference in enumerate([log_failure, log_success]):
        expected = exact(reference, GRID, 4)
        if link == "logit":
            expected[3, GRID == 0] = 0  # by symmetry; differences leave a speck
        np.testing.assert_allclose(np.array(kernel(float(y), GRID)), expected, rtol=1e-8, atol=SMALLEST)
        assert np.isfinite(kernel(float(y), np.linspace(-700, 700, len(GRID)))).all()


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("reference", [log_sigmoid, log_ndtr, log_cloglog_cdf])
def test_orders_beyond_the_fourth_in_both_modes(reference, differentiate):
    points = [-500.0, -30.0, -5.5, -2.0, 0.0, 0.3, 4.0, 500.0]
    found = derivatives(getattr(special, reference.__name__), points, 6, differentiate)
    np.testing.assert_allclose(found, exact(reference, points, 6), rtol=1e-7, atol=1e-40)


def test_log1mexp():
    points = -np.logspace(-12, 2.5, 30)
    np.testing.assert_allclose(
        derivatives(special.log1mexp, points, 4), exact(log1mexp, points, 4), rtol=1e-12
    )


def test_stirling_error():
    def reference(x):
        z = mp.exp(x)
        return mp.loggamma(z) - (z - 0.5) * x + z - mp.log(2 * mp.pi) / 2

    points = [-300, -20, -3, -1, 0, 1, 2, 2.48, 2.49, 3, 10, 30]
    found = derivatives(special.stirling_error, points, 5)
    np.testing.assert_allclose(found, exact(reference, points, 5), rtol=1e-8, atol=1e-50)


@pytest.mark.parametrize(
    ("function", "log_cdf"),
    [(special.log_ndtr_difference, log_ndtr), (special.log_sigmoid_difference, log_sigmoid)],
)
def test_differences_of_distribution_functions(function, log_cdf):
    lower = np.array([-0.5, -41.0, 40.0, -np.inf, 30.0, -300.0, 1.0, -9.0])
    upper = np.array([0.5, -40.0, 41.0, -30.0, np.inf, -299.0, 1.001, 9.0])

    def reference(a, b):
        a, b = (-b, -a) if a > 0 else (a, b)
        return log_cdf(b) + (log1mexp(log_cdf(a) - log_cdf(b)) if mp.isfinite(a) else 0)

    found = jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1))))(lower, upper)
    with mp.workdps(160):
        expected = [
            [float(mp.diff(reference, (a, b), orders)) for a, b in zip(lower, upper, strict=True)]
            for orders in [(0, 0), (1, 0), (0, 1)]
        ]
    np.testing.assert_allclose(jax.tree.leaves(found), expected, rtol=1e-10)


def test_limits_and_missing_values():
    for function in (special.log_sigmoid, special.log_ndtr, special.log_cloglog_cdf):
        found = jax.jit(function)(np.array([-np.inf, np.inf, np.nan]))
        np.testing.assert_array_equal(found, [-np.inf, 0, np.nan])


def test_integers_and_single_precision():
    assert float(special.log_ndtr(0)) == pytest.approx(np.log(0.5))
    found = special.log_ndtr(np.float32(-20))
    assert found.dtype == np.float32
    assert float(found) == pytest.approx(float(log_ndtr(-20)), rel=1e-6)


def test_the_logit_costs_one_exp_and_no_log():
    text = jax.jit(lambda y, eta: lookup("binomial").derivatives(4, y, eta, {})).lower(1.0, 0.0).as_text()
    assert text.count("stablehlo.exponential") == 1 and "stablehlo.log" not in text
    assert "lgamma" not in text
