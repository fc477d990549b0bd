"""Families of many kinds, fitted with default arguments, against SciPy's densities on a fine grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxglmm as jg
from examples.gallery import GALLERY, by_grid, by_package

pytestmark = pytest.mark.filterwarnings(
    "error::jaxglmm.ConvergenceWarning", "error::jaxglmm.ApproximationWarning"
)
SLOW = "two_normals", "elimination", "n_mixture", "power_law", "gamma_lifetime", "insensitive", "psychometric"


def agrees_with_the_grid(case, seed=0):
    table = case.table(seed)
    (ours, fit), (grid, loglik) = by_package(case, table), by_grid(case, table)
    assert fit.converged
    assert_allclose((ours.estimate - grid.estimate) / grid.se, 0, atol=0.1)
    assert_allclose(ours.se, grid.se, rtol=0.04)
    if fit.method == "quadrature":  # the paper's method reports Laplace's log-likelihood
        assert fit.loglik == pytest.approx(loglik, abs=0.05)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in GALLERY])
def test_the_default_is_within_a_tenth_of_a_standard_error(name):
    agrees_with_the_grid(GALLERY[name])


def by_diffrax(**options):
    diffrax = pytest.importorskip("diffrax")

    @jg.family(params={"km": "positive", "sigma": "positive"})
    def elimination(y, eta, km, sigma, time):
        term = diffrax.ODETerm(lambda t, c, args: -args[0] * c / (args[1] + c))
        controller = diffrax.PIDController(rtol=1e-8, atol=1e-8)
        solution = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, time, 0.1, 10.0, (jnp.exp(eta), km),
            stepsize_controller=controller, max_steps=500, throw=False, **options,
        )  # fmt: skip
        return norm.logpdf(y, solution.ys[0], sigma)

    return GALLERY["elimination"]._replace(family=elimination)


@pytest.mark.slow
def test_an_ode_by_diffrax():
    agrees_with_the_grid(by_diffrax(adjoint=pytest.importorskip("diffrax").ForwardMode()))


@pytest.mark.slow
def test_its_default_adjoint_is_refused_when_the_model_is_made():
    case = by_diffrax()
    with pytest.raises(jg.InputError, match=r"'elimination' .* default adjoint .*ForwardMode"):
        jg.Model({"y": jg.Response(case.formula, case.table(), family=case.family)})


@pytest.mark.parametrize("method", ["quadrature", "ep", pytest.param("monte_carlo", marks=pytest.mark.slow)])
def test_nodes_and_draws_may_lie_outside_a_support(method):
    case = GALLERY["generalized_pareto"]
    table = case.table()
    (ours, _), (grid, _) = by_package(case, table, method=method), by_grid(case, table)
    assert_allclose(
        (ours.estimate - grid.estimate) / grid.se,
        0,
        atol={"quadrature": 0.005, "monte_carlo": 0.1, "ep": 0.2}[method],
    )


def test_rows_without_weight_may_lie_outside_it_too():
    """With no effect, the first row and the rows of a deleted level are far beyond their upper end."""
    case = GALLERY["extreme_value"]
    table = case.table()
    table["y"] += 8.0 * (table.g == 0)
    ours, fit = by_package(case, table, method="quadrature")
    assert table.y[0] > fit.coef @ [1, table.x[0]] - fit.family_params["sigma"] / fit.family_params["xi"] - 4
    assert_allclose(ours.estimate, by_grid(case, table)[0].estimate, atol=2e-3)
    halves = table.assign(half=np.minimum(table.g // 20, 1))
    deleted = jg.fit(case.formula, halves, family=case.family, method="laplace").jackknife("half")
    alone = jg.fit(case.formula, halves[halves.half == 1], family=case.family, method="laplace")
    assert deleted.replicates.iloc[0, 1] == pytest.approx(alone.coef["x"], abs=1e-4)
