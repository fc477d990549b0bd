"""Small models with two maxima. Expected values are from SciPy, on likelihoods written out here."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxglmm as jg
from benchmarks import stress_checks, stress_models

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning", "ignore::jaxglmm.DataWarning")


def uneven_levels(seed, family):
    rng = np.random.default_rng(seed)
    n_levels = rng.integers(4, 15)
    g = np.repeat(np.arange(n_levels), np.exp(rng.normal(1.5, 1.5, n_levels)).astype(int).clip(1, 100))
    x = rng.normal(size=len(g))
    eta = 0.3 * x + rng.choice([0, 0.3, 0.6]) * rng.normal(size=n_levels)[g]
    y = eta + rng.normal(size=len(g)) if family == "normal" else rng.poisson(np.exp(eta + 0.5))
    return {"y": y, "x": x, "g": g}


@pytest.mark.parametrize(
    "family, seed, method",
    [("normal", 232, "auto"), *(("poisson", 470, name) for name in ("auto", "laplace", "ep", "quadrature"))],
)
def test_a_variance_of_zero_that_beats_a_maximum_inside(family, seed, method):
    rows = uneven_levels(seed, family)

    def minus_loglik(beta):
        eta = beta[0] + beta[1] * rows["x"]
        if family == "normal":
            return -stats.norm.logpdf(rows["y"], eta, np.std(rows["y"] - eta)).sum()
        return -stats.poisson.logpmf(rows["y"], np.exp(eta)).sum()

    without_effects = optimize.minimize(minus_loglik, np.zeros(2))
    fit = jg.fit("y ~ x + (1 | g)", rows, family=family, method=method)
    assert fit.converged and fit.at_boundary
    assert fit.loglik == pytest.approx(-without_effects.fun, abs=1e-5)
    assert fit.coef.to_numpy() == pytest.approx(without_effects.x, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_each_group_of_a_joint_model_is_tried_at_zero(method):
    counts, sizes = uneven_levels(470, "poisson"), uneven_levels(232, "normal")
    responses = {
        "count": jg.Response("y ~ x + (1 | g)", counts, family="poisson"),
        "size": jg.Response("y ~ x + (1 | h)", sizes | {"h": sizes["g"]}),
    }
    apart = jg.fit("y ~ x", counts, family="poisson").loglik + jg.fit("y ~ x", sizes).loglik
    assert jg.Model(responses).fit(method).loglik == pytest.approx(apart, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("origin, unit", [(0.0, 1.0), (2e6, -1e4)])
def test_the_better_sign_of_a_slope_in_a_dispersion_is_found(origin, unit):
    rng, g = np.random.default_rng(19), np.arange(150) % 15
    x = rng.normal(size=150)
    mean, size = special.expit(0.3 * x + 0.5 * rng.normal(size=15)[g]), np.exp(3 + rng.choice([0, 1, 10]))
    y = rng.binomial(10, rng.beta(size * mean, size * (1 - mean)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def minus_loglik(theta):
        p = special.expit(theta[0] + theta[1] * x + theta[2] * nodes[:, None].clip(-8, 8))
        size = np.exp(np.minimum(theta[3] + theta[4] * x, 20))
        by_level = stats.betabinom.logpmf(y, 10, size * p, size * (1 - p)).reshape(-1, 10, 15).sum(1)
        return -special.logsumexp(by_level, axis=0, b=weights[:, None] / weights.sum()).sum()

    local, best = (
        optimize.minimize(minus_loglik, [0, 0.3, 0.5, *start], jac="3-point", options={"gtol": 1e-3})
        for start in ([3, 0], [7, -3])
    )
    assert best.fun < local.fun - 0.5
    rows = {"y": y, "x": origin + unit * x, "g": g}
    fit = jg.fit(
        "y ~ x + (1 | g)",
        rows,
        family="beta_binomial",
        trials=10,
        params={"size": "~ x"},
        method="quadrature",
    )
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=2e-3)
    assert fit.coef["x"] * unit == pytest.approx(best.x[1], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [500706, 502372], ids=["a slope in a dispersion", "two roots"])
def test_a_replicate_ends_where_a_fresh_fit_does(seed):
    case = stress_models.make_case(seed)
    model = case.model()
    assert stress_checks.replicate(case, model, model.fit(case.method)) == ""


@pytest.mark.slow
def test_a_profile_and_a_fresh_fit_agree_on_a_variance_of_zero():
    """An ordinal animal model, with another maximum 0.04 lower."""
    case = stress_models.make_case(502948)
    model = case.model()
    assert stress_checks.profile(case, model, model.fit()) == ""
