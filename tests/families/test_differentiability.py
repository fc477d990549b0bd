"""Families for which JAX lacks a derivative are refused by name, and the ways out work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaincc

import jaxglmm as jg
from jaxglmm.families.differentiability import naming_missing_derivatives

DATA = {"y": [1, 3, 2, 6]}


def looped_exp(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * jnp.exp(x / 2)), (0, 1.0))[1]


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x), x), lambda x, slope: (slope * jnp.exp(x),))


@jg.family
def looped(y, eta):
    return y * eta - looped_exp(eta)


@jg.family(params={"shape": "positive"})
def tail(y, eta, shape):
    return y * eta - jnp.exp(eta) + jnp.log(gammaincc(shape, y))


@jg.family(params={"spread": "free"})
def reverse_only(y, eta, spread):
    return -spread - 0.5 * ((y - eta) / reverse_exp(spread)) ** 2


@pytest.mark.parametrize(("family", "part"), [(looped, "eta"), (tail, "'shape'"), (reverse_only, "'spread'")])
def test_a_fit_names_the_family_and_the_argument(family, part):
    with pytest.raises(jg.InputError, match=f"differentiate the family '{family.name}' in {part}"):
        jg.fit("y ~ 1", DATA, family=family)


def test_so_does_a_check():
    with pytest.raises(jg.InputError, match="'looped' in eta"):
        jg.check_family(looped, y=[1.0])


def test_so_does_a_prediction():
    family = jg.family(mean=looped_exp)(lambda y, eta: y * eta - jnp.exp(eta))
    with pytest.raises(jg.InputError, match="in its mean"):
        jg.fit("y ~ 1", DATA, family=family).predict(interval=0.9)


def test_the_ways_out_give_the_poisson_estimate():
    by_hand = looped.with_derivatives(lambda y, eta: y - jnp.exp(eta), *[lambda y, eta: -jnp.exp(eta)] * 3)
    for options in ({"family": by_hand}, {"family": tail, "params": {"shape": 2}}):
        assert jg.fit("y ~ 1", DATA, **options).coef.item() == pytest.approx(np.log(3), abs=1e-5)


def test_an_unrelated_error_is_not_blamed_on_the_family():
    with pytest.raises(ValueError, match=r"^unrelated$"), naming_missing_derivatives(looped, ()):
        raise ValueError("unrelated")
