"""Every built-in family against its textbook density, in mpmath."""

import pickle
from functools import cache, reduce
from typing import NamedTuple

import jax
import mpmath as mp
import numpy as np
import pytest

from jaxglmm.families import lookup
from jaxglmm.families.catalogue import BUILT_IN

pytestmark = pytest.mark.usefixtures("float64")


def expit(x):
    return 1 / (1 + mp.exp(-x))


def polynomial(coefficients, x):
    return reduce(lambda higher, coefficient: higher * x + coefficient, coefficients[::-1])


def poisson(y, eta):
    return mp.exp(y * eta - mp.exp(eta)) / mp.factorial(y)


def negative_binomial(y, eta, size):
    odds = mp.exp(eta) / size
    return mp.rf(size, y) / mp.factorial(y) * odds**y / (1 + odds) ** (y + size)


def binomial(cdf):
    return lambda y, eta, trials: mp.binomial(trials, y) * cdf(eta) ** y * (1 - cdf(eta)) ** (trials - y)


def cloglog(x):
    return -mp.expm1(-mp.exp(x))


CDFS = {"logit": expit, "probit": mp.ncdf, "cloglog": cloglog}


def beta(cdf):
    def density(y, eta, size):
        a, b = size * cdf(eta), size * (1 - cdf(eta))
        return y ** (a - 1) * (1 - y) ** (b - 1) / mp.beta(a, b)

    return density


def beta_binomial(cdf):
    def mass(y, eta, trials, size):
        a, b = size * cdf(eta), size * (1 - cdf(eta))
        return mp.binomial(trials, y) * mp.beta(a + y, b + trials - y) / mp.beta(a, b)

    return mass


def ordered_beta(y, eta, size, cutpoints):
    zero, one = expit(cutpoints[0] - eta), expit(eta - cutpoints[1])
    return zero if y == 0 else one if y == 1 else (1 - zero - one) * beta(expit)(y, eta, size)


def skew_normal(y, eta, sigma, skew):
    shift = mp.sqrt(2 / mp.pi) * skew / mp.sqrt(1 + skew**2)
    scale = sigma / mp.sqrt(1 - shift**2)
    z = (y - eta) / scale + shift
    return 2 * mp.npdf(z) * mp.ncdf(skew * z) / scale


def generalized_poisson(y, eta, dispersion):
    theta, lambda_ = mp.exp(eta) / mp.sqrt(dispersion), 1 - 1 / mp.sqrt(dispersion)
    return theta * (theta + lambda_ * y) ** (y - 1) * mp.exp(-theta - lambda_ * y) / mp.factorial(y)


@cache
def conway_rate_and_total(eta, dispersion, digits):
    powers = [mp.factorial(k) ** (-1 / dispersion) for k in range(int(60 + 6 * mp.exp(eta)))]

    def total(log_rate, order):
        return polynomial([power * k**order for k, power in enumerate(powers)], mp.exp(log_rate))

    guess = eta + (1 / dispersion - 1) * mp.log1p(mp.exp(eta))
    log_rate = mp.findroot(lambda at: mp.log(total(at, 1) / total(at, 0)) - eta, (guess, guess + 0.01))
    return mp.exp(log_rate), total(log_rate, 0)


def conway_maxwell_poisson(y, eta, dispersion):
    rate, total = conway_rate_and_total(eta, dispersion, mp.mp.dps)
    return rate**y / mp.factorial(y) ** (1 / dispersion) / total


@cache
def series_constants(amounts, shape, digits):
    return [1 / (mp.factorial(n) * mp.gamma(n * shape)) for n in range(1, amounts)]


def tweedie(y, eta, dispersion, power):
    mean = mp.exp(eta)
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    if y == 0:
        return mp.exp(-rate)
    # A Poisson number n of amounts, whose sum is a gamma variable of the shape n times theirs.
    amounts, scale = int(60 + 4 * y ** (2 - power) / (dispersion * (2 - power))), mean / (rate * shape)
    series = polynomial([0, *series_constants(amounts, shape, mp.mp.dps)], rate * (y / scale) ** shape)
    return mp.exp(-rate - y / scale) * series / y


def multinomial(y, eta, eta_2, eta_3):
    odds = [1, mp.exp(eta), mp.exp(eta_2), mp.exp(eta_3)]
    return odds[int(y)] / sum(odds)


def truncated(counts):
    return lambda y, eta, **own: counts(y, eta, **own) / (1 - counts(0, eta, **own)) if y else 0


def with_zeros(counts):
    return lambda y, eta, zero, **own: zero * (y == 0) + (1 - zero) * counts(y, eta, **own)


def ordinal(cdf):
    def probability(y, eta, thresholds):
        if cdf is cloglog:  # whose upper tail no precision could take from 1
            above = [1, *(mp.exp(-mp.exp(threshold - eta)) for threshold in thresholds), 0]
            return above[int(y)] - above[int(y) + 1]
        cumulative = [0, *(cdf(threshold - eta) for threshold in thresholds), 1]
        return cumulative[int(y) + 1] - cumulative[int(y)]

    return probability


def student_t(y, eta, sigma, df):
    return (1 + ((y - eta) / sigma) ** 2 / df) ** (-(df + 1) / 2) / (
        sigma * mp.sqrt(df) * mp.beta(0.5, df / 2)
    )


def gamma(y, eta, shape):
    rate = shape / mp.exp(eta)
    return rate**shape * y ** (shape - 1) * mp.exp(-rate * y) / mp.gamma(shape)


def inverse_gaussian(y, eta, shape):
    mean = mp.exp(eta)
    return mp.sqrt(shape / (2 * mp.pi * y**3)) * mp.exp(-shape * (y - mean) ** 2 / (2 * mean**2 * y))


def censored_normal(y, eta, sigma, censored):
    return {0: mp.npdf(y, eta, sigma), -1: mp.ncdf(y, eta, sigma), 1: mp.ncdf(-y, -eta, sigma)}[censored]


def weibull(y, eta, shape, censored=0):
    hazard = (y / mp.exp(eta)) ** shape
    return {0: shape / y * hazard * mp.exp(-hazard), -1: -mp.expm1(-hazard), 1: mp.exp(-hazard)}[censored]


class Domain(NamedTuple):
    examples: list
    nodes: np.ndarray
    weights: np.ndarray


def whole_numbers(first, last, examples):
    return Domain(examples, np.arange(first, last + 1.0), np.ones(last + 1 - first))


def with_masses(domain, *points):
    return Domain(
        [*domain.examples, *points], np.r_[domain.nodes, points], np.r_[domain.weights, np.ones(len(points))]
    )


# The trapezoid rule after a change of variable, which converges geometrically.
STEP = 0.01
T = np.arange(-30, 30, STEP)
REAL = Domain([-2.0, 0.0, 3.5], np.sinh(T), np.cosh(T) * STEP)
POSITIVE = Domain([0.01, 1.0, 7.0], np.exp(T), np.exp(T) * STEP)
UNIT = Domain([0.001, 0.5, 0.97], 1 / (1 + np.exp(-T)), STEP / (2 + 2 * np.cosh(T)))
COUNTS, NONZERO = whole_numbers(0, 400, [0, 1, 30]), whole_numbers(1, 400, [1, 2, 30])
SUCCESSES, CATEGORIES = whole_numbers(0, 7, [0, 3, 7]), whole_numbers(0, 3, [0, 1, 2, 3])
TRIALS, SIZE, ZERO, THRESHOLDS = {"trials": 7}, {"size": 2.5}, {"zero": 0.25}, {"thresholds": [-1, 0.5, 2]}

CASES = {
    "normal/identity": (
        lambda y, eta, sigma, precision: mp.npdf(y, eta, sigma / mp.sqrt(precision)),
        REAL,
        {"sigma": 1.5, "precision": 3},
    ),
    "normal/log": (lambda y, eta, sigma: mp.npdf(y, mp.exp(eta), sigma), REAL, {"sigma": 1.5}),
    "censored_normal/identity": (censored_normal, REAL, {"sigma": 1.5, "censored": 0}),
    "student_t/identity": (student_t, REAL, {"sigma": 1.5, "df": 7}),
    "lognormal/log": (lambda y, eta, sigma: mp.npdf(mp.log(y), eta, sigma) / y, POSITIVE, {"sigma": 0.5}),
    "exponential/log": (lambda y, eta: gamma(y, eta, 1), POSITIVE, {}),
    "gamma/log": (gamma, POSITIVE, {"shape": 2.5}),
    "inverse_gaussian/log": (inverse_gaussian, POSITIVE, {"shape": 4}),
    "weibull/log": (weibull, POSITIVE, {"shape": 1.75}),
    "skew_normal/identity": (skew_normal, REAL, {"sigma": 1.5, "skew": -3}),
    "tweedie/log": (tweedie, with_masses(POSITIVE, 0), {"dispersion": 0.75, "power": 1.375}),
    "ordered_beta/logit": (ordered_beta, with_masses(UNIT, 0, 1), {"size": 6, "cutpoints": [-1.5, 2]}),
    **{
        f"beta/{link}": (beta(cdf), UNIT, {"size": 12 if link != "logit" else 6})
        for link, cdf in CDFS.items()
    },
    "binomial/logit": (binomial(expit), SUCCESSES, TRIALS),
    "binomial/probit": (binomial(mp.ncdf), SUCCESSES, TRIALS),
    "binomial/cloglog": (binomial(lambda eta: 1 - mp.exp(-mp.exp(eta))), SUCCESSES, TRIALS),
    **{f"beta_binomial/{link}": (beta_binomial(cdf), SUCCESSES, TRIALS | SIZE) for link, cdf in CDFS.items()},
    "poisson/log": (poisson, COUNTS, {}),
    "negative_binomial/log": (negative_binomial, COUNTS, SIZE),
    "negative_binomial_1/log": (
        lambda y, eta, dispersion: negative_binomial(y, eta, mp.exp(eta) / dispersion),
        COUNTS,
        {"dispersion": 0.75},
    ),
    "zero_inflated_poisson/log": (with_zeros(poisson), COUNTS, ZERO),
    "zero_inflated_negative_binomial/log": (with_zeros(negative_binomial), COUNTS, SIZE | ZERO),
    "truncated_poisson/log": (truncated(poisson), NONZERO, {}),
    "truncated_negative_binomial/log": (truncated(negative_binomial), NONZERO, SIZE),
    "hurdle_poisson/log": (with_zeros(truncated(poisson)), COUNTS, ZERO),
    "hurdle_negative_binomial/log": (with_zeros(truncated(negative_binomial)), COUNTS, SIZE | ZERO),
    "generalized_poisson/log": (generalized_poisson, COUNTS, {"dispersion": 2.5}),
    "conway_maxwell_poisson/log": (conway_maxwell_poisson, COUNTS, {"dispersion": 0.625}),
    "multinomial/logit": (multinomial, CATEGORIES, {"eta_2": -0.5, "eta_3": 1.25}),
    **{
        f"ordinal{spacing}/{link}": (ordinal(cdf), CATEGORIES, THRESHOLDS)
        for spacing in ("", "_equidistant", "_symmetric")
        for link, cdf in CDFS.items()
    },
}
SLOW_TO_COMPILE = (
    "beta",
    "negative_binomial_1",
    "_negative_binomial",
    "ordinal/probit",
    "student",
    "censored",
    "ordinal_",
    "tweedie",
    "conway",
)
every_family = pytest.mark.parametrize(
    "key",
    [
        pytest.param(key, marks=[pytest.mark.slow] * any(part in key for part in SLOW_TO_COMPILE))
        for key in CASES
    ],
)


def family_of(key):
    return lookup(*key.split("/")).for_outcomes(4)


def as_arrays(values):
    return {name: np.asarray(value, dtype=float) for name, value in values.items()}


def as_exact(values):
    return {name: value if np.ndim(value) else mp.mpf(value) for name, value in values.items()}


@cache
def kernel(key):
    return jax.jit(
        jax.vmap(lambda y, eta, values: family_of(key).derivatives(4, y, eta, values), (0, 0, None))
    )


def assert_derivatives_match(key, values):
    density, domain, _ = CASES[key]
    y, eta = (
        grid.ravel() for grid in np.meshgrid(np.array(domain.examples, float), [-19, -2.5, 0, 0.8, 3.5])
    )
    with mp.workdps(120):
        exact = as_exact(values)
        expected = [
            [
                float(d)
                for d in mp.diffs(lambda eta, y=y: mp.log(density(mp.mpf(y), eta, **exact)), eta, 4, h=1e-12)
            ]
            for y, eta in zip(y, eta, strict=True)
        ]
    found = np.transpose(kernel(key)(y, eta, as_arrays(values)))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)
    for far in (-200.0, 200.0):
        assert np.isfinite(kernel(key)(y, np.full_like(y, far), as_arrays(values))).all()


def test_every_family_has_a_case():
    with_kinks = {"quantile/identity"}  # test_kinks.py has it
    assert set(CASES) | with_kinks == {f"{name}/{link}" for name, links in BUILT_IN.items() for link in links}


@every_family
def test_value_and_derivatives(key):
    assert_derivatives_match(key, CASES[key][2])


@pytest.mark.parametrize("censored", [-1, 1])
@pytest.mark.parametrize("key", ["censored_normal/identity", "weibull/log"])
def test_censored_rows(key, censored):
    assert_derivatives_match(key, CASES[key][2] | {"censored": censored})


@every_family
def test_density_moments_sampler_and_start_agree(key):
    family, (_, domain, values), eta = family_of(key), CASES[key], 0.6
    values = as_arrays(values)

    @jax.jit
    def evaluate(y, eta, values):
        logs = jax.vmap(lambda y: family(y, eta, **values))(y)
        if family.mean is None:
            return logs, (mean := jax.numpy.exp(logs) @ y), jax.numpy.exp(logs) @ (y - mean) ** 2
        return logs, family.mean(eta, **values), family.variance(eta, **values)

    logs, mean, variance = map(np.asarray, evaluate(domain.nodes, eta, values))
    masses = np.exp(logs) * domain.weights
    moments = [masses.sum(), masses @ domain.nodes, masses @ (domain.nodes - mean) ** 2]
    np.testing.assert_allclose(moments, [1, mean, variance], rtol=1e-9)

    n = 50_000
    columns = {name: np.full(n, values[name]) for name in family.columns if name in values}
    draws = np.asarray(family.sample(np.random.default_rng(1), np.full(n, eta), **values | columns), float)
    assert family.support(draws, **columns).all()
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / n)
    shares = np.searchsorted(np.sort(draws), domain.nodes, side="right") / n
    order = np.argsort(domain.nodes)
    cumulative = np.cumsum(masses[order])
    assert np.abs(shares[order] - cumulative).max() < 0.012
    some = np.unique(np.searchsorted(cumulative, np.linspace(0.02, 0.98, 25)))
    by_cdf = family.cdf(domain.nodes[order][some], np.full(len(some), eta), **values)
    is_step = domain.weights[order][some] == 1
    np.testing.assert_allclose(by_cdf, cumulative[some] - ~is_step * masses[order][some] / 2, atol=5e-5)

    # The start is a fair fit of the draws: within 0.15 a row of the true log-likelihood.
    start = family.starting_values(draws, columns)
    started = np.asarray(evaluate(domain.nodes, float(start.pop("eta")), values | as_arrays(start))[0])
    assert masses[masses > 0] @ (logs - started)[masses > 0] < 0.15


@pytest.mark.parametrize("key", CASES)
def test_built_ins_pickle_and_are_known_as_such(key):
    family = family_of(key)
    for variant in (family, family.holding([own.name for own in family.parameters if not own.shape])):
        assert pickle.loads(pickle.dumps(variant)) == variant
        assert variant.is_builtin


@pytest.mark.parametrize(
    "key", [key for key, case in CASES.items() if case[1] is REAL or case[1] is POSITIVE]
)
def test_starts_follow_the_scale_of_y(key):
    family, y = family_of(key), np.random.default_rng(2).gamma(3.0, size=50)
    columns = {"censored": 0.0} if "censored" in family.columns else {}
    starts = [family.starting_values(scale * y, columns) for scale in (1, 1e6)]
    evaluate = jax.jit(lambda y, start: family(y, **start, **columns).mean())
    small, large = (float(evaluate(scale * y, start)) for scale, start in zip((1, 1e6), starts, strict=True))
    assert large == pytest.approx(small - np.log(1e6))


@pytest.mark.parametrize(
    ("key", "name", "direction"),
    [
        ("negative_binomial/log", "size", 1),
        ("negative_binomial_1/log", "dispersion", -1),
        ("truncated_negative_binomial/log", "size", 1),
        ("beta_binomial/logit", "size", 1),
        ("student_t/identity", "df", 1),
    ],
)
def test_the_score_of_a_parameter_on_the_way_to_its_limit(key, name, direction):
    family, (density, domain, values) = family_of(key), CASES[key]
    grids = np.meshgrid(np.array(domain.examples, float), direction * np.log(10.0) * np.arange(-4, 21, 2))
    y, raw = (grid.ravel() for grid in grids)
    score = jax.value_and_grad(
        lambda raw, y: family(y, 0.6, **as_arrays(values) | {name: jax.numpy.exp(raw)})
    )
    found = jax.jit(jax.vmap(score))(raw, y)

    def reference(y):
        return lambda raw: mp.log(density(mp.mpf(y), mp.mpf(0.6), **as_exact(values) | {name: mp.exp(raw)}))

    with mp.workdps(70):
        expected = np.array(
            [list(mp.diffs(reference(y), raw, 1)) for y, raw in zip(y, raw, strict=True)], float
        )
    np.testing.assert_allclose(found[0], expected[:, 0], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(found[1], expected[:, 1], rtol=1e-6)


@pytest.mark.parametrize("name", ["zero_inflated_poisson", "hurdle_poisson"])
def test_a_certain_zero_has_finite_derivatives(name):
    value, slopes = jax.jit(jax.value_and_grad(lookup(name), (1, 2)))(0.0, 0.5, 1.0)
    np.testing.assert_allclose([value, slopes[0]], 0, atol=1e-15)
    assert np.isfinite(slopes[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "y", "eta", "values"),
    [
        ("tweedie/log", 0.003, -2.0, {"dispersion": 9, "power": 1.9375}),
        ("tweedie/log", 55.0, 4.0, {"dispersion": 0.0625, "power": 1.5}),
        ("tweedie/log", 6.1, 1.5, {"dispersion": 1, "power": 1.03125}),
        ("conway_maxwell_poisson/log", 150.0, 5.0, {"dispersion": 0.25}),
        ("conway_maxwell_poisson/log", 30.0, 3.0, {"dispersion": 4}),
        ("conway_maxwell_poisson/log", 6.0, 1.75, {"dispersion": 0.0625}),
        ("generalized_poisson/log", 9.0, 2.0, {"dispersion": 0.5}),
    ],
)
def test_series_and_their_parameters_scores_at_awkward_values(key, y, eta, values):
    family, density = family_of(key), CASES[key][0]
    value, slopes = jax.jit(jax.value_and_grad(lambda values: family(y, eta, **values)))(as_arrays(values))
    with mp.workdps(40):
        for name, at in as_exact(values).items():

            def loglik(x, name=name):
                return mp.log(density(mp.mpf(y), mp.mpf(eta), **as_exact(values) | {name: x}))

            assert float(value) == pytest.approx(float(loglik(at)), rel=1e-9)
            assert float(slopes[name]) == pytest.approx(float(mp.diff(loglik, at, h=1e-12)), rel=1e-7)
