"""Models with two maxima. Expected values are from likelihoods that are written out here."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxglmm as jg
from benchmarks import stress_checks, stress_models

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning", "ignore::jaxglmm.DataWarning")


def large_and_small_levels(n_large, size, n_small, spread, of_large=0.0):
    """The large levels' means lie `of_large` from zero and the small ones' `spread`: two variances fit."""
    sizes = np.r_[np.full(n_large, size), np.full(n_small, 4)]
    means = np.r_[of_large * np.resize([1, -1], n_large), spread * np.resize([1, -1, -1, 1], n_small)]
    g, errors = np.repeat(np.arange(len(sizes)), sizes), np.resize([1.0, -1.0], sizes.sum())
    return {"y": means[g] + errors, "g": g, "x": np.sin(np.arange(len(sizes)))[g]}


def peaks_of_profile(rows, with_slope=False):
    """The heights of the local maxima over the ratio of the variances, from the least ratio up."""
    g, columns = rows["g"], np.c_[np.ones(len(rows["g"])), rows["x"], rows["y"]][:, [True, with_slope, True]]
    sizes, sums = np.bincount(g), np.transpose([np.bincount(g, column) for column in columns.T])
    ratios = np.r_[0, np.logspace(-7, 2, 3000)][:, None]
    products = columns.T @ columns - np.einsum("rj,ja,jb->rab", ratios / (1 + ratios * sizes), sums, sums)
    variances = 1 / np.linalg.inv(products)[:, -1, -1] / len(g)
    heights = -len(g) / 2 * (np.log(2 * np.pi * variances) + 1) - np.log1p(ratios * sizes).sum(1) / 2
    padded = np.pad(heights, 1, constant_values=-np.inf)
    return heights[(heights > padded[:-2]) & (heights >= padded[2:])]


@pytest.mark.parametrize(
    ("levels", "best"),
    [
        ((2, 100, 8, 0.85), 0),
        ((2, 2500, 8, 0.95), 0),
        ((2, 2500, 8, 1.1), 1),
        ((10, 500, 40, 0.95), 0),  # the lower maximum is many standard errors from zero
        ((10, 500, 40, 0.85, 0.05), 0),  # and the higher is not at zero
        ((10, 500, 40, 1.0), 1),
    ],
)
def test_the_higher_of_two_maxima_is_found_at_any_size(levels, best):
    rows = large_and_small_levels(*levels)
    for with_slope in (False, True):
        peaks = peaks_of_profile(rows, with_slope)
        assert len(peaks) == 2 and peaks.argmax() == best
        fit = jg.fit(f"y ~ {'x' if with_slope else 1} + (1 | g)", rows)
        assert fit.converged and fit.loglik == pytest.approx(peaks.max(), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "laplace", "ep", "quadrature"])
def test_every_method_finds_a_variance_of_zero_that_beats_a_maximum_inside(method):
    g = np.repeat(np.arange(10), [1000, 1000, *[4] * 8])
    y = np.array([10, 10, *[7, 13] * 4])[g] + np.resize([3, -3], len(g))
    effects, totals, sizes = np.linspace(-1.5, 1.5, 3001)[:, None], np.bincount(g, y), np.bincount(g)

    def minus_loglik(theta):
        eta, masses = theta[0] + effects, stats.norm.pdf(effects, 0, theta[1]) / 1000
        by_level = special.logsumexp(totals * eta - sizes * np.exp(eta), axis=0, b=masses)
        return special.gammaln(y + 1).sum() - by_level.sum()

    inside = optimize.minimize(minus_loglik, [2.3, 0.2], method="Nelder-Mead")
    at_zero = stats.poisson.logpmf(y, 10).sum()
    assert inside.x[1] > 0.1 and -inside.fun < at_zero - 0.1
    fit = jg.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, family="poisson", method=method)
    assert fit.converged and fit.at_boundary and fit.loglik == pytest.approx(at_zero, abs=1e-5)


@pytest.mark.parametrize("n_unrelated", [50, 5000])
def test_each_group_of_a_joint_model_gets_its_own_maximum(n_unrelated):
    first, second = (large_and_small_levels(2, 100, 8, spread) for spread in (0.85, 0.87))
    unrelated = np.random.default_rng(0).normal(size=n_unrelated)
    responses = {
        "first": jg.Response("y ~ 1 + (1 | g)", first),
        "second": jg.Response("y ~ 1 + (1 | h)", second | {"h": second["g"]}),
        "unrelated": jg.Response("y ~ 1", {"y": unrelated}),
    }
    apart = stats.norm.logpdf(unrelated, unrelated.mean(), unrelated.std()).sum()
    apart += peaks_of_profile(first).max() + peaks_of_profile(second).max()
    assert jg.Model(responses).fit().loglik == pytest.approx(apart, abs=1e-3)


def test_without_a_budget_the_cheap_candidates_and_one_run_are_still_tried(monkeypatch):
    monkeypatch.setattr("jaxglmm.tolerances.SEARCH_SECONDS", 0.0)
    for spread in (0.95, 1.1):
        rows = large_and_small_levels(2, 2500, 8, spread)
        assert jg.fit("y ~ 1 + (1 | g)", rows).loglik == pytest.approx(peaks_of_profile(rows).max(), abs=1e-3)
    rows = {
        "y": np.random.default_rng(0).normal(size=144),
        "a": np.arange(144) % 24,
        "t": np.arange(144) // 48,
    }
    fit = jg.fit("y ~ (0 + C(t) | a)", rows, covariance={"a": "heterogeneous_compound_symmetry"})
    assert fit.converged and fit.details["untried_starts"] > 0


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
