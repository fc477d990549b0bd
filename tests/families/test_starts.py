"""The start of a user's family: the best peak, valid in every row, and the user's own if there is one."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import i0e
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxglmm as jg
from examples.gallery import GALLERY
from jaxglmm.marginal.start import search

ANGLES, MAXIMA = GALLERY["von_mises"], GALLERY["extreme_value"]


def fitted(case, table=None, **options):
    table = case.table() if table is None else table
    return jg.fit(case.formula, table, **{"family": case.family, "method": "laplace"} | options)


def assert_near_the_truth(case, fit, period=np.inf):
    misses = (fit.coef - np.array(case.coef)).to_numpy(copy=True)
    misses[0] = misses[0] if np.isinf(period) else (misses[0] + period / 2) % period - period / 2
    assert fit.converged and (np.abs(misses) < 4 * fit.se).all()
    assert (np.abs(fit.family_params - [*case.params.values()]) < 4 * fit.family_params_se).all()


@pytest.mark.parametrize("coef", [(3.1, 0.3), (-3.0, 0.0), (1.0, 3.5), (-2.0, -7.0)])
def test_angles_find_their_mean_and_a_slope_that_wraps_round(coef):
    case = ANGLES._replace(coef=coef)
    fit = fitted(case)
    assert_near_the_truth(case, fit, 2 * np.pi)
    assert abs(fit.coef["Intercept"]) < np.pi + 0.2


@pytest.mark.parametrize(
    ("xi", "shape"), [(-0.3, (40, 10)), (0.02, (40, 10)), (0.3, (40, 10)), (-0.3, (100, 50))]
)
def test_a_start_is_inside_the_support_of_every_row(xi, shape):
    case = MAXIMA._replace(params={"sigma": 2.0, "xi": xi}, shape=shape)
    for seed in range(3):
        assert_near_the_truth(case, fitted(case, case.table(seed)))


@pytest.mark.parametrize("where", ["family", "fit"])
def test_a_start_that_is_given_is_honoured_and_ends_the_search(where, monkeypatch):
    usual, turn = fitted(ANGLES), 4 * np.pi
    monkeypatch.setattr(search, "_Search", None)
    options = {"start": {"Intercept": 3 + turn, "kappa": 2}}
    if where == "family":
        decorate = jg.family(params={"kappa": "positive"}, start={"eta": 3 + turn, "kappa": 2})
        options = {"family": decorate(ANGLES.family.log_likelihood)}
    assert_allclose(fitted(ANGLES, **options).coef, usual.coef + np.array([turn, 0]), atol=1e-4)


def test_a_start_outside_the_support_is_searched_from():
    family = replace(MAXIMA.family, start=lambda y: {"eta": 0.0, "sigma": 1.0, "xi": -0.5})
    assert fitted(MAXIMA, family=family).loglik == pytest.approx(fitted(MAXIMA).loglik, abs=1e-6)


@pytest.mark.slow
def test_refits_and_replicates_stay_on_the_turn_of_their_fit():
    case = ANGLES._replace(coef=(np.pi, 0.3))
    family = replace(
        case.family,
        sample=jg.family(
            case.family.log_likelihood,
            params={"kappa": "positive"},
            sample=lambda rng, eta, kappa: rng.vonmises(eta, kappa),
        ).sample,
    )
    fit = fitted(case, family=family, start={"Intercept": -9.4, "kappa": 2})
    assert_allclose(fitted(case, family=family, start=fit).coef, fit.coef, atol=1e-4)
    assert_allclose(fit.bootstrap(6, seed=0).replicates["Intercept"], -3 * np.pi, atol=0.5)


def clustered(seed=0):
    rng, g = np.random.default_rng(seed), np.arange(40).repeat(9)
    return rng, pd.DataFrame({"g": g, "x": rng.integers(2, size=360)}), rng.normal(size=40)[g]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_rate_in_awkward_units_is_found_between_two_plateaus(seed):
    @jg.family(params={"top": "positive", "sigma": "positive"})
    def rician(y, eta, top, sigma, b):
        signal = top * jnp.exp(-b * jnp.exp(eta))
        return jnp.log(y / sigma**2 * i0e(y * signal / sigma**2)) - (y - signal) ** 2 / (2 * sigma**2)

    rng, table, effects = clustered(seed)
    table["b"] = rng.choice([0, 500, 1000, 2000, 3000], 360)
    signal = 1840 * np.exp(-table.b * np.exp(-7.1 + 0.4 * table.x + 0.2 * effects))
    table["y"] = np.hypot(rng.normal(signal, 95), rng.normal(0, 95, 360))
    assert_allclose(
        jg.fit("y ~ x + (1 | g)", table, family=rician, method="laplace").coef, [-7.1, 0.4], atol=0.15
    )


def test_a_skewed_covariate_does_not_start_a_scale_at_zero():
    @jg.family(params={"waste": "positive", "noise": "positive"})
    def frontier(y, eta, waste, noise):
        sd = jnp.hypot(waste, noise)
        return jnp.log(2) + norm.logpdf(y, eta, sd) + norm.logcdf((eta - y) * waste / noise / sd)

    rng, table, effects = clustered()
    table["x"] = rng.lognormal(5, 0.7, 360)
    table["y"] = rng.normal(2.4e6 + 9000 * table.x + 2.5e5 * effects, 1.2e5) - np.abs(rng.normal(0, 4e5, 360))
    fit = jg.fit("y ~ x + (1 | g)", table, family=frontier, method="laplace")
    assert fit.family_params["waste"] == pytest.approx(4e5, rel=0.2)


def broken_stick(eta, top, before, extra, age):
    return top + before * (age - 70) + extra * jnp.maximum(age - eta, 0)


@pytest.mark.slow
def test_a_change_point_is_sought_within_its_covariate_and_has_tame_intervals():
    @jg.family(
        params={"top": "free", "before": "free", "extra": "free", "sigma": "positive"}, mean=broken_stick
    )
    def decline(y, eta, top, before, extra, sigma, age):
        return norm.logpdf(y, broken_stick(eta, top, before, extra, age), sigma)

    rng, table, effects = clustered()
    table["age"] = rng.uniform(62, 95, 360)
    table["y"] = rng.normal(broken_stick(81 + 4 * effects, 104, -0.2, -2.5, table.age.to_numpy()), 3)
    fit = jg.fit("y ~ 1 + (1 | g)", table, family=decline)
    assert fit.converged and fit.coef.item() == pytest.approx(81, abs=2)
    # Long before the change, the mean is all but flat in eta.
    found = fit.predict({"age": [62, 66, 70, 90]}, effects="average", interval=0.95)
    assert_allclose(
        [found.upper - found.estimate, found.estimate - found.lower], [1.96 * found.se] * 2, rtol=0.1
    )
