"""R-squared, checks by simulation, named comparisons, tables, and simulation before any fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from tests.results.peers import assert_as_peer, chick_growth

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
TICKS = "TICKS ~ C(YEAR) * cHEIGHT + (1 | BROOD)"


def shares(fit):
    return [*fit.r_squared(), *fit.icc()]


def test_shares_of_variance(r_data):
    assert_as_peer(shares(chick_growth(r_data)), "shares_normal")
    options = {"family": "binomial", "trials": "size", "method": "laplace"}
    assert_as_peer(
        shares(jg.fit("incidence ~ C(period) + (1 | herd)", r_data("lme4", "cbpp"), **options)),
        "shares_binomial",
    )


@pytest.mark.parametrize(
    ("name", "family", "more"),
    [
        ("poisson", "poisson", ""),
        ("negative_binomial", "negative_binomial", ""),
        ("each_row", "poisson", " + (1 | INDEX)"),
    ],
)
def test_shares_of_variance_for_counts(r_data, name, family, more):
    fit = jg.fit(TICKS + more, r_data("lme4", "grouseticks"), family=family, method="laplace")
    assert_as_peer(shares(fit), f"shares_{name}")


def test_checks_pass_a_true_model_and_find_extra_zeros():
    design = pd.DataFrame({"g": np.arange(900) % 60})
    values = {"Intercept": 1.5, "g: sd(Intercept)": 0.3, "zero": 0.25}
    data = design.assign(
        y=jg.simulate("y ~ (1 | g)", design, values, family="zero_inflated_poisson", seed=0)[0]
    )
    right, wrong = (
        jg.fit("y ~ (1 | g)", data, family=name).check() for name in ("zero_inflated_poisson", "poisson")
    )
    assert (right.p_value > 0.1).all() and (wrong.p_value < 0.02).all() and (wrong.ratio > 1).all()
    assert wrong.observed["zeros"] == (data.y == 0).sum()


def test_named_models_compare_by_reml(r_data):
    sleep = r_data("lme4", "sleepstudy")
    fits = {name: jg.fit(f"Reaction ~ Days + ({name} | Subject)", sleep, reml=True) for name in ("Days", "1")}
    table = jg.compare(fits, reml=True)
    # lme4's REML criteria are 1786.465 and 1743.628.
    assert list(table.index) == ["1", "Days"] and table.statistic["Days"] == pytest.approx(42.837, abs=2e-3)
    assert_allclose(table.delta_aic, [38.837, 0], atol=2e-3)
    assert set(table.family) == {"normal (identity)"}
    with pytest.raises(jg.InputError, match="other fixed effects"):
        jg.compare(
            fits["1"], jg.fit("Reaction ~ I(Days / 7) + (Days | Subject)", sleep, reml=True), reml=True
        )


def test_tables_by_maketables(r_data, tmp_path):
    maketables = pytest.importorskip("maketables")
    sleep = r_data("lme4", "sleepstudy")
    fits = [jg.fit(f"Reaction ~ Days + ({name} | Subject)", sleep, reml=True) for name in ("1", "Days")]
    table = maketables.ETable(fits)
    for text in (table.make("tex"), table.make("gt").as_raw_html()):
        assert all(part in text for part in ("10.467", "1.546", "sd(Days)", "180"))
    assert any("10.467" in cell.text for row in table.make("docx").tables[0].rows for cell in row.cells)
    assert "0.279" in maketables.ETable(fits, model_stats=["r2_marginal"]).make("tex")


def test_simulation_from_assumed_values():
    design = pd.DataFrame({"g": np.arange(12) // 4, "year": 2000 + np.arange(12) % 4})
    G, X = np.array([[900.0, -60.0], [-60.0, 25.0]]), np.column_stack([np.ones(12), design.year - 2000])
    values = {"Intercept": -1e5, "year": 50.0, "sigma": 20.0, "g": G}
    draws = jg.simulate("y ~ year + (I(year - 2000) | g)", design, values, 20_000, seed=0)
    assert_allclose(draws.mean(axis=1), 50 * X[:, 1], atol=1)
    assert_allclose(
        np.cov(draws), X @ G @ X.T * np.equal.outer(*[design.g.to_numpy()] * 2) + 400 * np.eye(12), atol=40
    )
    with pytest.raises(jg.InputError, match=r"lacks 'sigma', 'g: sd\(Intercept\)'"):
        jg.simulate("y ~ (1 | g)", design, {"Intercept": 0})


def test_simulated_categories_and_trials():
    design = {"x": np.tile([0.0, 1.0], 5000)}
    grades = jg.simulate(
        "y ~ x", design, {"x": 0.0, "thresholds": [-1.0, 0.0, 2.0]}, family="ordinal", seed=0
    )[0]
    assert_allclose(np.bincount(grades).cumsum()[:3] / 1e4, 1 / (1 + np.exp([1, 0, -2])), atol=0.015)
    hits = jg.simulate("y ~ x", design, {"Intercept": 0.0, "x": 1.0}, family="binomial", trials=10, seed=0)[0]
    assert_allclose(hits.groupby(design["x"]).mean(), [5, 7.31], atol=0.1)
