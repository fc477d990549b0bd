"""Likelihoods with kinks, and the built-in quantile family."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import jaxglmm as jg
from examples.gallery import GALLERY, by_grid, by_package
from jaxglmm.families import lookup

CASE = GALLERY["upper_quartile"]._replace(family="quantile")
QUARTILE = {"family": "quantile", "params": {"tau": 0.75}}
pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    return jg.fit(CASE.formula, CASE.table(), **QUARTILE)


@pytest.mark.parametrize(
    ("method", "changes", "tolerance"),
    [
        ("auto", {}, 0.02),
        ("ep", {}, 0.07),
        ("auto", {"shape": (200, 2), "sd": 1.0}, 0.03),
        pytest.param("auto", {"sd": 4.0}, 0.03, marks=pytest.mark.slow),
    ],
)
def test_a_quartile_equals_the_grids(method, changes, tolerance):
    case = CASE._replace(**changes)
    table = case.table()
    (ours, fit), (grid, loglik) = (
        by_package(case, table, params={"tau": 0.75}, method=method),
        by_grid(case, table, int(600 * max(case.sd, 1)) + 1),
    )
    assert_allclose((ours.estimate - grid.estimate) / grid.se, 0, atol=tolerance)
    assert_allclose(ours.se, grid.se, rtol=0.04)
    assert fit.loglik == pytest.approx(loglik, abs=0.15)


def test_the_fit_follows_the_units_and_origin_of_y(fit):
    table = CASE.table()
    moved = jg.fit(CASE.formula, table.assign(y=5e4 + 1e3 * table.y), **QUARTILE)
    assert_allclose((moved.coef - [5e4, 0]) / 1e3, fit.coef, atol=1e-3)
    assert moved.loglik + 400 * np.log(1e3) == pytest.approx(fit.loglik, abs=0.02)


def test_crossed_groups_take_ep_and_agree_with_one_group_if_the_other_is_held_small(fit):
    table = CASE.table().assign(h=np.arange(400) % 7)
    crossed = jg.fit(
        f"{CASE.formula} + (1 | h)", table, covariance={"h": jg.covariance.known([[1e-8]])}, **QUARTILE
    )
    assert crossed.method == "ep"
    assert_allclose((crossed.coef - fit.coef) / fit.se, 0, atol=0.07)


@pytest.mark.parametrize("params", [{}, {"tau": 0.2}])
def test_without_effects_it_is_near_the_linear_programme_and_says_so(params):
    table, tau = CASE.table(), params.get("tau", 0.5)
    with pytest.warns(jg.ApproximationWarning, match="spline"):
        fit = jg.fit("y ~ x", table, family="quantile", params=params)
    costs = np.r_[0, 0, np.full(400, tau), np.full(400, 1 - tau)]
    equations = sparse.hstack([np.c_[np.ones(400), table.x], sparse.eye(400), -sparse.eye(400)])
    exact = optimize.linprog(
        costs, A_eq=equations, b_eq=table.y, bounds=[(None, None)] * 2 + [(0, None)] * 800
    )
    assert_allclose((fit.coef - exact.x[:2]) / fit.se, 0, atol=0.3)
    assert fit.family_params.item() == pytest.approx(exact.fun / 400, rel=2e-3)


def test_what_follows_uses_the_same_smoothing(fit, tmp_path):
    fit.save(tmp_path / "fit")
    assert_allclose(jg.load(tmp_path / "fit").predict(interval=0.9), fit.predict(interval=0.9))
    assert_allclose(fit.predict(), fit.predict(scale="link"))
    assert np.mean(CASE.table().y < fit.predict()) == pytest.approx(0.75, abs=0.04)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert fit.contrast("x", cluster="g").se.item() == pytest.approx(fit.se["x"], rel=0.3)


@pytest.mark.slow
def test_so_do_profiles_and_influence(fit):
    limits = (
        fit.confint(method=method, parameters="x")[["lower", "upper"]] for method in ("wald", "profile")
    )
    assert_allclose(*limits, atol=0.25 * fit.se["x"])
    table, changes = CASE.table(), fit.influence().iloc[:, 1]
    row = changes.abs().idxmax()
    refit = jg.fit(CASE.formula, table.drop(row), **QUARTILE)
    assert refit.coef["x"] - fit.coef["x"] == pytest.approx(changes[row], rel=0.3)


def test_its_sampler_and_cdf_are_scipys():
    family, y, values = lookup("quantile"), np.linspace(-6, 4, 9), {"sigma": 0.4, "tau": 0.8}
    reference = stats.laplace_asymmetric(2.0, 1.0, 1.0)
    assert_allclose(family.cdf(y, 1.0, **values), reference.cdf(y))
    draws = family.sample(np.random.default_rng(0), np.ones(5000), **values)
    assert stats.kstest(draws, reference.cdf).pvalue > 0.01


@pytest.mark.parametrize("method", ["laplace", "fully_exponential", "monte_carlo"])
def test_a_method_that_needs_derivatives_names_the_kink(method):
    with pytest.raises(jg.InputError, match=r"'quantile' has a kink .* 'quadrature' and 'ep'"):
        jg.fit(CASE.formula, CASE.table(), method=method, **QUARTILE)


def test_a_functional_is_refused(fit):
    with pytest.raises(jg.InputError, match="kinks"):
        jg.functional.Functional(fit)


def test_a_jump_is_named():
    @jg.family(params={"scale": "positive"})
    def shifted(y, eta, scale):
        return jnp.where(y > eta, (eta - y) / scale - jnp.log(scale), -jnp.inf)

    table = CASE.table().assign(y=lambda d: d.g % 3 + np.random.default_rng(0).exponential(size=400))
    with pytest.raises(jg.InputError, match="'shifted' jumps"):
        jg.fit(CASE.formula, table, family=shifted)


def test_a_kink_that_no_row_reaches_changes_nothing():
    clipped = jg.family(lambda y, eta: y * eta - jnp.exp(jnp.clip(eta, -30, 30)))
    table = CASE.table().assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(1 + 0.4 * np.sin(d.g))))
    ours, built_in = (jg.fit(CASE.formula, table, family=family) for family in (clipped, "poisson"))
    assert ours.method == built_in.method
    assert_allclose(ours.coef, built_in.coef, atol=1e-5)
