"""Contrasts, tests of terms and comparisons, against lmerTest 3.1, lme4 1.1 and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglmm as jg

SLOPES = "Reaction ~ Days + (Days | Subject)"
PHASES = "Reaction ~ Days + phase + (Days | Subject)"


@pytest.fixture(scope="module")
def intercepts(sleep):
    return jg.fit("Reaction ~ Days + (1 | Subject)", sleep)


@pytest.fixture(scope="module")
def unbalanced(sleep):
    row = np.arange(len(sleep))
    kept = sleep[(row % 7 != 0) & (row % 11 != 3) & ~((row < 40) & (sleep["Days"] > 4))]
    return kept.assign(phase=np.array(["a", "b", "c"])[kept["Days"] // 4])


@pytest.fixture(scope="module")
def phases(unbalanced):
    return jg.fit(PHASES, unbalanced)


@pytest.fixture(scope="module")
def cbpp(r_data):
    def fit(formula="incidence ~ C(period) + (1 | herd)", **options):
        return jg.fit(formula, r_data("lme4", "cbpp"), family="binomial", trials="size", **options)

    return fit


def test_balanced_degrees_of_freedom_are_whole(slopes, sleep):
    assert_allclose(slopes.contrast()["df"], 18, rtol=1e-3)
    table = jg.fit(SLOPES, sleep, reml=True).contrast()
    assert_allclose(table.loc["Days", ["df", "statistic", "p_value"]], [17, 6.771485, 3.26379e-6], rtol=1e-3)


@pytest.mark.parametrize(
    ("reml", "dfs", "phase"),
    [
        (True, [19.02013, 44.91547, 89.26488, 89.84960], [0.6440834, 2, 89.02512, 0.5275730]),
        (False, [20.23563, 49.44080, 91.23153, 91.88633], [0.6663098, 2, 91.03602, 0.5160869]),
    ],
)
def test_unbalanced_tests_match_lmertest(unbalanced, reml, dfs, phase):
    fit = jg.fit(PHASES, unbalanced, reml=reml)
    assert_allclose(fit.contrast()["df"], dfs, rtol=1e-3)
    assert_allclose(fit.anova().loc["phase"], phase, rtol=1e-3)


def test_a_boundary_fit_matches_lmertest(r_data):
    fit = jg.fit("Yield ~ 1 + (1 | Batch)", r_data("lme4", "Dyestuff2"), reml=True)
    assert_allclose(fit.contrast().iloc[0][["df", "statistic"]], [29, 8.351562], rtol=1e-3)


def test_type_two_tests_with_an_interaction_match_lmertest(r_data):
    cake = r_data("lme4", "cake")[np.arange(270) % 7 != 0]
    table = jg.fit("angle ~ recipe * C(temp) + (1 | recipe:replicate)", cake, reml=True).anova()
    expected = [[0.1792005, 2, 41.88067], [13.970470, 5, 171.98997], [1.4062006, 10, 171.99547]]
    assert_allclose(table[["statistic", "df", "den_df"]], expected, rtol=1e-3)


def test_every_way_of_writing_a_contrast_agrees(phases):
    weights = np.array([0, 2, 1, -0.5])
    forms = [
        "2 * Days + phase[T.b] - phase[T.c] / 2",
        "Days*2+`phase[T.b]` = 0.5*phase[T.c]",
        {"Days": 2, "phase[T.b]": 1, "phase[T.c]": -0.5},
        {"mine": weights},
        weights,
        weights[None],
        pd.DataFrame([weights], columns=phases.coef.index).iloc[:, ::-1],
    ]
    for form in forms:
        expected = [weights @ phases.coef, np.sqrt(weights @ phases.vcov @ weights)]
        assert_allclose(phases.contrast(form)[["estimate", "se"]], [expected])
    shifted = phases.contrast("Days = 5").iloc[0]
    assert shifted["statistic"] == pytest.approx((8.112842 - 5) / 2.544058, rel=1e-4)


def test_a_joint_test_skips_what_follows_from_the_rest(phases):
    table = phases.contrast(["phase[T.b]", "phase[T.c]", "phase[T.b] - phase[T.c]"], joint=True)
    assert_allclose(table, [[0.6663098, 2, 91.03602, 0.5160869]], rtol=1e-3)
    with pytest.raises(jg.InputError, match="contradicts"):
        phases.contrast(["Days = 1", "2 * Days = 3"], joint=True)


@pytest.mark.parametrize(
    "bad", ["Days * Days", "Dayz", "Days / 0", "Days - Days", "len(Days)", "", {"x": 1}, [1, 0], [], 3]
)
def test_bad_contrasts_are_refused(phases, bad):
    with pytest.raises(jg.InputError):
        phases.contrast(bad)


def test_other_families_get_z_and_chi_square_tests(cbpp):
    fit = cbpp(method="laplace")
    assert_allclose(fit.contrast()["p_value"], 2 * stats.norm.sf(np.abs(fit.coef / fit.se)))
    beta, vcov = fit.coef.iloc[1:], fit.vcov.iloc[1:, 1:]
    chi_square = beta @ np.linalg.solve(vcov, beta)
    assert_allclose(fit.anova(), [[chi_square / 3, 3, np.inf, stats.chi2.sf(chi_square, 3), chi_square]])


def test_a_likelihood_ratio_test_matches_lme4_in_any_row_order(slopes, sleep):
    small = jg.fit("Reaction ~ Days + (1 | Subject)", sleep.sample(frac=1, random_state=0), reml=True)
    with pytest.warns(UserWarning, match="Model 2 was refitted by maximum likelihood"):
        table = jg.compare(slopes, small)
    assert table.index.tolist() == [2, 1]
    assert_allclose(table[["aic", "bic"]], [[1802.079, 1814.851], [1763.939, 1783.097]], atol=1e-3)
    assert_allclose(table.loc[1, ["statistic", "df", "p_value"]].tolist(), [42.1393, 2, 7.0724e-10], 1e-4)
    assert "boundary" in table.loc[1, "note"]


def test_a_comparison_uses_one_maximised_approximation(cbpp):
    with pytest.warns(UserWarning, match="Model 1 was refitted by laplace"):
        table = jg.compare(cbpp(), cbpp("incidence ~ C(period)"))
    assert table.loc[1, "loglik"] == pytest.approx(-92.0263, abs=1e-3)
    assert table["loglik_method"].tolist() == ["exact", "laplace"]


def test_nesting_is_judged_by_what_models_express(slopes, intercepts, sleep):
    def note(small, formula):
        data = sleep.assign(person="p" + sleep["Subject"].astype(str), other=np.arange(180) % 17)
        row = jg.compare(small, jg.fit(formula, data)).loc[2]
        assert np.isnan(row["p_value"]) == ("no test" in row["note"])
        return row["note"]

    assert note(slopes, "Reaction ~ I(Days - 3) + I(Days**2) + (I(Days - 3) | person)") == ""
    assert "not nested" in note(slopes, "Reaction ~ I(Days**2) + I(Days**3) + (Days | Subject)")
    assert "is not nested in it" in note(intercepts, "Reaction ~ Days + (Days | other)")
    assert "as many parameters" in note(intercepts, "Reaction ~ Days + (1 | other)")


def test_fits_of_other_data_and_unconverged_fits_are_refused(slopes, sleep):
    others = {
        "different rows": jg.fit(SLOPES, sleep.iloc[1:]),
        "different outcomes": jg.fit(SLOPES, sleep.assign(Reaction=np.log(sleep["Reaction"]))),
        "different weights": jg.fit(SLOPES, sleep.assign(w=2), weights="w"),
        "two or more fits": "a fit",
    }
    with pytest.warns(jg.ConvergenceWarning):
        others["did not converge"] = jg.fit(SLOPES, sleep, max_iterations=1)
    for message, other in others.items():
        with pytest.raises(jg.InputError, match=message):
            jg.compare(slopes, other)


@pytest.mark.parametrize(
    "small, large, is_nested",
    [
        ({}, {"columns": {"precision": "p"}}, False),
        ({"params": {"sigma": 20}}, {"params": {"sigma": 30}}, False),
        ({"params": {"sigma": 20}}, {}, True),
        ({"columns": {"precision": "p"}}, {"columns": {"precision": "p"}}, True),
        ({}, {"family": "student_t"}, True),
        ({}, {"family": "student_t", "params": {"df": 4}}, False),
    ],
)
def test_nesting_heeds_the_familys_data_and_held_values(sleep, small, large, is_nested):
    data, models = sleep.assign(p=1 + sleep["Days"] % 2), [("1", small), ("Days", large)]
    fits = [jg.fit(f"Reaction ~ {terms}", data, method="laplace", **own) for terms, own in models]
    assert np.isfinite(jg.compare(*fits)["p_value"].iloc[1]) == is_nested


def test_fits_with_other_censoring_are_refused(sleep):
    data = sleep.assign(c=sleep["Days"] // 8)
    fits = [
        jg.fit("Reaction ~ 1", data, family="censored_normal", columns={"censored": own}) for own in (0, "c")
    ]
    with pytest.raises(jg.InputError, match="different 'censored' values"):
        jg.compare(*fits)


@pytest.mark.slow
def test_methods_side_by_side(cbpp):
    table = jg.compare_methods(cbpp())
    assert len(table) == 6 and table["converged"].all()
    sds = table.loc[["laplace", "quadrature"], "herd: sd(Intercept)"]
    assert_allclose(sds, [0.64226, 0.64752], atol=2e-4)  # lme4 with nAGQ = 1 and 25


@pytest.mark.slow
def test_a_method_that_cannot_run_shows_as_failed(r_data):
    herds = r_data("lme4", "cbpp").assign(pen=lambda rows: rows.index % 9)
    response = jg.Response("incidence ~ (1 | herd) + (1 | pen)", herds, family="poisson")
    table = jg.compare_methods(jg.Model({"cases": response}), ["laplace", "quadrature"])
    assert table["converged"].tolist() == [True, False]
    assert np.isnan(table.loc["quadrature", "Intercept"]) and "Failed" in table.loc["quadrature", "note"]


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_errors_with_a_nugget_are_not_nested_in_those_without(r_data):
    plots = r_data("nlme", "Wheat2").head(60)

    def fit(formula, nugget):
        errors = jg.Errors(jg.covariance.exponential(nugget=nugget), None, ["latitude", "longitude"])
        return jg.fit(formula, plots, errors=errors)

    larger = "yield ~ latitude + longitude"
    assert "not nested" in jg.compare(fit("yield ~ 1", True), fit(larger, False)).note.iloc[1]
    assert np.isfinite(jg.compare(fit("yield ~ 1", False), fit(larger, True)).p_value.iloc[1])
