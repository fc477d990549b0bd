"""Marginal means do not depend on how a factor is written. The figures are those of emmeans 1.8.4."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from tests.results.factorial import nested_table

pytestmark = pytest.mark.filterwarnings("ignore:Dropped the aliased")
TABLE, MEANS = nested_table(), ["estimate", "se"]


def normal(terms, rows=TABLE, **options):
    return jg.fit(f"score ~ {terms} + (1 | g)", rows, reml=True, **options)


@pytest.mark.parametrize("terms", ["a / variety", "variety + a", "a / C(plot)"])
def test_nested_levels_share_their_parents_weight(terms, tmp_path):
    normal(f"{terms} + b").save(tmp_path / "fit")
    fit = jg.load(tmp_path / "fit")
    expected = [[0.0320055, 0.1246285], [0.3025563, 0.1245555], [0.7824672, 0.1314804]]
    assert_allclose(fit.marginal_means("a")[MEANS], expected, atol=1e-5)
    assert_allclose(fit.marginal_means("b").estimate, [0.4558836, 0.2888024], atol=1e-5)


def test_two_depths_of_nesting_and_pairs_within_parents():
    fit = normal("region + a + variety + b")
    assert_allclose(fit.marginal_means("region").estimate, [0.0320055, 0.5425118], atol=1e-5)
    assert_allclose(fit.marginal_means("b").estimate, [0.3707993, 0.2037180], atol=1e-5)
    pairs = fit.pairwise("variety", by="a")
    assert pairs.index[:2].tolist() == [("p", "p0 - p1"), ("q", "q0 - q1")]
    expected = [0.2613, 0.7722, 0.4178, 0.9352, 0.8226, 0.6141, 0.9988, 0.9702, 0.8739, 0.6688]
    assert_allclose(pairs.p_value, expected, atol=1e-4)
    with pytest.raises(jg.InputError, match="never occur together"):
        fit.marginal_means("variety", at={"a": "p", "variety": "q0"})


def test_no_factor_is_nested_in_an_offset():
    fit = jg.fit("score ~ a + offset(t)", TABLE.assign(t=2.0 * (TABLE.a == "p")))
    assert_allclose(fit.marginal_means("a").estimate.iloc[0], fit.coef["Intercept"] + 1)


def test_a_covariate_that_is_a_factor_of_sigma_stays_at_its_mean():
    fit = normal("a * week", params={"sigma": "~ C(week)"})  # lme with varIdent
    for scale in ("link", "response"):
        assert_allclose(
            fit.marginal_means("a", scale=scale).estimate, [0.1141985, 0.3362239, 0.7525020], atol=1e-5
        )
    assert fit.marginal_means(slope="week", at={"a": "p", "week": 3}).estimate.item() == pytest.approx(
        fit.coef["week"]
    )
    assert len(fit.marginal_means("week", parameter="sigma")) == 4


@pytest.mark.parametrize(
    ("others", "written", "column"),
    [
        ("a", "C(round(x / 2))", (TABLE.x / 2).round().astype("category")),
        ("a + x", "C(x > 2)", (TABLE.x > 2).astype("category")),
        ("a", "I(x > 2)", TABLE.x > 2),
        ("b", "C(a == 'p')", TABLE.region),
        ("b", "interaction(a, plot)", TABLE.variety),
    ],
)
def test_a_factor_made_in_the_formula_is_like_a_column(others, written, column):
    inline, stored = (normal(f"{others} + {term}", TABLE.assign(made=column)) for term in (written, "made"))
    assert_allclose(
        inline.marginal_means(others[0])[MEANS], stored.marginal_means(others[0])[MEANS], rtol=1e-5
    )
    assert_allclose(inline.anova(3), stored.anova(3), rtol=1e-4)


def test_a_break_in_a_covariates_line_follows_the_covariate():
    fit = normal("x * I(x > 2)")
    assert_allclose(fit.marginal_means().estimate, fit.predict({"x": [TABLE.x.mean()]}, effects="none"))


KINSHIP = pd.DataFrame(np.eye(25) + np.kron(np.eye(5), np.ones((5, 5))))


@pytest.mark.parametrize(
    ("grouping", "options", "multiple"),
    [
        ("g", {"level_covariance": {"g": KINSHIP}}, 2),
        ("mm(g, h, weights=[1, 0.5])", {}, 1.25),
        ("mm(g, h, weights=[1, w])", {}, 1 + (TABLE.week.mean() / 24) ** 2),
    ],
)
def test_the_populations_mean_over_related_levels_and_several_members(grouping, options, multiple):
    rows = TABLE.assign(h=(TABLE.g + 1 + TABLE.index % 24) % 25, w=TABLE.week / 24)
    fit = jg.fit(
        f"score ~ a + (1 | {grouping})", rows.assign(score=np.exp(rows.score)), family="lognormal", **options
    )
    typical, population = (
        fit.marginal_means("a", scale="response", effects=own) for own in ("none", "average")
    )
    (variance,) = (own.iloc[0, 0] for own in fit.covariance.values())
    assert_allclose(population.estimate, typical.estimate * np.exp(multiple * variance / 2))
