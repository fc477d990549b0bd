"""Influence, against finite differences of whole refits and against deleting rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import jaxglmm as jg

TIGHT = {"tolerance": 1e-9, "standard_errors": False}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"g": np.repeat(np.arange(24), 6), "visit": np.tile(np.arange(6), 24)})
    rows["x"], rows["w"] = rng.normal(20, 5, 144), rng.uniform(0.5, 2, 144)
    eta = 0.1 * (rows.x - 20) + rng.normal(0, 0.7, 24)[rows.g]
    rows["y"], rows["count"] = eta + rng.normal(size=144), rng.poisson(np.exp(eta))
    return rows.sample(frac=1, random_state=0).rename(index="row {}".format)


def estimates(fit):
    return np.concatenate([fit.coef, fit.family_params, fit.variance_components["estimate"]])


def by_refits(fit_to, rows, label):
    """Minus the derivative in the log of the row's weight."""
    scaled = [rows.assign(w=rows.w * np.exp(step * (rows.index == label))) for step in (-1e-3, 1e-3)]
    lighter, heavier = (estimates(fit_to(own)) for own in scaled)
    return (lighter - heavier) / 2e-3


def counts(rows, method="fully_exponential", **options):
    return jg.fit(
        "count ~ x + (1 | g)", rows, family="poisson", weights="w", method=method, **TIGHT | options
    )


@pytest.mark.parametrize(
    "method",
    [
        "fully_exponential",
        "ep",
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in ("laplace", "first_order", "corrected_mean", "quadrature")
        ),
    ],
)
def test_influence_is_the_derivative_of_the_methods_own_estimates(rows, method):
    influence = counts(rows, method).influence()
    for label in rows.index[:2]:
        expected = by_refits(lambda own: counts(own, method), rows, label)
        np.testing.assert_allclose(influence.loc[label], expected, rtol=2e-4, atol=1e-8)


def test_influence_is_labelled_and_has_the_sign_of_deletion(rows):
    gapped = rows.assign(x=rows.x.mask(rows.index == "row 7"))
    fit = counts(gapped)
    influence = fit.influence()
    assert influence.index.equals(rows.index.drop("row 7"))
    assert influence.columns.tolist() == [
        ("count", "Intercept"), ("count", "x"), ("g", "var(Intercept)"), ("g", "sd(Intercept)")
    ]  # fmt: skip
    label = influence["count", "x"].abs().idxmax()
    change = counts(gapped.drop(label)).coef["x"] - fit.coef["x"]
    assert influence.loc[label, ("count", "x")] == pytest.approx(change, rel=0.3)


def test_a_variance_of_zero_leaves_the_influence_of_a_glm(rows):
    even = rows.assign(count=rows.visit % 3, w=1.0, x=rows.visit)
    fit = counts(even)
    assert fit.at_boundary
    X = np.column_stack([np.ones(len(even)), even.x])
    mean = np.exp(X @ fit.coef)
    expected = -(even["count"].to_numpy() - mean)[:, None] * X @ np.linalg.inv((X.T * mean) @ X)
    influence = fit.influence()
    np.testing.assert_allclose(influence["count"], expected, atol=1e-8)
    assert influence["g"].isna().all(axis=None)


@pytest.mark.slow
def test_a_parameter_at_the_end_of_its_range_has_no_influence(rows):
    underdispersed = rows.assign(count=2 + rows.visit % 3)
    fit = jg.fit("count ~ 1", underdispersed, family="negative_binomial")
    influence = fit.influence()["count"]
    assert fit.at_boundary and influence["size"].isna().all()
    np.testing.assert_allclose(
        influence["Intercept"], (1 - underdispersed["count"] / 3) / len(rows), atol=1e-6
    )


def test_a_failed_fit_is_refused(rows):
    with pytest.warns(jg.ConvergenceWarning):
        failed = counts(rows, max_iterations=1)
    with pytest.raises(jg.InputError, match="did not converge"):
        failed.influence()


@pytest.mark.slow
def test_influence_by_draws_is_nearer_the_exact_than_leaving_the_correction_out(rows):
    exact, drawn, without = (
        fit.influence()["g", "var(Intercept)"]
        for fit in (counts(rows), counts(rows, variance_correction="draws"), counts(rows, "corrected_mean"))
    )
    assert np.linalg.norm(drawn - exact) < 0.01 * np.linalg.norm(exact)
    assert np.linalg.norm(drawn - exact) < 0.5 * np.linalg.norm(without - exact)


def dense_ar1_reml(rows, weight):
    """beta, var, sd and rho, with the first row's density given all others raised to the power `weight`."""
    X, y = np.column_stack([np.ones(len(rows)), rows.x]), rows.y.to_numpy()
    lags, same = (np.abs(np.subtract.outer(*[rows[name].to_numpy()] * 2)) for name in ("visit", "g"))
    freedom = len(rows) - 2 + (weight - 1)

    def profile(rho):
        inverse = np.linalg.inv(rho**lags * (same == 0))
        weighted = inverse + (weight - 1) * np.outer(inverse[0], inverse[0]) / inverse[0, 0]
        beta = np.linalg.solve(X.T @ weighted @ X, X.T @ weighted @ y)
        variance = (y - X @ beta) @ weighted @ (y - X @ beta) / freedom
        log_precision = np.linalg.slogdet(inverse)[1] + (weight - 1) * np.log(inverse[0, 0])
        deviance = freedom * np.log(variance) - log_precision + np.linalg.slogdet(X.T @ weighted @ X)[1]
        return deviance, np.array([*beta, variance, np.sqrt(variance), rho])

    return profile(minimize_scalar(lambda rho: profile(rho)[0], (0.2, 0.4), tol=1e-12).x)[1]


@pytest.mark.slow
def test_joint_reml_with_correlated_errors(rows):
    def fit_to(rows):
        serial = jg.Response("y ~ x", rows, errors=jg.Errors("ar1", "g", "visit"))
        plain = jg.Response("count ~ x + (1 | g)", rows, weights="w")
        return jg.Model({"y": serial, "count": plain}).fit(reml=True, **TIGHT)

    influence, label = fit_to(rows).influence(), rows.index[0]
    assert influence.index.names[0] == "response"
    expected = by_refits(fit_to, rows, label)
    np.testing.assert_allclose(influence.loc["count", label], expected, rtol=2e-4, atol=1e-6)
    serial = influence.columns.get_level_values(0).isin(["y", "Residual (y)"])
    expected = (dense_ar1_reml(rows, 0.9) - dense_ar1_reml(rows, 1.1)) / 0.2
    np.testing.assert_allclose(influence.loc["y", label][serial], expected, rtol=1e-3)
