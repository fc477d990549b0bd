"""Marginal means and their comparisons, against emmeans."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglmm as jg
from jaxglmm.results.inference.multiplicity import adjusted, range_tail
from tests.results.peers import PEER, TESTS, assert_as_peer, chick_growth

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
DAYS = {"by": "Time", "at": {"Time": [4, 20]}}


@pytest.fixture(scope="module")
def growth(r_data):
    return chick_growth(r_data)


def test_means_and_slopes(growth):
    assert_as_peer(growth.marginal_means("Diet"), "means")
    assert_as_peer(growth.marginal_means("Diet", **DAYS), "means_by")
    assert growth.marginal_means("Diet", **DAYS).index[1] == (4, 2)
    assert_as_peer(growth.marginal_means("Diet", slope="Time"), "slopes")
    assert_as_peer(growth.pairwise("Diet", slope="Time")[TESTS], "slope_pairs")
    assert growth.marginal_means().estimate.item() == pytest.approx(PEER["means"][:, 0].mean(), rel=1e-5)


@pytest.mark.parametrize("adjust", ["tukey", "holm", "bonferroni", "sidak", "none"])
def test_pairs(growth, adjust):
    table = growth.pairwise("Diet", adjust=adjust, **DAYS)
    assert_as_peer(table[TESTS], adjust)
    assert table.index[:2].tolist() == [(4, "1 - 2"), (4, "1 - 3")]


def test_a_control_and_other_errors(growth):
    assert_as_peer(growth.pairwise("Diet", control=2)[TESTS], "control")
    assert_as_peer(growth.pairwise("Diet", df="kenward_roger")[TESTS], "kr_pairs")
    assert_as_peer(growth.marginal_means("Diet", cluster="Chick", df="asymptotic"), "cr2_means")


@pytest.mark.parametrize("df", [1.0, 2.5, 40.0, 5000.0])
@pytest.mark.parametrize("n_means", [2, 7, 60])
def test_the_studentized_range(n_means, df):
    q = np.array([0.3, 2.0, 4.5, 7.0])
    assert_allclose(
        range_tail(q, n_means, np.full(4, df)), stats.studentized_range.sf(q, n_means, df), rtol=2e-4
    )


def test_tukeys_intervals_for_many_means():
    df = np.array([3.0, 25.5, 400.0])
    critical = adjusted(np.ones(19900), np.resize(df, 19900), 0.975, "tukey", 200)[1][:3]
    assert_allclose(stats.studentized_range.sf(critical * np.sqrt(2), 200, df), 0.05, rtol=1e-5)


def test_odds_ratios_and_risk_differences(r_data):
    herds = r_data("lme4", "cbpp")
    fit = jg.fit(
        "incidence ~ C(period) + (1 | herd)", herds, family="binomial", trials="size", method="laplace"
    )
    assert_as_peer(fit.marginal_means("period", scale="response"), "probabilities")
    assert_as_peer(fit.pairwise("period", scale="response")[TESTS], "odds_ratios")
    assert_as_peer(fit.pairwise("period", measure="odds_ratio")[TESTS], "odds_ratios")
    assert_as_peer(fit.pairwise("period", scale="response", measure="difference")[TESTS], "risk_differences")


@jg.family(mean=lambda eta: jnp.exp(eta), link="log")
def own_poisson(y, eta):
    return y * eta - jnp.exp(eta)


@pytest.mark.parametrize("family", ["poisson", own_poisson])
def test_rates_for_a_typical_level_and_for_the_population(r_data, family):
    fit = jg.fit(
        "TICKS ~ C(YEAR) * cHEIGHT + (1 | BROOD)",
        r_data("lme4", "grouseticks"),
        family=family,
        method="laplace",
    )
    assert_as_peer(fit.marginal_means("YEAR", scale="response"), "rates")
    assert_as_peer(fit.pairwise("YEAR", scale="response")[TESTS], "rate_ratios")
    at = {"YEAR": [95, 96, 97], "cHEIGHT": [10] * 3}
    population = fit.marginal_means("YEAR", at={"cHEIGHT": 10}, scale="response", effects="average")
    typical = fit.predict(at, effects="none")
    assert_allclose(population.estimate, typical * np.exp(fit.covariance["BROOD"].iloc[0, 0] / 2))
    assert_allclose(population.se, fit.predict(at, effects="average", interval=0.95).se)


def test_empty_cells_are_not_estimable(r_data, tmp_path):
    with pytest.warns(jg.DataWarning):
        jg.fit("mpg ~ C(cyl) * C(gear) + wt", r_data("datasets", "mtcars"), reml=True).save(tmp_path / "fit")
    fit = jg.load(tmp_path / "fit")
    with pytest.warns(jg.DataWarning, match="1 of the 9 means are not estimable"):
        assert_as_peer(fit.marginal_means(["cyl", "gear"]), "empty_cells")
    with pytest.warns(jg.DataWarning, match="not estimable"):
        assert_as_peer(fit.marginal_means("cyl"), "empty_margins")
        assert fit.pairwise("cyl").estimate.isna().tolist() == [False, True, True]
        raw, holm = (fit.pairwise(["cyl", "gear"], adjust=adjust) for adjust in ("none", "holm"))
    assert holm.p_value.min() / raw.p_value.min() == pytest.approx(28)
    assert "Adjusted by Holm's method for 28 comparisons." in holm.attrs["notes"]
    assert fit.anova(3).df.tolist() == [1, 1, 1, 3]


def test_an_ordinal_response(r_data):
    fit = jg.fit("rating ~ temp + contact", r_data("ordinal", "wine"), family="ordinal")
    assert_as_peer(fit.marginal_means("temp"), "latent")
    assert_as_peer(
        fit.marginal_means("temp", scale="response", effects="average")[["estimate", "se"]], "categories"
    )
    assert fit.pairwise("temp", measure="odds_ratio").estimate.item() == pytest.approx(
        np.exp(-fit.coef.iloc[0])
    )


def test_a_joint_model_and_a_parameter():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"f": rng.choice(list("abc"), 400), "g": np.arange(400) % 20, "z": rng.normal(size=400)}
    )
    data["y"] = (1 + rng.poisson(2.0, 400)) * (rng.random(400) > 0.2 + 0.3 * (data.f == "b"))
    counts = jg.Response("y ~ f", data, family="hurdle_poisson", params={"zero": "~ f"})
    fit, by_f = jg.Model({"y": counts, "z": jg.Response("z ~ f", data)}).fit(), data.groupby("f")
    assert_allclose(fit.marginal_means("f", response="z").estimate, by_f.z.mean(), atol=1e-5)
    assert_allclose(
        fit.marginal_means("f", response="y", scale="response").estimate, by_f.y.mean(), rtol=1e-4
    )
    zeros, shares = (
        fit.marginal_means("f", response="y", parameter="zero", scale="response"),
        by_f.y.agg(lambda y: (y == 0).mean()),
    )
    assert_allclose(
        zeros[["estimate", "se"]].T, [shares, np.sqrt(shares * (1 - shares) / by_f.size())], rtol=1e-3
    )
    with pytest.raises(jg.InputError, match="Name the response"):
        fit.marginal_means("f")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": "diet"}, "Did you mean 'Diet'"),
        ({"factors": "Time"}, "two or more levels"),
        ({"factors": "Diet", "by": "Diet"}, "repeated"),
        ({"factors": "Diet", "at": {"Diet": [1, 9]}}, "did not see"),
        ({"factors": "Diet", "at": {"Time": np.nan}}, "missing"),
        ({"factors": "Diet", "control": 7}, "none of the levels"),
        ({"factors": "Diet", "slope": "Diet"}, "numeric covariate"),
        ({"factors": "Diet", "measure": "ratio"}, "no meaning"),
        ({"factors": "Diet", "scale": "response", "measure": "odds_ratio"}, "between 0 and 1"),
    ],
)
def test_refusals(growth, arguments, message):
    with pytest.raises(jg.InputError, match=message):
        growth.pairwise(**arguments)


def test_a_glmms_errors_and_means_do_not_depend_on_a_covariates_origin(r_data):
    herds = r_data("lme4", "cbpp").assign(
        x=lambda table: table["size"] / 10, f=lambda table: table.period > 2
    )

    def fit(origin):
        formula = "cbind(incidence, size - incidence) ~ f * x + (1 | herd)"
        return jg.fit(formula, herds.assign(x=herds.x + origin), family="binomial", method="laplace")

    near, far = fit(0), fit(5e6)
    assert_allclose(far.se.iloc[-2:], near.se.iloc[-2:], rtol=1e-4)
    assert_allclose(*(each.marginal_means("f")[["estimate", "se"]] for each in (far, near)), rtol=1e-4)
