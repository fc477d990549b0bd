"""The series' rule and the Conway-Maxwell-Poisson rate, against sums over every term."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from jaxglmm.families import lookup
from jaxglmm.families.series import series_rule
from jaxglmm.tiers import kernel

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("size", [1.0, 4.0, 30.0, 1e4])
def test_the_rule_gives_the_moments_of_a_negative_binomial(size):
    mean = np.geomspace(0.01, 3000, 60)
    variance, share = mean + mean**2 / size, mean / (mean + size)
    counts, weights = kernel(series_rule)(mean, variance)
    logs = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1) + counts * np.log(share)
    terms = weights * np.exp(logs + size * np.log1p(-share))
    found = [(terms * ((counts - mean) / variance**0.5) ** order).sum(0) for order in (0, 2, 3)]
    skew = stats.nbinom.stats(size, 1 - share, moments="s")
    np.testing.assert_allclose(found, np.broadcast_arrays(1.0, 1.0, skew), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dispersion", [0.01, 0.03, 0.3, 3.0])
def test_conway_maxwell_poisson_has_its_mean_however_narrow_it_is(dispersion):
    counts, eta = np.arange(150.0), np.linspace(-3, 3, 25)
    by_count = jax.vmap(lookup("conway_maxwell_poisson"), (0, None, None))
    masses = np.exp(kernel(jax.vmap(by_count, (None, 0, None)))(counts, eta, dispersion))
    np.testing.assert_allclose(masses.sum(1), 1, rtol=1e-9)
    np.testing.assert_allclose(masses @ counts, np.exp(eta), rtol=1e-9)
