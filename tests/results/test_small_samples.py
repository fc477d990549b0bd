"""Type III, Kenward-Roger and sandwich tests, against lmerTest, pbkrtest, car and clubSandwich."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import logsumexp

import jaxglmm as jg
from tests import several_predictors as exact
from tests.results.factorial import factorial_table
from tests.results.peers import PEER, assert_as_peer, chick_growth

COEFFICIENTS, JOINT = (
    ["estimate", "se", "df", "statistic", "p_value"],
    ["statistic", "df", "den_df", "p_value"],
)


@pytest.fixture(scope="module")
def growth(r_data):
    return chick_growth(r_data)


@pytest.mark.parametrize("diet", ["Diet", "C(Diet, Helmert)", "relevel(Diet, 3)"])
def test_type_three_under_any_coding(r_data, diet):
    assert_as_peer(chick_growth(r_data, diet).anova(type=3)[JOINT], "anova3")


def test_type_three_chi_squares(r_data):
    fit = jg.fit(
        "TICKS ~ C(YEAR) * cHEIGHT + (1 | BROOD)",
        r_data("lme4", "grouseticks"),
        family="poisson",
        method="laplace",
    )
    assert_as_peer(fit.anova(3)[["chi_square", "df", "p_value"]], "chi_square3")


def test_the_summary_shows_the_t_tests(growth):
    line = next(line for line in growth.summary().splitlines() if line.startswith(" Diet[T.3]:Time"))
    assert_allclose([float(word) for word in line.split()[1:]], PEER["summary"][6], rtol=5e-3)


def test_kenward_roger(growth, r_data):
    assert_as_peer(growth.contrast(df="kenward_roger")[COEFFICIENTS], "kr_coef")
    assert_as_peer(growth.anova(3, df="kenward_roger")[JOINT], "kr_anova3")
    # Where an interaction adds a covariate to a term, as to Diet, type II is car's and not lmerTest's.
    assert_allclose(growth.anova(df="kenward_roger")[JOINT][1:], PEER["kr_anova2"][1:], rtol=2e-3, atol=1e-8)
    plates = r_data("lme4", "Penicillin").assign(x=np.sin(np.arange(1, 145)))[np.arange(1, 145) % 5 > 0]
    crossed = jg.fit("diameter ~ x + (1 | plate) + (1 | sample)", plates, reml=True)
    assert_as_peer(crossed.contrast(df="kenward_roger")[COEFFICIENTS], "kr_crossed")
    with pytest.raises(jg.InputError, match="'sample' ties together"):
        crossed.contrast(cluster="plate")


def test_kenward_roger_is_hotellings_exact_test_for_complete_repeated_measures(r_data):
    teeth = r_data("nlme", "Orthodont")
    fit = jg.fit("distance ~ C(age)", teeth, errors=jg.Errors("unstructured", "Subject", "age"), reml=True)
    changes = np.diff(teeth.pivot(index="Subject", columns="age", values="distance"))
    t_squared = 27 * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    assert_allclose(fit.anova(df="kenward_roger").iloc[0, :3], [t_squared * 24 / (26 * 3), 3, 24], rtol=1e-4)


def test_weights_and_logs_change_nothing_else(r_data):
    data = r_data("lme4", "sleepstudy")[7:].assign(w=lambda rows: 1 + rows.index % 2)
    fit = jg.fit("Reaction ~ Days + (1 | Subject)", data, family="lognormal", weights="w", reml=True)
    expected = jg.fit("log(Reaction) ~ Days + (1 | Subject)", data.loc[data.index.repeat(data.w)], reml=True)
    for options in ({"df": "kenward_roger"}, {"cluster": "Subject"}):
        assert_allclose(
            fit.contrast(**options)[["se", "df"]], expected.contrast(**options)[["se", "df"]], rtol=1e-4
        )


def test_cr2(growth):
    assert_as_peer(growth.contrast(cluster="Chick")[["se", "df", "p_value"]], "cr2")
    assert_as_peer(growth.anova(cluster="Chick").loc["Diet:Time", JOINT], "cr2_joint")


def test_the_sandwich_of_a_generalized_linear_model(r_data):
    fit = jg.fit("TICKS ~ C(YEAR) + cHEIGHT", r_data("lme4", "grouseticks"), family="poisson")
    table = fit.contrast(cluster="LOCATION")
    assert_as_peer(table.se, "cr1")
    assert set(table.df) == {62}


@pytest.mark.parametrize("options", [{}, {"df": "kenward_roger"}, {"cluster": "Chick"}])
def test_a_covariates_origin_changes_no_test(r_data, growth, options):
    chicks = r_data("datasets", "ChickWeight").astype({"Diet": "category"})
    far = jg.fit("weight ~ Diet * Time + (Time | Chick)", chicks.assign(Time=chicks.Time + 1e6), reml=True)
    assert_allclose(far.pairwise("Diet", **options), growth.pairwise("Diet", **options), rtol=2e-3)
    assert_allclose(far.anova(**options), growth.anova(**options), rtol=2e-3)


@pytest.mark.parametrize(
    ("outcome", "family"), [("score", "normal"), ("count", "poisson"), ("grade", "ordinal")]
)
def test_what_one_cluster_decides_has_no_sandwich_error(outcome, family):
    rows = factorial_table().assign(
        arm=lambda rows: np.where(rows.g == 3, "alone", np.where(rows.g % 2, "odd", "even"))
    )
    fit = jg.fit(f"{outcome} ~ arm + x", rows, family=family)
    with pytest.warns(jg.DataWarning, match=r"single cluster \(g 3\)"):
        assert fit.marginal_means("arm", cluster="g").se.isna().tolist() == [True, False, False]
        assert fit.pairwise("arm", cluster="g", df="asymptotic").se.isna().tolist() == [True, True, False]
        assert fit.anova(cluster="g").p_value.isna().tolist() == [True, False]


def test_a_plain_sandwich_has_no_error_for_what_one_cluster_nearly_decides():
    rows = factorial_table().assign(dose=lambda rows: (rows.g == 3) + rows.x / 1000)
    with pytest.warns(jg.DataWarning, match="single cluster"):
        table = jg.fit("count ~ dose", rows, family="poisson").contrast(cluster="g")
    assert table.se.isna().tolist() == [False, True]


def test_a_loaded_fit_clusters_by_its_errors_subject(r_data, tmp_path):
    errors = jg.Errors("ar1", "Subject", "age")
    fit = jg.fit("distance ~ Sex * age", r_data("nlme", "Orthodont"), errors=errors, reml=True)
    fit.save(tmp_path / "first")
    jg.load(tmp_path / "first").save(tmp_path / "second")
    assert_allclose(jg.load(tmp_path / "second").contrast(cluster="Subject"), fit.contrast(cluster="Subject"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "allowed"), [("quadrature", 0.005), ("fully_exponential", 0.05), ("monte_carlo", 0.05)]
)
def test_the_sandwich_of_a_mixed_model_against_each_levels_exact_score(method, allowed):
    fit = jg.fit(data=exact.table(), method=method, **exact.MULTINOMIAL)

    def scores(theta):
        return optimize.approx_fprime(
            theta, lambda at: logsumexp(exact.log_joint(at, exact.MULTINOMIAL), 1), 1e-6
        )

    theta = exact.parameters(fit)
    moves = np.linalg.solve(
        optimize.approx_fprime(theta, lambda at: scores(at).sum(0), 1e-3), scores(theta).T
    )
    assert_allclose(fit.contrast(cluster="g").se, np.sqrt((moves**2).sum(1) * 40 / 39)[:4], rtol=allowed)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("normal", {"df": "kenward_roger"}, "reml=True"),
        ("gamma", {"df": "satterthwaite"}, "every response to be normal"),
        ("normal", {"df": "kenward_roger", "cluster": "Subject"}, "Ask for one"),
        ("normal", {"cluster": "Days"}, "'Subject' ties together"),
        ("normal", {"type": 1}, "2 or 3"),
    ],
)
def test_refusals(r_data, family, options, message):
    fit = jg.fit("Reaction ~ Days + (1 | Subject)", r_data("lme4", "sleepstudy"), family=family)
    with pytest.raises(jg.InputError, match=message):
        fit.anova(**options)
