"""A fit does not depend on how its caller has set JAX, and leaves those settings as they were."""

from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglmm as jg

# Balanced, so that the estimates are the grand mean and the analysis of variance's.
DATA = {"y": [1, 3, 6, 8, 11, 13], "g": [0, 0, 1, 1, 2, 2]}


def test_strict_settings_and_a_mesh_are_set_aside():
    @jg.family(params={"sigma": "positive"}, mean=lambda eta: eta, gaussian=True)
    def untraced(y, eta, sigma):  # a family of its own, since kernels that are already traced hide faults
        return -jnp.log(sigma) - 0.5 * ((y - eta) / sigma) ** 2

    with ExitStack() as stack:
        stack.enter_context(jax.set_mesh(jax.make_mesh((2,), ("x",))))
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.debug_nans(True))
        fit = jg.fit("y ~ 1 + (1 | g)", DATA, family=untraced, reml=True)
        predicted = fit.predict(interval=0.9)
        assert jax.config.jax_numpy_rank_promotion == "raise" and not jax.sharding.get_abstract_mesh().empty
    assert [fit.coef.item(), fit.covariance["g"].iloc[0, 0]] == pytest.approx([7, 24], rel=1e-4)
    np.testing.assert_allclose(predicted.estimate[::2], [2.2, 7, 11.8], rtol=1e-4)


@pytest.mark.slow
def test_the_mesh_that_is_set_can_be_the_device():
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("x",))):
        fit = jg.fit("y ~ 1 + (1 | g)", DATA, reml=True, device=mesh)
    assert fit.covariance["g"].iloc[0, 0] == pytest.approx(24, rel=1e-4)
