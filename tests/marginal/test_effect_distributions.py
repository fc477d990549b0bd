"""Effects that are not normal, against closed forms and grids."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jax_stats
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxglmm as jg

RNG, FORMULA = np.random.default_rng(0), "y ~ x + (1 | g)"
G, X = np.arange(60).repeat(5), RNG.normal(size=300)
COUNTS = pd.DataFrame({"g": G, "x": X, "y": RNG.poisson(np.exp(0.5 + 0.3 * X) * RNG.gamma(2, 0.5, 60)[G])})
HEAVY = COUNTS.assign(y=0.3 * X + 0.5 * stats.t.ppf((G + 0.5) / 60, 2.5) + RNG.normal(0, 0.6, 300))
SKEWED = COUNTS.assign(
    y=0.3 * X + stats.skewnorm.rvs(-2.5, 1, 1.5, 60, random_state=RNG)[G] + RNG.normal(0, 0.4, 300)
)
FRAILTY = {"family": "poisson", "effect_distribution": {"g": "log_gamma"}}
pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")


@jg.family(params={"scale": "positive"}, sample=lambda rng, eta, scale: rng.logistic(eta, scale))
def logistic(y, eta, scale):
    return jax_stats.logistic.logpdf(y, eta, scale)


@jg.family(params={"scale": "positive"})
def double_exponential(y, eta, scale):
    return -jnp.abs(y - eta) / scale - jnp.log(2 * scale)


def gamma_poisson(values):
    shape, means = np.exp(values[2]), np.exp(values[0] + values[1] * X)
    counts, totals = np.bincount(G, COUNTS.y), np.bincount(G, means)
    mixed = (
        special.gammaln(counts + shape) - special.gammaln(shape) - (counts + shape) * np.log(totals + shape)
    )
    return (stats.poisson.logpmf(COUNTS.y, means) + means).sum() + (mixed + shape * np.log(shape)).sum()


@pytest.fixture(scope="module")
def frailty():
    return jg.fit(FORMULA, COUNTS, **FRAILTY)


def test_poisson_with_gamma_has_a_closed_form(frailty):
    best = optimize.minimize(lambda values: -gamma_poisson(values), [0, 0, 0])
    shape, steps = np.exp(best.x[2]), 1e-3 * np.eye(3)
    assert frailty.loglik == pytest.approx(-best.fun, abs=1e-4) and frailty.n_params == 3
    assert_allclose([*frailty.coef, frailty.family_params["shape(g)"]], [*best.x[:2], shape], rtol=2e-4)
    assert frailty.covariance["g"].iloc[0, 0] == pytest.approx(special.polygamma(1, shape), rel=1e-3)
    corners = [
        [sum(i * j * gamma_poisson(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(corners) / 4e-6))) * [1, 1, shape]
    assert_allclose([*frailty.se, *frailty.family_params_se], errors, rtol=2e-3)
    totals = np.bincount(G, np.exp(best.x[0] + best.x[1] * X))
    means = special.digamma(np.bincount(G, COUNTS.y) + shape) - np.log(totals + shape)
    assert_allclose(frailty.effects["g"].iloc[:, 0], means, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "laplace"},
        {"method": "corrected_mean"},
        {"method": "fully_exponential"},
        {"method": "ep"},
        {"method": "laplace", "accelerate": False},
        pytest.param({"method": "monte_carlo"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_method_comes_near_it(frailty, options):
    fit = jg.fit(FORMULA, COUNTS, **FRAILTY, **options)
    assert_allclose(fit.coef, frailty.coef, atol=0.01)
    assert_allclose(fit.family_params, frailty.family_params, rtol=0.03)


def skew_normal(sd, skew):
    mean, variance = stats.skewnorm.stats(skew)
    return stats.skewnorm(skew, -mean * sd / variance**0.5, sd / variance**0.5)


@pytest.mark.parametrize(
    ("distribution", "table", "reference", "start"),
    [
        ("student_t", HEAVY, lambda scale, df: stats.t(df, 0, scale), [0.5, 3]),
        ("skew_normal", SKEWED, skew_normal, [1, -2]),
        (logistic, HEAVY, lambda scale: stats.logistic(0, scale), [0.5]),
        (double_exponential, HEAVY, lambda scale: stats.laplace(0, scale), [0.5]),
    ],
)
def test_a_normal_response_against_a_grid(distribution, table, reference, start):
    grid = np.arange(table.y.min() - 3, table.y.max() + 3, 0.015)

    def minus_loglik(values):
        residuals = (table.y.to_numpy() - values[0] - values[1] * X)[:, None] - grid
        by_level = (
            (-0.5 * (residuals / values[2]) ** 2 - np.log(values[2] * (2 * np.pi) ** 0.5))
            .reshape(60, 5, -1)
            .sum(1)
        )
        return -special.logsumexp(by_level + reference(*values[3:]).logpdf(grid), 1, 0.015).sum()

    first = np.array([0, 0.3, 0.5, *start])
    best = optimize.minimize(
        minus_loglik, first, bounds=np.c_[first - 0.45 * (1 + (first**2 > 1) * 4), first + 2], tol=1e-11
    )
    fit = jg.fit(FORMULA, table, effect_distribution={"g": distribution})
    errors = [*fit.se, *fit.family_params_se]
    assert_allclose(([*fit.coef, *fit.family_params] - best.x) / errors, 0, atol=0.01)
    assert fit.loglik == pytest.approx(-best.fun, abs=0.02)
    assert fit.covariance["g"].iloc[0, 0] == pytest.approx(reference(*fit.family_params[1:]).var(), rel=1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_users_normal_gives_the_ordinary_fit_for_crossed_and_multiple_members(solver):
    normal = jg.family(params={"sd": "positive"})(lambda y, eta, sd: jax_stats.norm.logpdf(y, eta, sd))
    rng = np.random.default_rng(1)
    table = pd.DataFrame({name: rng.integers(150, size=1200) for name in "abh"})
    ratings = rng.normal(size=150)
    table["y"] = ratings[table.a] - ratings[table.b] + rng.normal(size=150)[table.h] + rng.normal(size=1200)
    formula = "y ~ 1 + (1 |team| mm(a, b, weights=[1, -1])) + (1 | h)"
    usual = jg.fit(formula, table)
    ours = jg.fit(formula, table, effect_distribution={"team": normal}, method="laplace", solver=solver)
    assert ours.loglik == pytest.approx(usual.loglik, abs=1e-4 + 4 * ours.details.get("loglik_error", 0))
    assert_allclose(ours.variance_components, usual.variance_components, rtol=1e-2)


def test_two_crossed_levels_against_a_grid_in_three_dimensions():
    """Each block has two teams with t effects, which meet, and a ground with a normal one."""
    rng, block = np.random.default_rng(2), np.arange(30).repeat(12)
    table = pd.DataFrame(
        {"a": 2 * block, "b": 2 * block + 1, "w": rng.choice([-1.0, 0.0, 1.0], 360), "h": block}
    )
    ratings = 0.5 * rng.standard_t(3, 60)
    table["y"] = rng.poisson(
        np.exp(1 + ratings[table.a].clip(-2, 2) + table.w * ratings[table.b].clip(-2, 2))
    )
    formula = "y ~ 1 + (1 |team| mm(a, b, weights=[1, w])) + (1 | h)"
    options = {
        "covariance": {"h": jg.covariance.known([[0.04]])},
        "effect_distribution": {"team": "student_t"},
    }
    fit = jg.fit(formula, table, family="poisson", method="ep", **options)
    grid, small = np.linspace(-4, 4, 161), np.linspace(-1, 1, 21)
    density = stats.t.logpdf(
        grid, fit.family_params["df(team)"], 0, fit.family_params["sigma(team)"]
    ) + np.log(0.05)
    prior = density[:, None, None] + density[:, None] + stats.norm.logpdf(small, 0, 0.2) + np.log(0.1)
    loglik = -special.gammaln(table.y + 1).sum()
    for _, rows in table.groupby("h"):
        total = prior.copy()
        for w, same in rows.groupby("w"):
            eta = fit.coef.item() + grid[:, None, None] + w * grid[:, None] + small
            total += same.y.sum() * eta - len(same) * np.exp(eta)
        loglik += special.logsumexp(total)
    assert fit.loglik == pytest.approx(loglik, abs=0.5)


def test_normal_effects_are_the_limit_of_t():
    table = COUNTS.assign(y=stats.norm.ppf((G + 0.5) / 60) + np.random.default_rng(1).normal(0, 0.3, 300))
    fit, usual = jg.fit(FORMULA, table, effect_distribution={"g": "student_t"}), jg.fit(FORMULA, table)
    assert fit.notes == ("The 'df' of 'g' is at the end of its range.",)
    assert fit.loglik == pytest.approx(usual.loglik, abs=1e-3)


def test_comparisons_know_which_distributions_nest():
    normal, t, other = (
        jg.fit(FORMULA, HEAVY, effect_distribution={"g": d}) for d in ("normal", "student_t", logistic)
    )
    table = jg.compare(normal, t)
    assert (
        table.statistic.iloc[1] == pytest.approx(2 * (t.loglik - normal.loglik))
        and "boundary" in table.note.iloc[1]
    )
    assert "not nested" in jg.compare(other, t).note.iloc[1]


def test_new_effects_are_drawn_from_the_distribution(frailty):
    values = {"Intercept": 0.0, "x": 0.0, "sigma": 1e-6, "shape(g)": 0.7}
    draws = jg.simulate(FORMULA, COUNTS, values, 40, seed=0, effect_distribution={"g": "log_gamma"})
    assert (
        stats.kstest(np.exp(draws[::5]).to_numpy().ravel(), stats.gamma(0.7, scale=1 / 0.7).cdf).pvalue > 0.01
    )
    assert frailty.check().p_value.min() > 0.05


def test_profiles_and_clusters_follow_the_closed_form(frailty):
    for limit in frailty.confint(method="profile", parameters="shape(g)")[["lower", "upper"]].iloc[0]:
        held = optimize.minimize(
            lambda beta, limit=limit: -gamma_poisson([*beta, np.log(limit)]), frailty.coef
        )
        assert 2 * (frailty.loglik + held.fun) == pytest.approx(3.8415, abs=0.01)
    assert frailty.contrast("x", cluster="g").se.item() == pytest.approx(frailty.se["x"], rel=0.25)


@pytest.mark.slow
def test_a_deleted_level_leaves_no_trace(frailty):
    without = jg.fit(FORMULA, COUNTS[G > 0], **FRAILTY)
    assert frailty.jackknife("g").replicates["shape(g)"].iloc[0] == pytest.approx(
        without.family_params.item(), rel=1e-3
    )


def test_saving(frailty, tmp_path):
    own = jg.fit(FORMULA, HEAVY, effect_distribution={"g": logistic})
    for fit in (frailty, own):
        fit.save(tmp_path / "fit")
        loaded = jg.load(tmp_path / "fit", families={"logistic": logistic})
        assert str(loaded.summary()) == str(fit.summary()) and "Effects of g" in str(fit.summary())
        assert_allclose(loaded.predict(interval=0.9), fit.predict(interval=0.9))
    with pytest.raises(jg.InputError, match=r"families=.'logistic'"):
        jg.load(tmp_path / "fit")


def test_what_needs_normal_effects_says_so(frailty):
    calls = (
        frailty.influence,
        lambda: frailty.predict(effects="average"),
        lambda: frailty.predict(effects="average", scale="link"),
        lambda: frailty.marginal_means(effects="average", scale="link"),
        lambda: jg.functional.Functional(frailty),
        lambda: jg.fit(FORMULA, HEAVY, reml=True, effect_distribution={"g": "student_t"}),
    )
    for call in calls:
        with pytest.raises(jg.InputError, match="'g' has an effect_distribution"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect_distribution": "student_t"}, "a dict by group"),
        ({"effect_distribution": {"h": "student_t"}}, "not a group"),
        ({"effect_distribution": {"g": "student"}}, "Did you mean 'student_t'"),
        ({"effect_distribution": {"g": jg.families.lookup("gamma")}}, "all real numbers"),
        ({"effect_distribution": {"g": jg.family(lambda y, eta: -((y - eta) ** 2))}}, "integrates to 1.77"),
        ({"effect_distribution": {"g": jg.family(lambda y, eta, dose: -dose * y**2)}}, "argument 'dose'"),
        ({"formula": "y ~ x + (x | g)"}, "one effect a level"),
        ({"covariance": {"g": jg.covariance.known([[1.0]])}}, "no covariance="),
    ],
)
def test_bad_input(options, message):
    usual = {"formula": FORMULA, "data": HEAVY, "effect_distribution": {"g": "student_t"}}
    with pytest.raises(jg.InputError, match=message):
        jg.fit(**usual | options)
