"""A closed form under JAX's transformations, against the same function written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

from jaxglmm import special
from jaxglmm.tiers import closed_form, force_tier, kernel
from jaxglmm.tiers.closed_forms import Summed, along_terms

pytestmark = pytest.mark.usefixtures("float64")

X, Y = np.linspace(-1, 1, 6).reshape(2, 3), np.array([0.5, 1.0, 4.0])


def formula(orders, x, y):
    return 2.0 ** orders[0] * (-3.0) ** orders[1] * jnp.exp(2 * x - 3 * y)


@Summed
def summed(orders, x, y):
    rates = along_terms(np.array([1.0, 2.0]), y)
    return (rates ** orders[0] * (-rates) ** orders[1] * jnp.exp(rates * (x - y))).sum(0)


FUNCTIONS = {
    "summed": (
        lambda x, y: closed_form(summed, (0, 0), x, y),
        lambda x, y: jnp.exp(x - y) + jnp.exp(2 * (x - y)),
    ),
    "exponential": (lambda x, y: closed_form(formula, (0, 0), x, y), lambda x, y: jnp.exp(2 * x - 3 * y)),
    "scaled_log1p": (special.scaled_log1p, lambda x, size: jnp.exp(size) * jnp.log1p(jnp.exp(x - size))),
    "log_rising_ratio": (
        special.log_rising_ratio,
        lambda size, n: gammaln(jnp.exp(size) + n) - gammaln(jnp.exp(size)) - n * size,
    ),
}
TRANSFORMS = {
    "broadcast": lambda f: (f(X, Y), f(0.5, Y), f(X, 2)),
    "vmap": lambda f: (jax.vmap(f, (1, 0))(X, Y), jax.vmap(f, (None, 0))(X, Y), jax.vmap(f, (0, None))(X, Y)),
    "gradient": lambda f: jax.grad(lambda x, y: f(x, y).sum(), (0, 1))(X, Y),
    "mixed derivatives": lambda f: jax.hessian(f, (0, 1))(0.3, 1.5),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_transformations_on_both_tiers(name, transform):
    closed, written_out = (lambda f=f: jax.tree.leaves(TRANSFORMS[transform](f)) for f in FUNCTIONS[name])
    expected = jax.jit(written_out)()
    for tier, kind in (("numpy", np.ndarray), ("xla", jax.Array)):
        with force_tier(tier):
            for found, wanted in zip(kernel(closed)(), expected, strict=True):
                assert isinstance(found, kind)
                np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-13, strict=True)


def test_a_formula_that_is_not_elementwise_is_not_broadcast_by_numpy():
    def reshaping(orders, x):
        return jnp.stack([x, x]).sum(0)

    with force_tier("numpy"):
        np.testing.assert_array_equal(kernel(lambda x: closed_form(reshaping, (0,), x))(X), 2 * X)
