"""Type II tests against car 3.1-1 and lmerTest 3.1-3, and hypotheses that the data do not determine."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from jaxglmm.fitted import record_of
from tests.results.factorial import nested_table

TABLE = nested_table()


def chi_squares(fit):
    table = fit.anova()
    return table.statistic * table.df


def wald(fit, names, vcov=None):
    beta, vcov = fit.coef[names], fit.vcov if vcov is None else vcov
    return beta @ np.linalg.solve(vcov.loc[names, names], beta)


# Anova(glmmTMB(...)). For the binomial, Anova(glmer(...)) gives the same figures.
@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        ("count ~ a * b * c", "poisson", [35.3968, 0.815095, 5.03864, 8.9012, 1.37051, 11.4481, 0.183112]),
        ("count ~ a * x + b", "poisson", [35.3992, 0.741025, 0.785308, 14.7467]),
        ("count ~ a / b", "poisson", [41.9605, 9.70156]),
        ("success ~ a * b + x", "binomial", [10.8551, 3.71407, 2.13875, 1.77018]),
    ],
)
def test_glmms_match_car(formula, family, expected):
    fit = jg.fit(f"{formula} + (1 | g)", TABLE, family=family, method="laplace")
    assert_allclose(chi_squares(fit), expected, rtol=1e-3)


def test_an_ordinal_model_matches_clmm():
    # From clmm's estimates and vcov: the Wald statistic of a term with a:b, less that of a:b.
    fit = jg.fit("grade ~ a * b + (1 | g)", TABLE, family="ordinal", method="laplace")
    assert_allclose(chi_squares(fit), [8.41958, 5.66429, 7.79838], rtol=1e-3)


def test_unlinked_responses_of_a_joint_model_match_car():
    count = jg.Response("count ~ a * x + b + (1 | g)", TABLE, family="poisson")
    score = jg.Response("score ~ a * b + (1 | h)", TABLE.assign(h=TABLE.g))
    found = chi_squares(jg.Model({"score": score, "count": count}).fit("laplace"))
    assert_allclose(found["count"], [35.3992, 0.741025, 0.785308, 14.7467], rtol=1e-3)
    assert_allclose(found["score"], [86.8962, 8.14836, 15.8232], rtol=1e-3)


def test_factors_of_a_normal_model_match_lmertest():
    table = jg.fit("score ~ a * b * c + (1 | g)", TABLE, reml=True).anova()
    assert_allclose(
        table.statistic, [42.58233, 7.33431, 0.01427, 6.38741, 0.73105, 13.13262, 0.12224], rtol=1e-3
    )
    assert_allclose(table.den_df, [365.963, 367.435, 366.721, 366.868, 365.822, 366.646, 365.841], rtol=1e-3)


@pytest.mark.parametrize("origin", [0, 50])
def test_a_factor_beside_its_slopes_matches_car_at_any_origin(origin):
    # lmerTest tests a at x = 0 (F = 25.407), so its F is car's. Those of x and a:x are lmerTest's.
    table = jg.fit("score ~ a * x + (1 | g)", TABLE.assign(x=TABLE.x + origin), reml=True).anova()
    assert_allclose(table.statistic, [34.78824, 34.89667, 3.45046], rtol=1e-4)


def test_containment_is_read_from_the_formula_and_not_from_labels():
    X = TABLE[["x"]].assign(**{"z": TABLE.g / 25, "x:z": TABLE.x * TABLE.g / 25})
    fit = jg.Model({"y": jg.Response.from_arrays(TABLE["count"], X, {}, family="poisson")}).fit()
    assert_allclose(chi_squares(fit), (fit.coef / fit.se) ** 2)
    odd = TABLE.rename(columns={"a": "a):(", "b": "b:c"})
    fit = jg.fit("count ~ C(`a):(`) / `b:c` + (1 | g)", odd, family="poisson", method="laplace")
    assert_allclose(chi_squares(fit), [41.9605, 9.70156], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Dropped the aliased")
@pytest.mark.parametrize("terms", ["a * b + variety", "variety + b * a"])
def test_aliased_terms_match_cars_comparison_of_models(terms):
    table = jg.fit(f"score ~ {terms}", TABLE.query("a != 'p' or b != 'u'"), reml=True).anova()
    assert "no test of 'a'" in table.attrs["notes"][0]
    found = table.rename({"b:a": "a:b"}).loc[["a", "b", "variety", "a:b"]]
    assert_allclose(found.statistic, [np.nan, 0.47228, 0.96760, 2.02885], rtol=1e-4)
    assert found.df.tolist() == [0, 1, 6, 1]


@pytest.mark.filterwarnings("ignore:Dropped the aliased")
@pytest.mark.parametrize(
    ("outcome", "family"), [("grade", "ordinal"), ("c", "multinomial"), ("count", "poisson")]
)
def test_nested_levels_are_tested_alike_under_any_labels(outcome, family):
    rows = TABLE.assign(variety=TABLE.a + TABLE.b, c=TABLE.grade.clip(1).astype(str) + "th")
    nested, crossed = (jg.fit(f"{outcome} ~ a / {name}", rows, family=family) for name in ("variety", "b"))
    assert_allclose(chi_squares(nested), chi_squares(crossed), rtol=1e-4)
    main = jg.fit(f"{outcome} ~ variety + a", rows, family=family)
    assert_allclose(chi_squares(main), [chi_squares(crossed)["a:b"], np.nan], rtol=1e-4)


@pytest.mark.parametrize("flag", ["flag", "I(c == 't')", "C(flag)"])
def test_a_boolean_is_a_factor_as_in_lmertest(flag):
    fit = jg.fit(f"score ~ a * {flag} + (1 | g)", TABLE, reml=True)
    assert_allclose(fit.anova(2).statistic, [37.28849, 0.14994, 0.02697], atol=1e-4)
    assert_allclose(fit.anova(3).statistic, [36.12274, 0.19442, 0.02697], atol=1e-4)


@pytest.fixture(scope="module")
def counts():
    return jg.fit("count ~ a * b + x + (1 | g)", TABLE, family="poisson", method="laplace")


def with_flat(fit, moves):
    """The fit as if its likelihood were flat along these moves of the coefficients, which are held fixed."""
    record = record_of(fit)
    flat = np.zeros((fit.n_params, 1))
    flat[fit.coef.index.get_indexer(list(moves)), 0] = list(moves.values())
    rest = np.eye(len(flat)) - flat @ flat.T / (flat.T @ flat)
    solution = replace(record.solution, flat=flat, root=rest @ record.solution.root)
    return jg.Fit(replace(record, solution=solution))


def test_only_contrasts_that_move_along_a_flat_direction_are_lost(counts):
    fit = with_flat(counts, {"a[T.q]": 1.0, "a[T.r]": 1.0})
    contrasts = ["a[T.q]", "a[T.q] - a[T.r]", "x"]
    found, before = fit.contrast(contrasts), counts.contrast(contrasts)
    assert found.iloc[0].drop("estimate").isna().all()
    assert_allclose(found.estimate, before.estimate)
    assert_allclose(found.iloc[1:], before.iloc[1:])
    assert fit.contrast(contrasts, joint=True).p_value.isna().all()
    assert_allclose(fit.contrast(contrasts[1:], joint=True), counts.contrast(contrasts[1:], joint=True))
    assert fit.anova().loc["a"].drop("df").isna().all()
    assert_allclose(fit.anova().drop("a"), counts.anova().drop("a"))


@pytest.mark.parametrize("moves", [{"a[T.r]:b[T.v]": 1.0}, {"a[T.r]": 2.0, "a[T.r]:b[T.v]": -2.0}])
def test_a_flat_interaction_leaves_its_main_effects_their_tests(counts, moves):
    fit, direction = with_flat(counts, moves), counts.coef.index.map(lambda name: moves.get(name, 0.0))
    vague = counts.vcov + 1e7 * np.outer(direction, direction)
    both = ["a[T.q]:b[T.v]", "a[T.r]:b[T.v]"]
    expected = [
        wald(fit, main + both, vague) - wald(fit, both, vague) for main in (["a[T.q]", "a[T.r]"], ["b[T.v]"])
    ]
    assert_allclose(chi_squares(fit)[["a", "b"]], expected, rtol=1e-5)
    assert np.isnan(chi_squares(fit)["a:b"]) and fit.contrast(both, joint=True).statistic.isna().all()
