"""What `check_family` finds beyond the derivatives in eta, and what it must let pass."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import betainc, gammaln, i0e
from scipy.special import ndtr

import jaxglmm as jg
from jaxglmm.families import lookup
from tests import vectors

SIGMA = {"sigma": "positive"}


def checked(family, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return jg.check_family(family, y, **{"eta_range": (-8, 8)} | options)


def problems(family, y, **options):
    table = checked(family, y, **options)
    return set(zip(table.derivative, table.problem, strict=True))


def normal(y, eta, sigma):
    return stats.norm.logpdf(y, eta, sigma)


def von_mises(y, eta, kappa):
    return kappa * jnp.cos(y - eta) - jnp.log(2 * jnp.pi * i0e(kappa)) - kappa


def survival(y, eta, event):
    return -event * eta - y * jnp.exp(-eta)


def tobit(y, eta, limit):
    return jnp.where(y <= limit, jg.special.log_ndtr(limit - eta), stats.norm.logpdf(y, eta))


def stretched_beta(y, eta):
    return lookup("beta")((y - 2) / 3, eta, size=3.0) - jnp.log(3.0)


@pytest.mark.parametrize(
    ("name", "y", "values"),
    [
        ("normal", [1000.0, 2.0], {"sigma": 1e-3}),
        ("student_t", [0.0, 2.0], {"df": 2.2}),
        ("gamma", [0.3, 9.0], {"shape": 0.1}),
        ("weibull", [0.3, 2.0, 9.0], {"censored": [0, 1, -1]}),
        ("beta", [0.01, 0.99], {"size": 0.2}),
        ("ordered_beta", [0, 0.4, 1], {}),
        ("binomial", [0, 900], {"trials": 2000}),
        ("negative_binomial", [0, 5000], {}),
        ("ordinal", [0, 1, 2], {}),
        ("hurdle_gamma", [0, 2.0], {}),
        ("truncated_poisson", [1, 4], {}),
    ],
)
def test_a_built_in_family_would_pass_as_a_users_without_its_support(name, y, values):
    assert not problems(replace(lookup(name), original=None, support=None), y, values=values)


ANGLES = {
    "params": {"kappa": "positive"},
    "mean": lambda eta: eta,
    "sample": lambda rng, eta, kappa: rng.vonmises(eta, kappa),
}


@pytest.mark.parametrize(
    ("family", "y", "values"),
    [
        (jg.family(von_mises, support=lambda y: abs(y) <= np.pi, **ANGLES), [0.5, -3.0], {}),
        (jg.family(von_mises, support=lambda y: (y >= 0) & (y < 2 * np.pi), **ANGLES), [1, 6], {}),
        (jg.family(stretched_beta, support=lambda y: (y > 2) & (y < 5)), [3, 4.9], {}),
        (
            jg.family(survival, sample=lambda rng, eta: rng.exponential(np.exp(eta))),
            [1, 6],
            {"event": [1, 0]},
        ),
        (jg.family(survival), [0.5], {"event": 0}),
        (jg.family(tobit), [-0.5, 1.3], {"limit": -0.5}),
        (vectors.occupancy, [[0, 1, np.nan], [0, 0, 0]], {}),
        (vectors.dirichlet, [0.2, 0.3, 0.5], {}),
    ],
)
def test_other_sound_families_pass(family, y, values):
    assert not problems(family, y, values=values)


def test_a_kink_is_placed_and_explained():
    @jg.family(params=SIGMA)
    def quantile(y, eta, sigma):
        r = (y - eta) / sigma
        return jnp.log(0.1875 / sigma) - r * (0.75 - (r < 0))

    for sigma in (0.001, 1.0, 30.0):
        with pytest.warns(UserWarning, match="kink.*quadrature.*expansions"):
            table = jg.check_family(quantile, [0.3, 1.7], values={"sigma": sigma})
        assert table.problem.tolist() == ["kink", "kink"]
        np.testing.assert_allclose(table.eta_from, [0.3, 1.7], atol=2e-3)


def test_a_jump_is_found():
    steps = jg.family(lambda y, eta: stats.norm.logpdf(y, eta + (eta > 0.33)))
    assert problems(steps, [0.1]) == {("loglik", "jump")}


@pytest.mark.parametrize(
    ("function", "y", "total"),
    [
        (lambda y, eta: -((y - eta) ** 2) / 2, [0.5], np.sqrt(2 * np.pi)),
        (lambda y, eta: y * eta - gammaln(y + 1), [2], np.exp(np.exp(0.7))),
        (lambda y, eta: von_mises(y, eta, 2.0), [0.5], np.inf),
    ],
)
def test_a_wrong_total_is_measured(function, y, total):
    table = checked(jg.family(function), y, eta=[0.7], eta_range=None)
    assert table.problem.tolist() == ["not normalised"]
    assert table.relative_error.item() == pytest.approx(total - 1, rel=1e-4)


def test_a_column_does_not_excuse_a_wrong_total():
    no_coefficient = jg.family(lambda y, eta, trials: y * eta - trials * jg.special.softplus(eta))
    assert problems(no_coefficient, [1, 3], values={"trials": 5}) == {("loglik", "not normalised")}


@pytest.mark.parametrize(
    ("part", "function"),
    [
        ("mean", lambda eta: 1.05 * eta),
        ("variance", lambda sigma: sigma),
        ("cdf", lambda y, eta, sigma: ndtr((y - eta) / sigma**2)),
        ("sample", lambda rng, eta, sigma: rng.normal(eta, sigma**2)),
        ("sample", lambda rng, eta, sigma: eta + sigma * rng.normal()),
    ],
)
def test_only_the_function_that_disagrees_is_named(part, function):
    sound = {
        "mean": lambda eta: eta,
        "variance": lambda sigma: sigma**2,
        "cdf": lambda y, eta, sigma: ndtr((y - eta) / sigma),
        "sample": lambda rng, eta, sigma: rng.normal(eta, sigma),
    }
    assert problems(jg.family(normal, params=SIGMA, **sound | {part: function}), [1, 2]) == {
        (part, "disagrees")
    }


def test_mistakes_in_a_vector_family_are_found():
    def poissons(y, eta):
        return stats.poisson.logpmf(y, jnp.exp(eta)).sum()

    def draw(rng, eta):
        return rng.poisson(np.exp(eta), (2, len(eta))).T

    wrong = {
        ("loglik", "not normalised"): jg.family(
            lambda y, eta: poissons(y, eta) + 1, vector=True, sample=draw
        ),
        ("sample", "disagrees"): jg.family(
            poissons, vector=True, sample=lambda rng, eta: draw(rng, eta + 0.2)
        ),
        ("mean", "disagrees"): jg.family(
            poissons, vector=True, sample=draw, mean=lambda eta: jnp.full(2, eta)
        ),
    }
    for problem, family in wrong.items():
        assert problems(family, [[1, 2]]) == {problem}


def test_a_parameter_without_a_derivative_is_named():
    def link(y, eta, k):
        chance = betainc(k, 2.0, jax.nn.sigmoid(eta))
        return jnp.log(y * chance + (1 - y) * (1 - chance))

    table = checked(jg.family(link, params={"k": "positive"}), [1], eta_range=(-2, 2))
    assert table[["derivative", "problem"]].to_numpy().tolist() == [["d/dk", "not differentiable"]]
    assert "betainc" in table.attrs["notes"][0]
    frozen = jg.family(lambda y, eta, sigma: normal(y, eta, jax.lax.stop_gradient(sigma)), params=SIGMA)
    assert problems(frozen, [0.5]) == {("d/dsigma", "inaccurate")}


def test_a_lost_factor_shows_at_the_default_values():
    family = jg.family(normal, params=SIGMA).with_derivatives(d2=lambda y, eta: -1.0)
    assert jg.compare_derivatives(family, [0.5]).relative_difference.min() > 0.1
    assert jg.compare_derivatives(family, [0.5], values={"sigma": 1}).relative_difference.max() == 0
    assert problems(family, [0.5]) == {("d2", "inaccurate")}


def test_a_density_in_large_units_is_not_taken_for_a_periodic_one():
    assert not problems(jg.family(normal, params=SIGMA), [3e6, -1e6], values={"sigma": 1e7})
