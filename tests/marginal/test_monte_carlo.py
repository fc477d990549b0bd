"""Monte Carlo maximum likelihood against quadrature, and against exact values for real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxglmm as jg
from jaxglmm.fitted import record_of
from jaxglmm.marginal.methods.monte_carlo import cost
from jaxglmm.optimise.driver import estimate
from jaxglmm.optimise.options import Options
from jaxglmm.results.determined import standard_error

pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")

EFFORT = "jaxglmm.marginal.methods.monte_carlo.effort"
REFERENCE_ERROR = 1e-3  # standard errors, or log-likelihood, of quadrature


def clusters(levels, rows, sd, seed):
    rng = np.random.default_rng(seed)
    g, effects = np.repeat(np.arange(levels), rows), sd * rng.normal(size=(2, levels))
    columns = {"g": g, "visit": np.tile(np.arange(rows), levels), "x": rng.normal(size=len(g))}
    return rng, pd.DataFrame(columns | {"b": effects[0][g], "other": effects[1][g]})


def binary(levels=50, rows=3, sd=2.0, seed=1):
    rng, data = clusters(levels, rows, sd, seed)
    return data.assign(y=rng.random(len(data)) < special.expit(data.b + 0.5 * data.x))


def model_of(formula, data, family="binomial", **options):
    return jg.Model({"y": jg.Response(formula, data, family=family, **options)})


def values_and_errors(fit):
    record = record_of(fit)
    return np.array([(each.value, standard_error(each, record.solution)) for each in record.quantities]).T


def assert_exact(fit, exact):
    """Within three of its own errors, and standard errors within 2%."""
    (values, errors), (exact_values, exact_errors) = values_and_errors(fit), values_and_errors(exact)
    has_error, details = np.isfinite(exact_errors), fit.details
    assert fit.converged and fit.notes == exact.notes and details["monte_carlo_error"] < 0.03
    misses = np.abs(values - exact_values)[has_error] / exact_errors[has_error]
    assert misses.max() < 3 * details["monte_carlo_error"] + REFERENCE_ERROR
    assert_allclose(errors, exact_errors, rtol=0.02)
    assert fit.loglik == pytest.approx(exact.loglik, abs=3 * details["loglik_error"] + REFERENCE_ERROR)


@pytest.fixture(scope="module")
def model():
    return model_of("y ~ x + (1 | g)", binary())


@pytest.fixture(scope="module")
def fit(model):
    return model.fit("monte_carlo")


@pytest.fixture(scope="module")
def exact(model):
    return model.fit("quadrature")


def test_it_matches_quadrature_where_ep_does_not(model, fit, exact):
    assert_exact(fit, exact)
    with pytest.raises(AssertionError):
        assert_allclose(values_and_errors(model.fit("ep")), values_and_errors(exact), rtol=0.02)


def test_effects_and_their_errors_are_exact(fit, exact):
    assert_allclose(fit.effects["g"], exact.effects["g"], atol=0.02)
    assert_allclose(fit.effect_se["g"], exact.effect_se["g"], rtol=0.02)


@pytest.mark.slow
def test_the_seed_decides_the_digits(model, fit):
    assert_allclose(model.fit("monte_carlo").coef, fit.coef, rtol=1e-7)
    assert abs(model.fit("monte_carlo", seed=1).loglik - fit.loglik) > 1e-5


def test_a_tighter_tolerance_takes_more_draws(model, fit, exact):
    tight = model.fit("monte_carlo", tolerance=0.003)
    assert tight.details["monte_carlo_error"] < 0.003 < fit.details["monte_carlo_error"]
    assert tight.details["draws"] > fit.details["draws"]
    assert_exact(tight, exact)


def test_its_errors_are_shown_and_saved(fit, tmp_path):
    assert f"at most {fit.details['monte_carlo_error']:.2g} standard errors" in fit.summary()
    assert f"{fit.details['loglik_error']:.2g} in the log-likelihood" in fit.summary()
    fit.save(tmp_path / "fit.jaxglmm")
    assert jg.load(tmp_path / "fit.jaxglmm").summary() == fit.summary()


def test_a_close_start_shows_its_progress(model, exact, float64):
    problem, seen = record_of(model.fit("ep")).problem, []
    solution = estimate(
        problem,
        Options("monte_carlo"),
        problem.coordinates.start,
        watcher=lambda iteration, _: seen.append(iteration),
    )
    assert {iteration.stage for iteration in solution.history} == {"monte_carlo"}
    assert any(iteration.stage.endswith(" draws") for iteration in seen)
    assert solution.loglik == pytest.approx(exact.loglik, abs=3 * solution.loglik_error)


def test_a_variance_of_zero_gives_the_glm():
    data = binary(sd=0.0, seed=3)
    fit, glm = model_of("y ~ x + (1 | g)", data).fit("monte_carlo"), model_of("y ~ x", data).fit()
    assert fit.converged and fit.notes == ("The variance of 'g' is zero.",)
    assert_allclose([fit.coef, fit.se], [glm.coef, glm.se], atol=1e-3)
    assert fit.loglik == pytest.approx(glm.loglik, abs=1e-3)


def test_laplace_is_the_base_where_ep_does_not_settle(model, exact, monkeypatch):
    monkeypatch.setattr("jaxglmm.marginal.methods.ep.SWEEPS", 1)
    with pytest.warns(jg.ConvergenceWarning, match="does not settle"):
        model.fit("ep")
    assert_exact(model.fit("monte_carlo"), exact)


def test_it_warns_when_the_most_draws_are_too_few(model, monkeypatch):
    monkeypatch.setattr(f"{EFFORT}.LONGEST_RUN", 60)
    with pytest.warns(jg.ConvergenceWarning, match="most draws"):
        fit = model.fit("monte_carlo", tolerance=1e-4)
    assert fit.details["monte_carlo_error"] > 1e-4 and "most draws" in fit.notes[0]


def test_chains_that_crawl_are_a_failure(model, monkeypatch):
    monkeypatch.setattr(f"{EFFORT}.LONGEST_RUN", 60)
    monkeypatch.setattr("jaxglmm.marginal.methods.monte_carlo.sampler._TURNS", (0.1, 0.2))
    with pytest.warns(jg.ConvergenceWarning, match="do not mix"):
        fit = model.fit("monte_carlo")
    assert not fit.converged and "do not mix" in fit.notes[0]


def test_a_comparison_states_its_error(fit, exact):
    small = model_of("y ~ 1 + (1 | g)", binary())
    test = jg.compare(sampled := small.fit("monte_carlo"), fit).iloc[1]
    error = 2 * np.hypot(sampled.details["loglik_error"], fit.details["loglik_error"])
    assert f"Monte Carlo error of {error:.2g}" in test.note
    assert test.statistic == pytest.approx(2 * (exact.loglik - small.fit("quadrature").loglik), abs=3 * error)


@pytest.mark.slow
def test_derivatives_in_the_data_are_those_of_ep_and_say_so(fit, float64):
    model = model_of("y ~ x + (1 | g)", binary())
    with pytest.warns(UserWarning, match="equations of ep stand in"):
        influence = fit.influence()
    with pytest.warns(UserWarning, match="equations of ep stand in"):
        estimates = jg.functional.Functional(fit).fit()
    exact = model.fit("quadrature").influence()
    assert np.all((influence - exact).std() < 0.3 * exact.std())
    assert_allclose(estimates.coef["y"], model.fit("ep").coef, atol=1e-4)
    with pytest.raises(jg.InputError, match="'monte_carlo' has no derivatives"):
        jg.functional.Functional(model, method="monte_carlo").fit()


def test_cost_grows_with_rows_and_parameters():
    def cost_of(formula, levels):
        return cost(record_of(model_of(formula, binary(levels, 4, 0.5)).fit("laplace")).problem)

    assert cost_of("y ~ 1 + (1 | g)", 50) < cost_of("y ~ x + (1 | g)", 50) < cost_of("y ~ x + (1 | g)", 500)


def test_salamanders(external_data):
    formula = "Mate ~ 0 + Cross + (1 | Female) + (1 | Male)"
    fit = jg.fit(formula, external_data("salamander"), family="binomial", method="monte_carlo")
    values, errors = values_and_errors(fit)[:, [0, 1, 2, 3, 4, 6]]
    by_importance_sampling, its_error = [1.018, 0.321, -1.941, 0.997, 1.384, 1.239], 1e-3
    allowed = 3 * fit.details["monte_carlo_error"] * errors + its_error
    assert np.all(np.abs(values - by_importance_sampling) < allowed)
    assert fit.loglik == pytest.approx(-207.597, abs=3 * fit.details["loglik_error"])


@pytest.mark.slow
def test_reported_errors_are_the_scatter_over_seeds(model, exact):
    variance, error = values_and_errors(exact)[:, 2]
    misses = []
    for seed in range(8):
        fit = model.fit("monte_carlo", seed=seed, standard_errors=False)
        of_variance = (values_and_errors(fit)[0, 2] - variance) / error / fit.details["monte_carlo_error"]
        misses.append([of_variance, (fit.loglik - exact.loglik) / fit.details["loglik_error"]])
    assert_allclose(np.sqrt(np.mean(np.square(misses), axis=0)), 1.0, atol=0.5)


@pytest.mark.slow
def test_a_singular_covariance():
    rng, data = clusters(50, 6, 1.5, seed=1)
    data["y"] = rng.random(len(data)) < special.expit(data.b * (1 + 0.5 * data.x))
    model = model_of("y ~ x + (x | g)", data)
    fit = model.fit("monte_carlo")
    assert fit.at_boundary
    assert_exact(fit, model.fit("quadrature"))


@pytest.mark.slow
def test_levels_that_a_singular_covariance_makes_equal_are_one_level():
    data = binary(40, 4).assign(twin=lambda data: 2 * data.g + data.visit % 2)
    twins = pd.DataFrame(np.kron(np.eye(40), np.ones((2, 2))))
    fit = jg.fit(
        "y ~ x + (1 | twin)", data, family="binomial", level_covariance={"twin": twins}, method="monte_carlo"
    )
    assert_exact(fit, model_of("y ~ x + (1 | g)", data).fit("quadrature"))


@pytest.mark.slow
def test_a_joint_model_with_weights_thresholds_and_correlated_errors():
    rng, data = clusters(40, 4, 2.0, seed=0)
    data["grade"] = np.digitize(data.b + data.x + rng.logistic(size=len(data)), [-1, 1])
    data["size"] = 0.5 * data.b + 0.7 * data.other + rng.normal(size=len(data))
    data["count"] = rng.integers(1, 3, len(data))
    grade = jg.Response("grade ~ x + (1 |both| g)", data, family="ordinal", weights="count")
    size = jg.Response("size ~ 1 + (1 |both| g)", data, errors=jg.Errors("ar1", "g", "visit"))
    model = jg.Model({"grade": grade, "size": size})
    assert_exact(model.fit("monte_carlo"), model.fit("quadrature"))


@pytest.mark.slow
def test_a_limit_that_only_the_base_has_is_a_failure(monkeypatch):
    monkeypatch.setattr("jaxglmm.marginal.methods.ep.SWEEPS", 1)  # so that the base is laplace
    rng, data = clusters(60, 2, 1.5, seed=31)
    model = model_of("y ~ 1 + (1 | g)", data.assign(y=rng.poisson(np.exp(data.b - 1))), "negative_binomial")
    assert not model.fit("quadrature").at_boundary
    with pytest.warns(jg.ConvergenceWarning, match="rises away from the end of the range"):
        assert not model.fit("monte_carlo", standard_errors=False).converged


@pytest.mark.slow
def test_a_profile_matches_that_of_quadrature(fit, exact):
    sampled, expected = (
        each.confint(method="profile", parameters="g: sd(Intercept)") for each in (fit, exact)
    )
    assert_allclose(sampled[["lower", "upper"]], expected[["lower", "upper"]], atol=0.02)


@pytest.mark.slow
def test_football_wins(external_data):
    games = external_data("football2012").assign(home_win=lambda games: games.home_score > games.away_score)
    formula = "home_win ~ 0 + (1 |team| mm(home, away, weights=[1, -1]))"
    fit = jg.fit(formula, games, family="binomial", link="probit", method="monte_carlo")
    variance, error = values_and_errors(fit)[:, 0]
    # By 600,000 independent importance draws from a dense variational normal.
    exact_variance, its_error, exact_loglik = 1.1236, 0.0002, -434.128
    assert abs(variance - exact_variance) < 3 * np.hypot(fit.details["monte_carlo_error"] * error, its_error)
    assert fit.loglik == pytest.approx(exact_loglik, abs=3 * fit.details["loglik_error"])
