"""Small simulated models that are hard to fit. Expected values are glmmTMB 1.1.5's and lme4 1.1-31's."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxglmm as jg
from benchmarks import stress_checks, stress_models
from jaxglmm.covariance import spatial
from tests.families_data import simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")]


SLOPES, INDEPENDENT_SLOPES = "(1 + x | a)", "(1 + x || a)"


def table(name):
    return pd.read_csv(Path(__file__).parent / "hard_data" / f"{name}.csv")


def model_of(name, terms, family, **options):
    return jg.Model({"y": jg.Response(f"y ~ x + {terms}", table(name), family=family)}, **options)


def stays_put(model, fit):
    again = model.fit(fit.method, start=fit, tolerance=3e-7, standard_errors=False, max_iterations=8)
    return fit.converged and abs(again.loglik - fit.loglik) < 1e-3


@pytest.mark.parametrize(
    "name, terms, family, loglik",
    [
        ("gamma_slopes", SLOPES, "gamma", -28.597943),
        ("hurdle_slopes", SLOPES, "hurdle_negative_binomial", -80.218545),
        # From a start where size explains all the spread, the variance would stay at zero, 9 units lower.
        ("large_effects", INDEPENDENT_SLOPES, "hurdle_negative_binomial", -66.753742),
    ],
)
def test_a_boundary_maximum_does_not_hide_a_higher_one(name, terms, family, loglik):
    fit = model_of(name, terms, family).fit("laplace")
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize(
    "name, terms, loglik",
    [
        ("inflated_independent_slopes", INDEPENDENT_SLOPES, -47.051495),
        ("inflated_slopes", SLOPES, -147.039055),
    ],
)
def test_zero_inflation_does_not_end_below_the_peer(name, terms, loglik):
    fit = model_of(name, terms, "zero_inflated_poisson").fit("laplace")
    assert fit.converged and fit.loglik > loglik - 1e-4


def test_the_mode_is_found_afresh_when_outcomes_span_nine_decades():
    model = model_of("nine_decades", "(1 | a)", "gamma")
    again = model.fit("laplace", start=model.fit("laplace"))
    assert again.converged and again.loglik == pytest.approx(-8600.284146, abs=1e-4)
    with jax.enable_x64(True):
        functional = jg.functional.Functional(again)
        assert float(functional.loglik(functional.params)) == pytest.approx(-8600.284146, abs=1e-4)


def test_a_singular_matrix_with_a_tiny_first_variance_is_reached_directly():
    rows = table("joint_beta")
    share, score = (
        jg.Response("y ~ x + (1 |a| a)", rows, family="beta"),
        jg.Response("z ~ 1 + (1 |a| a)", rows),
    )
    for model, method in [
        (model_of("tiny_first_variance", SLOPES, "poisson"), "fully_exponential"),
        (jg.Model({"y": share, "z": score}), "laplace"),
    ]:
        fit = model.fit(method)
        assert stays_put(model, fit) and fit.at_boundary and len(fit.history) <= 25


def test_ep_goes_on_from_a_fit_with_wide_marginals():
    model = model_of(
        "hurdle_by_visit", "(0 + C(visit) | a)", "hurdle_negative_binomial", covariance={"a": "ar1"}
    )
    fit = model.fit("ep")
    assert stays_put(model, fit) and not fit.at_boundary


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_a_dispersion_that_explains_everything_gives_way_to_the_effects(method):
    """The data have a shape of 5. A shape of 0.06 without effects is a maximum too, 188 lower."""
    fit = model_of("inverse_gaussian_slopes", f"kind + {SLOPES}", "inverse_gaussian").fit(method)
    assert fit.converged and abs(fit.family_params["shape"] - 5) < 2 * fit.family_params_se["shape"]


def test_a_maximum_that_another_start_beats_is_not_given_in_silence():
    rows, formula = table("inverse_gaussian_slopes"), f"y ~ kind + offset(held) + {SLOPES}"
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jg.fit(formula, rows, family="inverse_gaussian", method="laplace")
    assert fit.loglik > -40 or any("only a local maximum" in str(each.message) for each in caught)


def model_with_two_modes():
    """Some levels' effects have two modes at the estimates, and a search from zero finds the lower."""
    options = {"family": "negative_binomial_1", "params": {"dispersion": "~ 1 + (1 |a| a)"}}
    return jg.Model({"y": jg.Response("y ~ x + kind + (1 |a| a)", table("two_modes"), **options)})


def test_what_follows_a_fit_keeps_its_modes():
    model = model_with_two_modes()
    fit = model.fit("laplace")
    assert stays_put(model, fit)
    limit = fit.confint(method="profile", parameters=["x"]).upper.iloc[0]
    assert limit == pytest.approx(fit.coef["x"] + 1.96 * fit.se["x"], abs=0.1 * fit.se["x"])


def test_a_start_that_leads_far_below_an_unfinished_run_is_not_followed_in_silence():
    fit = model_with_two_modes().fit("laplace")
    with warnings.catch_warnings(action="ignore"):
        again = model_with_two_modes().fit("laplace", start=fit, max_iterations=40)
    assert again.loglik > fit.loglik - 10 or any("only a local maximum" in note for note in again.notes)


@pytest.mark.parametrize("setting", ["alone", "weighted", "joint"])
def test_the_best_face_of_a_heterogeneous_matrix_is_found(setting):
    """From the usual start the fit ends 0.5 lower. The reference is the best of 12 dense searches."""
    rng, a, visit = np.random.default_rng(29), np.arange(144) % 24, np.arange(144) // 24 % 3
    x, errors = rng.normal(size=(2, 144))
    y = x + errors + 0.3 * (rng.normal(size=24)[a] + 0.5 * rng.normal(size=(24, 3))[a, visit])
    rows = pd.DataFrame({"y": y, "x": x, "a": a, "visit": visit, "count": 1})
    formula, responses, other_loglik = "y ~ x + (0 + C(visit) | a)", {}, 0.0
    if setting == "weighted":  # rows that count for nothing
        rows = pd.concat([rows, rows.assign(y=9 * rows.visit, count=0)], ignore_index=True)
    if setting == "joint":  # an unrelated response, which only adds its own log-likelihood
        responses["w"] = jg.Response("x ~ 1", rows)
        other_loglik = stats.norm.logpdf(x, x.mean(), x.std()).sum()
    responses["y"] = jg.Response(formula, rows, weights="count" if setting == "weighted" else None)
    fit = jg.Model(responses, covariance={"a": "heterogeneous_compound_symmetry"}).fit()

    def loss(values):
        intercept, slope, sigma, rho, *sds = values
        G = np.outer(sds, sds) * (rho + (1 - rho) * np.eye(3))
        V = np.tile(G, (2, 2)) + sigma**2 * np.eye(6)
        return -stats.multivariate_normal(cov=V).logpdf((y - intercept - slope * x).reshape(6, 24).T).sum()

    bounds = [(-1, 1), (0, 2), (0.5, 2), (-0.5, 1), *[(0, 1)] * 3]
    starts = rng.uniform(*np.transpose(bounds), (12, len(bounds)))
    best = -min(optimize.minimize(loss, start, bounds=bounds).fun for start in starts)
    assert fit.converged and fit.loglik == pytest.approx(best + other_loglik, abs=1e-3)


@pytest.mark.filterwarnings("ignore::jaxglmm.DataWarning")
@pytest.mark.parametrize(
    "seed", [401100, 402978, 501511, 500266], ids=["a short range", "a face", "off zero", "a wider start"]
)
def test_a_profile_limit_lies_on_the_highest_ridge_that_a_fit_would_find(seed):
    """Along the estimates' own ridge the limits would have deviances of 3.66, 2.94, 3.62 and 3.31."""
    case = stress_models.make_case(seed)
    model = case.model()
    assert stress_checks.profile(case, model, model.fit("laplace")) == ""


@pytest.mark.filterwarnings("ignore::jaxglmm.DataWarning")
def test_a_tweedie_power_near_one_warns_of_other_maxima():
    """With the slope held at a worse value, another maximum of these 24 rows is 3.7 higher."""
    with pytest.warns(jg.ConvergenceWarning, match=r"Tweedie power is under 1\.1\. So near 1"):
        fit = stress_models.make_case(400961).model().fit("laplace")
    assert 1 < fit.family_params["power"] < 1.1


@pytest.mark.filterwarnings("ignore::jaxglmm.DataWarning")
def test_the_search_for_effects_in_a_dispersion_does_not_overshoot():
    """Newton's first step would be of 100 standard deviations. The model holds the Poisson one."""
    case = stress_models.make_case(401434)
    with pytest.warns(jg.ConvergenceWarning):
        begun = case.model().fit("laplace", max_iterations=1, accelerate=False)
    assert jg.fit("y ~ z + kind", case.table, family="poisson").loglik < begun.loglik < 0


@pytest.mark.filterwarnings("ignore::jaxglmm.DataWarning")
def test_a_cold_fit_reaches_the_maximum_that_a_start_near_the_truth_finds():
    """Variances of zero are a maximum too, 2.4 lower, and the run that adapts the shape gets stuck."""
    case = stress_models.make_case(400072)
    model = case.model()
    assert stress_checks.replicate(case, model, model.fit("ep")) == ""


def test_quadrature_at_a_correlation_of_one_has_the_errors_of_a_random_intercept():
    rng, a = np.random.default_rng(1), np.arange(144) % 24
    rows = pd.DataFrame({"a": a, "visit": np.arange(144) // 24 % 3, "x": rng.normal(size=144)})
    eta = 0.4 * rows.x + rng.normal(size=(24, 3))[a, 0]
    rows["y"] = rng.random(144) < 1 / (1 + np.exp(-eta))
    options = {"family": "binomial", "method": "quadrature"}
    fit = jg.fit("y ~ x + (0 + C(visit) | a)", rows, covariance={"a": "ar1"}, **options)
    assert fit.converged and fit.at_boundary
    np.testing.assert_allclose(fit.se, jg.fit("y ~ x + (1 | a)", rows, **options).se, rtol=1e-3)


def test_a_variance_of_zero_is_tried_under_other_correlations(monkeypatch):
    """Independent sites are the limit of a short range, so they cannot fit better."""
    monkeypatch.setattr(spatial, "_FEW_PLACES", 0)
    rows = table("sites")
    places = jg.covariance.exponential(rows.groupby("a")[["east", "north"]].first())
    independent, nearby = (
        jg.fit("y ~ x + kind + (1 | a)", rows, family="gamma", method="laplace", level_covariance=related)
        for related in (None, {"a": places})
    )
    assert not independent.at_boundary and nearby.loglik > independent.loglik - 1e-3


def test_a_skew_that_runs_away_is_named():
    rng = np.random.default_rng(0)
    rows = {"y": rng.exponential(size=40), "a": np.arange(40) % 4}
    with pytest.warns(jg.ConvergenceWarning, match="'skew' runs away"):
        assert not jg.fit("y ~ 1 + (1 | a)", rows, family="skew_normal", method="laplace").converged


def slopes_of_low_rank(seed):
    """Five effects a level, of rank two, with the second a multiple of the first."""
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(60), 14)
    Z, loadings = np.c_[np.ones(840), rng.normal(size=(840, 4))], 0.5 * rng.normal(size=(5, 2))
    loadings[1] = 0.8 * loadings[0]
    y = (Z * (rng.normal(size=(60, 2)) @ loadings.T)[level]).sum(1) + rng.normal(size=840)
    return pd.DataFrame(Z[:, 1:], columns=list("abcd")).assign(y=y, level=level)


@pytest.mark.parametrize("covariance", ["unstructured", jg.covariance.reduced_rank(3)])
@pytest.mark.parametrize("seed, loglik, variance", [(5, -1312.19985, 1.089257), (8, -1314.13474, 1.768864)])
def test_a_small_inner_pivot_does_not_slow_the_fit(seed, loglik, variance, covariance):
    response = jg.Response("y ~ a + (1 + a + b + c + d | level)", slopes_of_low_rank(seed))
    model = jg.Model({"y": response}, covariance={"level": covariance})
    fit = model.fit()
    assert fit.converged and len(fit.history) < 25
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert fit.covariance["level"].loc["d", "d"] == pytest.approx(variance, rel=1e-4)
    with jax.enable_x64(True):  # the estimates are back in the model's own basis
        again = jg.functional.Functional(model).loglik(jg.functional.Functional(fit).params)
    assert float(again) == pytest.approx(loglik, abs=1e-4)


def test_intervals_where_effects_of_zero_rule_out_some_counts():
    """An underdispersed generalized Poisson has a largest count, which moves with its mean."""
    rng, level = np.random.default_rng(0), np.repeat(np.arange(20), 10)
    mean = np.exp(2 + 1.5 * rng.normal(size=20))[level]
    rows = pd.DataFrame({"a": level, "y": rng.binomial(np.ceil(2 * mean).astype(int), 0.5)})
    fit = jg.fit("y ~ 1 + (1 | a)", rows, family="generalized_poisson", method="laplace")
    assert fit.family_params["dispersion"] < 0.7
    bands, largest = fit.predict(interval=0.95), rows.y.groupby(level).mean().idxmax()
    band, own = bands.iloc[10 * largest], rows.y[level == largest]
    # So large a count leaves no shrinkage, and the interval is that of the level's mean.
    error = np.sqrt(fit.family_params["dispersion"] * own.mean() / 10)
    assert [band.lower, band.upper] == pytest.approx(own.mean() + 1.96 * error * np.array([-1, 1]), rel=0.01)
    lower, upper = fit.confint(method="profile").iloc[0][["lower", "upper"]]
    assert upper - lower == pytest.approx(2 * 1.96 * fit.se.iloc[0], rel=0.1)


def test_a_negative_posterior_variance_is_named_and_the_default_avoids_it():
    response = jg.Response(
        f"y ~ x + kind + {SLOPES}", table("steep_slopes"), family="binomial", link="cloglog", trials=5
    )
    model = jg.Model({"y": response})
    with pytest.warns(jg.ApproximationWarning, match="negative variance to the effects of 1 of the levels"):
        assert model.fit("fully_exponential").effect_se["a"].isna().sum().sum() == 1
    fit = model.fit()
    assert fit.method == "quadrature" and (fit.effect_se["a"] > 0).all(axis=None)


def test_a_range_far_below_every_distance_is_named_and_holds_no_later_fit():
    """Neighbours alternate in the first table, so its range falls to nothing. In the second they agree."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    places = {"a": jg.covariance.exponential(pd.DataFrame({"east": np.arange(12.0)}))}
    noise = rng.normal(size=96)
    rough, smooth = ({"a": site, "y": means + noise} for means in ((-1.0) ** site, 2 * np.sin(site / 3)))
    with pytest.warns(jg.ConvergenceWarning, match=r"do not determine the co[a-z]+ of 'a'"):
        first = jg.fit("y ~ 1 + (1 | a)", rough, level_covariance=places)
    warm, cold = (
        jg.fit("y ~ 1 + (1 | a)", smooth, level_covariance=places, start=start) for start in (first, None)
    )
    assert warm.loglik == pytest.approx(cold.loglik, abs=1e-6)
    assert cold.loglik > jg.fit("y ~ 1 + (1 | a)", smooth).loglik + 2


@pytest.mark.parametrize("seed", range(4))
def test_inverse_gaussian_means_that_span_eight_decades(seed):
    """Without effects, a shape near zero is a maximum too, some thousands lower."""
    rng, g = np.random.default_rng(seed), np.arange(1200) % 300
    x, effects = rng.normal(size=1200), rng.normal(0, 3, 300)
    rows = {"g": g, "x": x, "y": rng.wald(np.exp(0.4 * x + effects[g]), 5.0)}
    fit = jg.fit("y ~ x + (1 | g)", rows, family="inverse_gaussian")
    assert fit.converged and abs(fit.family_params["shape"] - 5) < 4 * fit.family_params_se["shape"]
    assert abs(fit.coef["x"] - 0.4) < 4 * fit.se["x"] and 6 < fit.covariance["g"].iloc[0, 0] < 12


@pytest.mark.parametrize("sd", [2.0, 3.0])
def test_one_huge_mean_does_not_hide_the_effects_under_a_log_link(sd):
    """Least squares without effects fits that one row, with a slope of 20."""
    rows, options = simulate("normal", "log", 1, sd=sd, levels=60)
    rows.loc[rows.y.abs().idxmin(), "y"] = 0.0
    fit = jg.fit("y ~ x + (1 | g)", rows, **options)
    assert fit.converged and abs(fit.family_params["sigma"] - 0.7) < 4 * fit.family_params_se["sigma"]
    assert abs(fit.coef["x"] - 0.5) < 4 * fit.se["x"]
