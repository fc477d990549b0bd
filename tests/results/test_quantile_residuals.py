"""Quantile residuals against SciPy and mpmath, from the middle of a distribution to far in its tails."""

from dataclasses import replace

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, ndtr, ndtri_exp

import jaxglmm as jg
from jaxglmm.families import lookup
from jaxglmm.families.catalogue import BUILT_IN
from jaxglmm.fitted import record_of
from tests.families_data import simulate

N = 60
X = np.random.default_rng(0).normal(size=N)


def with_outcomes(fit, outcomes):
    """The fit's estimates, with other outcomes in its first rows. A refit would make room for outliers."""
    record = record_of(fit)
    (response,) = record.design.responses
    y = np.concatenate([outcomes, response.y[len(outcomes) :]])
    return jg.Fit(replace(record, design=replace(record.design, responses=(replace(response, y=y),)))), y


def simulated_fit(family, truth, **columns):
    y = family.sample(np.random.default_rng(1), 0.5 + 0.3 * X, **truth, **columns)
    held = {name: value for name, value in truth.items() if np.ndim(value) == 0}
    data = pd.DataFrame({"y": y, "x": X, **columns})
    return jg.fit("y ~ x", data, family=family, params=held, columns={name: name for name in columns})


def score(log_below, log_above):
    return np.where(log_below < log_above, ndtri_exp(log_below), -ndtri_exp(log_above))


def inverse_gaussian_cdf(y, mu):
    root = mp.sqrt(3 / y)
    return mp.ncdf(root * (y / mu - 1)) + mp.exp(6 / mu) * mp.ncdf(-root * (y / mu + 1))


def student_cdf(y, mu):
    t = (y - mp.log(mu)) / 2
    tail = mp.betainc(2.5, 0.5, 0, 5 / (5 + t * t), regularized=True) / 2
    return tail if t < 0 else 1 - tail


# The parameters, outlying outcomes, and the distribution function of (y, exp(eta)).
CONTINUOUS = {
    "normal/identity": ({"sigma": 2.0}, [81, -90, 14], lambda y, mu: mp.ncdf(y, mp.log(mu), 2)),
    "normal/log": ({"sigma": 0.5}, [22, -20], lambda y, mu: mp.ncdf(y, mu, 0.5)),
    "student_t/identity": ({"sigma": 2.0, "df": 5.0}, [1e4, -1e70], student_cdf),
    "lognormal/log": ({"sigma": 0.5}, [1e9, 1e-9], lambda y, mu: mp.ncdf(mp.log(y / mu), 0, 0.5)),
    "exponential/log": ({}, [1400, 1e-30], lambda y, mu: 1 - mp.exp(-y / mu)),
    "gamma/log": (
        {"shape": 4.0},
        [400, 1e-90],
        lambda y, mu: mp.gammainc(4, 0, 4 * y / mu, regularized=True),
    ),
    "inverse_gaussian/log": ({"shape": 3.0}, [1200, 0.002], inverse_gaussian_cdf),
    "weibull/log": ({"shape": 2.0}, [45, 1e-100], lambda y, mu: 1 - mp.exp(-((y / mu) ** 2))),
    "beta/logit": (
        {"size": 80.0},
        [1 - 1e-9, 1e-8],
        lambda y, mu: mp.betainc(80 * mu / (1 + mu), 80 / (1 + mu), 0, y, regularized=True),
    ),
}


@pytest.mark.parametrize("case", CONTINUOUS)
def test_continuous_families(case):
    truth, outliers, cdf = CONTINUOUS[case]
    fit, y = with_outcomes(simulated_fit(lookup(*case.split("/")), truth), outliers)
    with mp.workdps(500):
        means = np.exp(fit.predict(scale="link"))
        below = [cdf(mp.mpf(y[row]), mp.mpf(means[row])) for row in range(8)]
        expected = score(*np.array([[mp.log(p), mp.log(1 - p)] for p in below], dtype=float).T)
    assert np.abs(expected).max() > 35
    assert_allclose(fit.residuals("quantile")[:8], expected, rtol=1e-6)


def negative_binomial(k, mu, size=3.0):
    return stats.nbinom.logpmf(k, size, size / (size + mu))


def truncated(counts):
    return lambda k, mu: np.where(k > 0, counts(k, mu) - np.log(-np.expm1(counts(0, mu))), -np.inf)


def with_zeros(counts):
    return lambda k, mu: np.logaddexp(np.where(k == 0, np.log(0.3), -np.inf), np.log(0.7) + counts(k, mu))


def binomial(probability):
    return lambda k, mu: stats.binom.logpmf(k, 2000, probability(np.log(mu)))


poisson, SIZE, ZERO = stats.poisson.logpmf, {"size": 3.0}, {"zero": 0.3}
# The parameters, and the log probabilities of (k, exp(eta)).
DISCRETE = {
    "poisson/log": ({}, poisson),
    "negative_binomial/log": (SIZE, negative_binomial),
    "negative_binomial_1/log": ({"dispersion": 2.0}, lambda k, mu: negative_binomial(k, mu, mu / 2)),
    "zero_inflated_poisson/log": (ZERO, with_zeros(poisson)),
    "zero_inflated_negative_binomial/log": (SIZE | ZERO, with_zeros(negative_binomial)),
    "truncated_poisson/log": ({}, truncated(poisson)),
    "truncated_negative_binomial/log": (SIZE, truncated(negative_binomial)),
    "hurdle_poisson/log": (ZERO, with_zeros(truncated(poisson))),
    "hurdle_negative_binomial/log": (SIZE | ZERO, with_zeros(truncated(negative_binomial))),
    "binomial/logit": ({}, binomial(expit)),
    "binomial/probit": ({}, binomial(ndtr)),
    "binomial/cloglog": ({}, binomial(lambda eta: -np.expm1(-np.exp(eta)))),
    "beta_binomial/logit": (
        {"size": 300.0},
        lambda k, mu: stats.betabinom.logpmf(k, 2000, 300 * mu / (1 + mu), 300 / (1 + mu)),
    ),
}


def uniform_places(residuals, y, log_masses):
    """Where each residual lies within the probabilities that its outcome covers, from the nearer end."""
    places = []
    for residual, k, masses in zip(residuals, y.astype(int), log_masses, strict=True):
        beyond = logsumexp([-np.inf, *(masses[k + 1 :] if residual > 0 else masses[:k])])
        place = np.exp(stats.norm.logsf(abs(residual)) - masses[k]) - np.exp(beyond - masses[k])
        places.append(1 - place if residual > 0 else place)
    return np.array(places)


def first_uniforms(seed):
    return np.random.default_rng(seed).random(N)


@pytest.mark.parametrize("case", DISCRETE)
def test_discrete_families(case):
    (truth, log_mass), family = DISCRETE[case], lookup(*case.split("/"))
    trials = {"trials": np.full(N, 2000.0)} if family.outcome == "binary" else {}
    fit, y = with_outcomes(simulated_fit(family, truth, **trials), [1999, 1, 40, 2000])
    masses = [log_mass(np.arange(4000), mu) for mu in np.exp(fit.predict(scale="link"))]
    residuals = fit.residuals("quantile", seed=4)
    assert residuals.abs().max() > 20
    assert_allclose(uniform_places(residuals, y, masses), first_uniforms(4), atol=1e-4)


@pytest.mark.parametrize(("link", "latent"), [("logit", stats.logistic), ("probit", stats.norm)])
def test_ordinal_families(link, latent):
    y = np.digitize(X + np.random.default_rng(1).normal(size=N), [-1, 0, 1])
    fit = jg.fit("y ~ x", {"y": y, "x": X}, family="ordinal", link=link)
    edges = np.array([-np.inf, *fit.family_params, np.inf]) - fit.predict(scale="link").to_numpy()[:, None]
    masses = np.log(np.diff(latent.cdf(edges)))
    assert_allclose(uniform_places(fit.residuals("quantile"), y, masses), first_uniforms(0), atol=1e-6)


BY_UNIFORMITY = [
    "skew_normal", "tweedie", "ordered_beta", "generalized_poisson", "conway_maxwell_poisson",
    "multinomial", "ordinal_equidistant", "ordinal_symmetric", "quantile",
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_UNIFORMITY)
def test_a_true_model_has_normal_residuals(name):
    data, options = simulate(name, None, 0, sd=0.0, levels=200)
    residuals = jg.fit("y ~ x", data, **options).residuals("quantile")
    assert stats.kstest(residuals, "norm").statistic < 0.03 and abs(residuals.std() - 1) < 0.05


def test_every_built_in_family_has_a_case():
    cases = {*CONTINUOUS, *DISCRETE, "ordinal/logit", "ordinal/probit", "censored_normal/identity"}
    assert {case.split("/")[0] for case in cases} | set(BY_UNIFORMITY) == set(BUILT_IN)


@pytest.mark.parametrize("size", [1e-10, 1e20])
def test_counts_at_either_end_of_the_range_of_size(size):
    k, eta = np.arange(1.0, 30), np.full(29, np.log(3 * min(size, 1)))
    limit = stats.logser(0.75) if size < 1 else stats.poisson(3)
    expected = (limit.cdf(k) - limit.cdf(0)) / limit.sf(0)
    assert_allclose(lookup("truncated_negative_binomial").cdf(k, eta, size=size), expected, rtol=1e-8)


@pytest.mark.parametrize("trials", [1, 12, 100_000])
@pytest.mark.parametrize("size", [0.01, 3.0, 1e4, 1e20])
def test_the_beta_binomial_for_any_size_and_trials(trials, size):
    k, p = np.rint(trials * np.array([0, 0.1, 0.299, 0.5, 0.9, 1])), 0.3
    exact = stats.betabinom(trials, size * p, size * (1 - p)) if size < 1e20 else stats.binom(trials, p)
    found = lookup("beta_binomial").cdf(k, np.full(6, np.log(p / (1 - p))), trials=trials, size=size)
    assert_allclose(found, exact.cdf(k), rtol=1e-6, atol=1e-14)


def test_a_censored_outcome_lies_beyond_its_bound():
    censored = np.resize([1, -1, 0], N)
    fit = jg.fit("y ~ x", {"y": X[::-1], "x": X, "censored": censored}, family="censored_normal")
    sigma = fit.family_params["sigma"]
    fit, y = with_outcomes(fit, sigma * np.array([40, -40, 40, -40, 40]))
    bound, residuals = (y - fit.fitted()) / sigma, fit.residuals("quantile")
    assert_allclose(residuals[censored == 0], bound[censored == 0], rtol=1e-6)
    shares = np.exp(stats.norm.logsf(censored * residuals) - stats.norm.logsf(censored * bound))
    expected = np.where(censored > 0, 1 - first_uniforms(0), first_uniforms(0))
    assert_allclose(shares[censored != 0], expected[censored != 0], atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"columns": {"precision": "w"}},
        {"params": {"sigma": "~ w"}},
        {"errors": jg.Errors("unstructured", "s", "v"), "columns": {"precision": "w"}},
    ],
    ids=["precision", "formula", "errors"],
)
def test_normal_residuals_are_pearsons_even_for_whole_numbers(options):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"s": np.arange(N) // 3, "v": np.arange(N) % 3, "w": rng.uniform(1, 3, N)})
    data["y"] = np.rint(rng.normal(0, 50 * (1 + data.v)))
    fit, _ = with_outcomes(jg.fit("y ~ v", data, **options), [5000.0])
    assert fit.residuals()[0] > 35
    assert_allclose(fit.residuals("quantile"), fit.residuals("pearson"), rtol=1e-6)


def waiting(y, eta):
    return -eta - y * jnp.exp(-eta)


def draw_waiting(rng, eta):
    return rng.exponential(np.exp(eta))


def waiting_fit(function=waiting, **options):
    data = {"y": draw_waiting(np.random.default_rng(1), X), "x": X}
    fit, y = with_outcomes(jg.fit("y ~ x", data, family=jg.family(function, **options)), [2000.0, 1e-40])
    scaled = y / np.exp(fit.predict(scale="link"))
    return fit, score(stats.expon.logcdf(scaled), stats.expon.logsf(scaled))


def test_a_users_cdf_needs_no_care_for_its_tails():
    fit, expected = waiting_fit(cdf=lambda y, eta: 1 - np.exp(-y / np.exp(eta)))
    assert_allclose(fit.residuals("quantile"), expected, rtol=1e-6)


def test_without_a_cdf_draws_give_the_middle_and_the_likelihood_the_tails():
    fit, expected = waiting_fit(sample=draw_waiting)
    residuals = fit.residuals("quantile", draws=4000)
    assert_allclose(residuals[:2], expected[:2], rtol=1e-6)
    assert_allclose(residuals, expected, atol=0.15)
    assert not residuals.equals(fit.residuals("quantile", draws=4000, seed=1))


def test_a_likelihood_without_its_constant_is_not_integrated():
    fit, _ = waiting_fit(lambda y, eta: waiting(y, eta) - 3, sample=draw_waiting)
    assert 3 < fit.residuals("quantile")[0] < 5


@pytest.mark.parametrize(
    "options",
    [
        {"sample": lambda rng, eta: rng.poisson(np.exp(eta))},
        {"cdf": lambda y, eta: stats.poisson.cdf(y, np.exp(eta))},
    ],
    ids=["sample", "cdf"],
)
@pytest.mark.parametrize("mean", [200, 1e6])
def test_a_users_counts_are_summed(options, mean):
    counts = jg.family(
        lambda y, eta: y * eta - jnp.exp(eta) - gammaln(y + 1), start={"eta": np.log(mean)}, **options
    )
    fit = jg.fit("y ~ 1", {"y": np.random.default_rng(1).poisson(mean, N)}, family=counts)
    fit, y = with_outcomes(fit, np.rint(mean + np.sqrt(mean) * np.array([40, -9])))
    residuals, fitted = fit.residuals("quantile"), np.exp(fit.coef.iloc[0])
    for row, side in enumerate([1, -1]):
        masses = poisson(y[row] + side * np.arange(20_000), fitted)
        assert (
            -ndtri_exp(logsumexp(masses)) - 1e-3
            < side * residuals[row]
            < 1e-3 - ndtri_exp(logsumexp(masses[1:]))
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cdf or the sample"),
        ({"cdf": lambda y, eta: y}, "a probability for each row"),
        ({"cdf": lambda y, eta: y * np.nan}, "nan in row 0"),
    ],
)
def test_a_missing_or_broken_cdf_is_refused(options, message):
    with pytest.raises(jg.InputError, match=message):
        waiting_fit(**options)[0].residuals("quantile")


def test_a_cdf_that_ignores_a_column_is_refused():
    exposed = jg.family(lambda y, eta, t: waiting(y, eta + t), cdf=lambda y, eta: -np.expm1(-y / np.exp(eta)))
    with pytest.raises(jg.InputError, match="does not use the data 't'"):
        jg.fit("y ~ 1", {"y": np.exp(X), "t": X[::-1]}, family=exposed).residuals("quantile")
