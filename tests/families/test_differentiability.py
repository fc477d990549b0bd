"""Families for which JAX lacks a derivative are refused by name, and the ways out work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import betainc, gammaincc

import jaxglmm as jg
from jaxglmm.families.differentiability import naming_missing_derivatives

DATA = {"y": [1, 3, 2, 6]}


def looped_exp(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * jnp.exp(x / 2)), (0, 1.0))[1]


def scanned_exp(x):
    return jax.lax.fori_loop(0, 2, lambda _, product: product * jnp.exp(x / 2), 1.0)


@jg.family
def unbounded(y, eta):
    return y * eta - looped_exp(eta)


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x), x), lambda x, slope: (slope * jnp.exp(x),))


@jg.family
def called_back(y, eta):
    return y * eta - jax.pure_callback(np.exp, eta, eta, vmap_method="expand_dims")


@jg.family(params={"shape": "positive"})
def beta_tail(y, eta, shape):
    return y * eta - jnp.exp(eta) + jnp.log(betainc(shape, y, 0.5))


@jg.family(params={"sigma": "positive"})
def decay(y, eta, sigma):
    level = odeint(lambda level, _, rate: -rate * level, 9.0, jnp.arange(2.0), jnp.exp(eta))[-1]
    return jax.scipy.stats.norm.logpdf(y, level, sigma)


@jg.family(params={"shape": "positive"})
def tail(y, eta, shape):
    return y * eta - jnp.exp(eta) + jnp.log(gammaincc(shape, y))


@jg.family(params={"spread": "free"})
def reverse_only(y, eta, spread):
    return -spread - 0.5 * ((y - eta) / reverse_exp(spread)) ** 2


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (called_back, "in eta .* a callback .*custom_jvp"),
        (unbounded, "in eta .* a while_loop .*scan"),
        (tail, "in 'shape' .* gammaincc .* jaxglmm.special.log_gammainc"),
        (beta_tail, "in 'shape' .* betainc .* jaxglmm.special.log_betainc"),
        (reverse_only, "in 'spread' .* custom_vjp .*custom_jvp"),
        (decay, "as often .* odeint .*ForwardMode.*scan"),
    ],
)
def test_a_fit_names_the_family_the_function_and_the_way_round(family, message):
    with pytest.raises(jg.InputError, match=f"differentiate the family '{family.name}' {message}"):
        jg.fit("y ~ 1", DATA, family=family)


def test_so_does_a_check():
    with pytest.raises(jg.InputError, match="'called_back' in eta"):
        jg.check_family(called_back, y=[1.0])


@pytest.mark.parametrize("method", ["laplace", "ep", "quadrature"])
def test_a_loop_of_fixed_length_fits_as_its_closed_form_does(method):
    @jg.family(params={"sigma": "positive"})
    def looped(y, eta, sigma):
        return jax.scipy.stats.norm.logpdf(y, scanned_exp(eta), scanned_exp(jnp.log(sigma)))

    rng, g = np.random.default_rng(0), np.arange(120) % 15
    data = {"y": rng.normal(np.exp(1 + 0.3 * rng.normal(size=15)[g]), 0.5), "g": g}
    ours, closed = (
        jg.fit("y ~ 1 + (1 | g)", data, method=method, **options)
        for options in ({"family": looped}, {"link": "log"})
    )
    assert ours.loglik == pytest.approx(closed.loglik, abs=1e-4)
    assert ours.se.item() == pytest.approx(closed.se.item(), rel=1e-3)


def test_a_prediction_names_the_mean():
    family = jg.family(mean=looped_exp)(lambda y, eta: y * eta - jnp.exp(eta))
    with pytest.raises(jg.InputError, match="in its mean"):
        jg.fit("y ~ 1", DATA, family=family).predict(interval=0.9)


def by_hand(family):
    return family.with_derivatives(lambda y, eta: y - jnp.exp(eta), *[lambda y, eta: -jnp.exp(eta)] * 3)


@pytest.fixture
def float64_in_every_thread():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def test_the_ways_out_give_the_poisson_estimate(float64_in_every_thread):
    ways = [{"family": by_hand(family)} for family in (called_back, unbounded)]
    for options in (*ways, {"family": tail, "params": {"shape": 2}}):
        assert jg.fit("y ~ 1", DATA, **options).coef.item() == pytest.approx(np.log(3), abs=1e-5)


def test_a_callback_that_is_rounded_names_the_setting():
    @jg.family
    def rounded(y, eta):
        return y * eta - jax.pure_callback(
            lambda x: np.exp(x, dtype="f"), eta, eta, vmap_method="expand_dims"
        )

    with pytest.raises(jg.InputError, match=r"callback in the family 'rounded'.*jax_enable_x64"):
        jg.fit("y ~ 1", DATA, family=by_hand(rounded))


def test_an_unrelated_error_is_not_blamed_on_the_family():
    with pytest.raises(ValueError, match=r"^unrelated$"), naming_missing_derivatives(called_back, ()):
        raise ValueError("unrelated")
