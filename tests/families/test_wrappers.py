"""Zero inflation, hurdles, truncation and censoring of any family, against SciPy's distributions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglmm as jg
from jaxglmm.families import censored, hurdle, lookup, truncated, zero_inflated

pytestmark = pytest.mark.usefixtures("float64")
ETA, MEAN = 0.7, np.exp(0.7)


@jg.family(
    mean=lambda eta: jnp.exp(eta),
    variance=lambda eta: jnp.exp(eta) * (1 + jnp.exp(eta)),
    sample=lambda rng, eta: rng.geometric(1 / (1 + np.exp(eta))) - 1,
)
def geometric(y, eta):
    return y * eta - (y + 1) * jg.special.softplus(eta)


@jg.family(params={"shape": "positive"}, support=lambda y: y > 0, support_text="times above 0")
def log_logistic(y, eta, shape):
    z = shape * (jnp.log(y) - eta)
    return jnp.log(shape / y) + jg.special.log_sigmoid(z) + jg.special.log_sigmoid(-z)


COUNTS = {
    "own": (geometric, {}, stats.nbinom(1, 1 / (1 + MEAN))),
    "negative_binomial_1": ("negative_binomial_1", {"dispersion": 0.5}, stats.nbinom(2 * MEAN, 2 / 3)),
    "binomial": ("binomial", {"trials": 9.0}, stats.binom(9, MEAN / (1 + MEAN))),
}
DENSITIES = {
    "own": (log_logistic, {"shape": 2.5}, stats.fisk(2.5, scale=MEAN), [0.01, 1.0, 3.0, 400.0]),
    "gamma": ("gamma", {"shape": 0.6}, stats.gamma(0.6, scale=MEAN / 0.6), [1e-4, 1.0, 3.0, 90.0]),
    "student_t": ("student_t", {"sigma": 2.0, "df": 3.0}, stats.t(3, ETA, 2), [-80.0, 0.7, 1.5, 30.0]),
    "beta": ("beta", {"size": 5.0}, stats.beta(5 * MEAN / (1 + MEAN), 5 / (1 + MEAN)), [0.01, 0.6, 0.99]),
    "lognormal": ("lognormal", {"sigma": 0.5}, stats.lognorm(0.5, scale=MEAN), [0.05, 2.0, 70.0]),
}


def logliks(family, y, **values):
    return jax.jit(jax.vmap(lambda y: family(y, ETA, **values)))(np.asarray(y, dtype=float))


@pytest.mark.parametrize("wrap", [zero_inflated, hurdle, truncated])
@pytest.mark.parametrize("case", COUNTS)
def test_the_zeros_of_counts(case, wrap):
    base, values, plain = COUNTS[case]
    family, y = wrap(base), np.arange(10.0 if case == "binomial" else 90.0)
    masses = plain.pmf(y) if wrap is zero_inflated else plain.pmf(y) * (y > 0) / plain.sf(0)
    if wrap is not truncated:
        masses, values = 0.3 * (y == 0) + 0.7 * masses, values | {"zero": 0.3}
    y, masses = y[masses > 0], masses[masses > 0]
    assert_allclose(logliks(family, y, **values), np.log(masses), rtol=1e-10)
    mean = masses @ y
    assert_allclose(
        [family.mean(ETA, **values), family.variance(ETA, **values)], [mean, masses @ (y - mean) ** 2]
    )
    draws = family.sample(np.random.default_rng(0), np.full(40_000, ETA), **values)
    assert np.abs((draws[:, None] == y).mean(0) - masses).max() < 0.01
    assert pickle.loads(pickle.dumps(family)) == family == wrap(base)


def test_zeros_beside_a_density():
    y, plain = np.array([0.0, 0.3, 4.0]), DENSITIES["gamma"][2]
    expected = np.where(y == 0, np.log(0.3), np.log(0.7) + plain.logpdf(y))
    for wrap in (zero_inflated, hurdle):
        assert_allclose(logliks(wrap("gamma"), y, shape=0.6, zero=0.3), expected)
        assert np.isfinite(jax.grad(wrap("gamma"), 1)(0.0, ETA, 0.6, 0.3))


@pytest.mark.parametrize("case", DENSITIES)
def test_censored_densities(case):
    base, values, plain, y = DENSITIES[case]
    for side, expected in ((0, plain.logpdf), (-1, plain.logcdf), (1, plain.logsf)):
        assert_allclose(
            logliks(censored(base), y, censored=side, **values), expected(y), rtol=1e-6, atol=1e-7
        )


@pytest.mark.parametrize("case", COUNTS)
def test_censored_counts(case):
    (base, values, plain), y = COUNTS[case], np.array([0, 1, 4, 9])
    for side, expected in ((0, plain.logpmf(y)), (-1, plain.logcdf(y)), (1, plain.logsf(y - 1))):
        assert_allclose(logliks(censored(base), y, censored=side, **values), expected, rtol=1e-9, atol=1e-12)


def test_the_derivatives_of_an_integrated_tail():
    def exact(eta):
        return jg.special.log_sigmoid(2.5 * (eta - np.log(3.0)))

    found = censored(log_logistic).derivatives(4, 3.0, ETA, {"shape": 2.5, "censored": 1.0})
    for derivative in found:
        assert float(derivative) == pytest.approx(float(exact(ETA)), rel=1e-5)
        exact = jax.grad(exact)


def test_names_are_wrappers():
    assert lookup("zero_inflated_poisson") == zero_inflated("poisson")
    assert lookup("hurdle_gamma") == hurdle("gamma") and lookup("hurdle_gamma").is_builtin
    assert lookup("zero_inflated_binomial", "probit") == zero_inflated(lookup("binomial", "probit"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: truncated("gamma"), "no probability to 0"),
        (lambda: zero_inflated("ordinal"), "has categories"),
        (lambda: zero_inflated("zero_inflated_poisson"), "has 'zero' already"),
        (lambda: censored("tweedie"), "mixes a mass"),
        (lambda: hurdle(geometric.with_derivatives(*[lambda y, eta: eta] * 4)), "hand-coded"),
    ],
)
def test_what_cannot_be_wrapped(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()


def test_a_wrapped_family_fits_as_the_same_written_whole(tmp_path):
    @jg.family(params={"zero": "unit"})
    def whole(y, eta, zero):
        mass = jnp.exp(geometric(y, eta))
        return jnp.log(zero * (y == 0) + (1 - zero) * mass)

    rng, family = np.random.default_rng(0), zero_inflated(geometric)
    data = pd.DataFrame({"g": np.arange(600) % 30, "x": rng.normal(size=600)})
    data["y"] = family.sample(rng, 1.5 + rng.normal(0, 0.5, 30)[data.g], zero=0.3)
    fit, expected = (
        jg.fit("y ~ x + (1 | g)", data, family=own, params={"zero": "~ x"}, method="laplace")
        for own in (family, whole)
    )
    assert_allclose([fit.loglik, *fit.family_params], [expected.loglik, *expected.family_params], atol=1e-4)
    fit.save(tmp_path / "fit")
    assert_allclose(jg.load(tmp_path / "fit", families={"y": family}).predict(), fit.predict())


def test_a_parameter_keeps_within_its_bounds():
    @jg.family(params={"df": (2, 6)})
    def limited_t(y, eta, df):
        return jax.scipy.stats.t.logpdf(y, df, eta)

    y = stats.t(3.5).rvs(3000, random_state=0)
    fit = jg.fit("y ~ 1", {"y": y}, family=limited_t)
    assert fit.family_params["df"] == pytest.approx(stats.t.fit(y, fscale=1)[0], rel=1e-3)
    wald, profile = (fit.confint(parameters="df", method=method).iloc[0] for method in ("wald", "profile"))
    assert_allclose([wald.lower, wald.upper], [profile.lower, profile.upper], rtol=0.01)
    at_the_end = jg.fit("y ~ 1", {"y": stats.norm.rvs(size=500, random_state=0)}, family=limited_t)
    assert at_the_end.at_boundary and at_the_end.family_params["df"] == pytest.approx(6)
