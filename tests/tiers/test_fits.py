"""A fit does not depend on the tier that ran it."""

import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import i0e

import jaxglmm as jg
from jaxglmm.marginal.methods import METHODS
from jaxglmm.tiers import force_tier
from tests.families_data import each_family
from tests.tiers.both_tiers import compare_fits, compared_calls, simulate

slow = pytest.mark.slow
OF_EACH_KIND = ["binomial", "ordinal", "zero_inflated_poisson", "gamma", "multinomial"]


@each_family("poisson")
def test_every_call_for_every_family(name, link):
    """This method asks a family for all the derivatives that any other does."""
    compare_fits(name, link, ["fully_exponential"])


@pytest.mark.parametrize("name", ["poisson", *(pytest.param(name, marks=slow) for name in OF_EACH_KIND)])
def test_every_call_of_every_method(name):
    compare_fits(name, None, [method for method, entry in METHODS.items() if not entry.kind.is_sampled])


@slow
@pytest.mark.parametrize("name", OF_EACH_KIND[:3])
def test_every_call_of_the_chains(name):
    compare_fits(name, None, ["monte_carlo"])


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("normal", "y ~ x + (1 + x | g) + (1 | other)", {"reml": True}),
        pytest.param("normal", "y ~ x", {"errors": jg.Errors("ar1", subject="g", visit="visit")}, marks=slow),
        pytest.param("poisson", "y ~ x + (1 | g) + (1 | mm(other, visit))", {}, marks=slow),
    ],
)
def test_every_call_of_other_designs(name, formula, options):
    with compared_calls() as counts:
        fit = jg.fit(formula, simulate(name), family=name, **options)
        assert np.isfinite(fit.predict()).all()
    assert set(counts) == {"numpy"}


@pytest.mark.parametrize(
    "arguments", [["binomial", "laplace"], pytest.param(["gamma", "fully_exponential", "ep"], marks=slow)]
)
def test_every_call_against_fully_optimised_kernels(arguments):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA", "JAX_"))}
    command = [sys.executable, "-m", "tests.tiers.both_tiers", *arguments]
    result = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_a_family_that_numpy_cannot_run_mixes_the_tiers():
    @jg.family(params={"concentration": "positive"})
    def von_mises(y, eta, concentration):
        cosine = jnp.exp(1j * (y - eta)).real  # the NumPy tier has no complex numbers
        return concentration * (cosine - 1) - jnp.log(2 * jnp.pi * i0e(concentration))

    table = simulate("normal")
    table["y"] = np.random.default_rng(0).vonmises(0.3 * table.x + 0.4 * np.sin(table.g), 4.0)
    with compared_calls() as counts:
        mixed = jg.fit("y ~ x + (1 | g)", table, family=von_mises, method="laplace")
    with force_tier("xla"):
        compiled = jg.fit("y ~ x + (1 | g)", table, family=von_mises, method="laplace")
    assert mixed.converged and set(counts) == {"numpy", "xla"}
    np.testing.assert_allclose([*mixed.coef, mixed.loglik], [*compiled.coef, compiled.loglik], rtol=1e-8)
