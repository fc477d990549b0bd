"""A structure's parameters are readable in any unit, and their intervals stay within their ranges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(3)
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(6), range(6))))
    values = (rng.normal(size=(20, 6)) @ root.T).ravel()
    return pd.DataFrame({"g": np.repeat(np.arange(20), 6), "t": np.tile(np.arange(6), 20), "y": values})


def serial(table, structure="ar1"):
    return jg.fit("y ~ 1", table, errors=jg.Errors(structure, "g", "t"))


@pytest.mark.parametrize(
    ("times", "name", "lag"),
    [
        (lambda t: pd.Timestamp("2024-03-01") + pd.to_timedelta(t, "min"), "rho[0.000694]", 1 / 1440),
        (lambda t: pd.to_timedelta(t, "h"), "rho[0.0417]", 1 / 24),
        (lambda t: t / 365, "rho[0.00274]", 1 / 365),
        (lambda t: t * 86_400_000, "rho[86400000]", 86_400_000),
    ],
)
def test_the_correlation_of_neighbours_is_reported_in_any_unit(series, times, name, lag):
    plain, fit = serial(series), serial(series.assign(t=times(series.t)))
    assert_allclose(
        fit.variance_components.loc["Residual", name], plain.variance_components.loc["Residual", "rho"], 1e-3
    )
    assert f"{name} 0." in str(fit.summary()) and "fixed" not in str(fit.summary())
    expected = plain.confint(method="profile", parameters="Residual: rho").iloc[0, :3].astype(float)
    for method in ("wald", "profile"):
        table = fit.confint(method=method, parameters=["Residual: rho", f"Residual: {name}"])
        per_unit, per_gap = table.iloc[:, :3].to_numpy()
        assert_allclose(per_unit, per_gap ** (1 / lag), rtol=1e-9)
        assert 0 < per_gap[1] < per_gap[0] < per_gap[2] < 1 and "held fixed" not in set(table.note)
    assert_allclose(per_gap, expected, atol=2e-3)


def test_a_correlation_that_underflows_says_so(series):
    table = serial(series.assign(t=series.t / 1440)).confint()
    assert table.note["Residual: rho"] == "too small for a float: see rho[0.000694]"


@pytest.mark.parametrize(
    ("errors", "by_nlme"),
    [
        (jg.Errors("compound_symmetry", "Subject"), [0.576029, 0.387755, 0.736936]),
        (jg.Errors("ar1", "Subject", "half"), [0.626728, 0.488144, 0.747221]),  # corCAR1
    ],
)
def test_intervals_are_symmetric_on_the_scale_of_their_range_as_in_nlme(r_data, errors, by_nlme):
    sleep = r_data("lme4", "sleepstudy").assign(half=lambda table: table.Days / 2)
    found = jg.fit("Reaction ~ Days", sleep, errors=errors).confint().loc["Residual: rho"]
    assert_allclose(found.iloc[:3].astype(float), by_nlme, atol=5e-4)


@pytest.mark.parametrize(
    ("structure", "unit", "lowest"),
    [
        ("compound_symmetry", 1, -0.2),
        ("heterogeneous_compound_symmetry", 1, -0.2),
        ("ar1", 2, 0.0),
        ("heterogeneous_ar1", 0.5, 0.0),
    ],
)
def test_no_interval_of_a_correlation_leaves_its_range(series, structure, unit, lowest):
    few = series[series.g < 4]
    table = serial(few.assign(t=few.t * unit), structure).confint(0.9999).filter(regex="rho|cor", axis=0)
    assert (table.lower >= lowest).all() and (table.upper <= 1).all()


def test_a_small_range_shows_in_the_summary(series):
    field = jg.Errors(jg.covariance.exponential(), "g", ["t"])
    wide, narrow = (jg.fit("y ~ 1", series.assign(t=series.t * unit), errors=field) for unit in (1, 1e-6))
    assert f"range {1e-6 * wide.variance_components.estimate['Residual', 'range']:.4g}" in str(
        narrow.summary()
    )
