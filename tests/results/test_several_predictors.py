"""All that follows a fit whose parameters have formulas and effects."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, softmax

import jaxglmm as jg
from tests import several_predictors as exact
from tests.several_predictors import LOCATION_SCALE, MULTINOMIAL, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")


@pytest.fixture(scope="module")
def scale():
    return jg.fit(data=table(), method="laplace", **LOCATION_SCALE)


@pytest.fixture(scope="module")
def choice():
    return jg.fit(data=table(), method="laplace", **MULTINOMIAL)


def predictors(fit, data):
    theta = exact.parameters(fit)
    return theta[[0, 2]] + np.outer(data.x, theta[[1, 3]]) + fit.effects["g"].loc[data.g].to_numpy()


def probabilities(log_odds):
    return softmax(np.concatenate([np.zeros_like(log_odds[:1]), log_odds]), axis=0)


def test_predictions_take_every_predictors_effects(scale, choice):
    data = table()[::7]
    mean, log_sigma = predictors(scale, data).T
    assert_allclose(scale.predict(data), mean)
    assert_allclose(scale.predict(data, parameter="sigma"), np.exp(log_sigma))
    assert_allclose(scale.residuals()[::7], (data.y - mean) / np.exp(log_sigma))
    assert_allclose(scale.residuals("quantile"), scale.residuals(), atol=1e-7)
    assert_allclose(choice.predict(data, scale="link"), predictors(choice, data))
    assert_allclose(choice.predict(data), probabilities(predictors(choice, data).T).T)
    assert list(choice.predict(data)) == ["bus", "car", "foot"]


def test_averages_over_both_predictors_and_their_errors(choice):
    x, theta = np.array([-1.0, 0.5]), exact.parameters(choice)

    def averaged(theta):
        return (probabilities(exact.on_the_grid(theta, x)[1]) @ exact.prior_weights()).T.ravel()

    found = choice.predict({"x": x}, effects="average", interval=0.9)
    assert_allclose(found["estimate"].to_numpy().ravel(), averaged(theta), rtol=1e-6)
    model = jg.Model({"y": jg.Response(data=table(), **MULTINOMIAL)}).fit("quadrature")
    theta = exact.parameters(model)
    information = -optimize.approx_fprime(
        theta, lambda at: optimize.approx_fprime(at, exact.loglik, 1e-6, MULTINOMIAL), 1e-3
    )
    gradient = optimize.approx_fprime(theta, averaged, 1e-6)
    se = np.sqrt(np.diag(gradient @ np.linalg.solve(information, gradient.T)))
    assert_allclose(
        model.predict({"x": x}, effects="average", interval=0.9)["se"].to_numpy().ravel(), se, rtol=0.01
    )


def test_intervals_with_effects_match_dense_algebra(choice):
    """Henderson's equations at the mode, for one level's rows."""
    data, G = table()[:8], choice.covariance["g"].to_numpy()
    fixed, chosen = (
        predictors(choice, data) - choice.effects["g"].iloc[0].to_numpy(),
        data.choice.to_numpy()[:, None] == ["car", "foot"],
    )
    mode = optimize.fsolve(
        lambda b: (chosen - probabilities((fixed + b).T).T[:, 1:]).sum(0) - np.linalg.solve(G, b), [0, 0]
    )
    shares = probabilities((fixed + mode).T).T[:, 1:]
    W = shares[:, :, None] * (np.eye(2) - shares[:, None])
    X = np.stack([np.kron(np.eye(2), [1, x]) for x in data.x])
    V = np.linalg.inv(W.sum(0) + np.linalg.inv(G))
    moved = X - V @ (W @ X).sum(0)
    covariance = V + moved @ choice.vcov.to_numpy() @ moved.mT
    shares = choice.predict(data).to_numpy()[:, 1:]  # at the posterior mean
    W = shares[:, :, None] * (np.eye(2) - shares[:, None])
    for rows in (data, None):
        link, response = (
            choice.predict(rows, scale=own, interval=0.9)["se"][:8] for own in ("link", "response")
        )
        assert_allclose(link, np.sqrt(np.einsum("iaa->ia", covariance)), rtol=1e-5)
        assert_allclose(
            response[["car", "foot"]], np.sqrt(np.einsum("iaa->ia", W @ covariance @ W)), rtol=1e-5
        )
    unseen = choice.predict(data.assign(g=-1), scale="link", interval=0.9)["se"]
    assert_allclose(unseen, np.sqrt(np.einsum("iaa->ia", G + X @ choice.vcov.to_numpy() @ X.mT)))


def test_simulation_draws_every_predictors_effects(scale, choice):
    theta, G = exact.parameters(scale), scale.covariance["g"].to_numpy()
    variance = G[0, 0] + np.exp(2 * (theta[2] + theta[3] * table().x + G[1, 1]))
    assert (scale.simulate(400, seed=0).var(axis=1) / variance).mean() == pytest.approx(1, abs=0.04)
    shares = (choice.simulate(400, seed=0, effects="fitted") == "car").mean(axis=1)
    assert np.abs(shares - choice.predict()["car"]).max() < 0.1


@pytest.fixture(scope="module")
def zeros():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"f": rng.choice(list("abc"), 900), "x": rng.normal(size=900), "o": rng.normal(size=900)}
    )
    data["y"] = (1 + rng.poisson(2.0, 900)) * (rng.random(900) > expit(data.x + data.o - (data.f == "b")))
    hurdle = jg.fit("y ~ x", data, family="hurdle_poisson", params={"zero": "~ f * x + offset(o)"})
    return data, hurdle, jg.fit("I(y == 0) ~ f * x + offset(o)", data, family="binomial")


def test_a_formulas_coefficients_are_tested_as_in_a_model_of_their_own(zeros):
    data, fit, alone = zeros
    assert list(fit.coef.index) == list(fit.contrast().index) == ["Intercept", "x"]
    names = list(alone.coef.index)
    found = fit.contrast([f"logit(zero):{names[1]} - logit(zero):{names[2]}", "logit(zero):x = 1"])
    assert_allclose(found, alone.contrast([f"{names[1]} - {names[2]}", "x = 1"]), rtol=2e-3)
    assert_allclose(fit.contrast([0, 1]), fit.contrast("x"))
    assert list(fit.anova().index) == ["x", "logit(zero):f", "logit(zero):x", "logit(zero):f:x"]
    assert_allclose(fit.anova().statistic[1:], alone.anova().statistic, rtol=2e-3)
    for method in ("wald", "profile"):
        limits = (
            fit.confint(parameters="logit(zero):x", method=method),
            alone.confint(parameters="x", method=method),
        )
        assert_allclose(*(own[["lower", "upper"]] for own in limits), rtol=2e-3)
    assert_allclose(
        fit.predict(data[:5], parameter="zero", interval=0.9),
        alone.predict(data[:5], interval=0.9),
        rtol=2e-3,
    )
    line = next(line for line in fit.summary().splitlines() if line.startswith(" logit(zero):x"))
    assert float(line.split()[3]) == pytest.approx(alone.coef["x"] / alone.se["x"], abs=0.02)


def test_a_variances_formula_gets_z_tests_beside_t_tests():
    fit = jg.fit("y ~ x + (1 | g)", table(), params={"sigma": "~ x"}, reml=True)
    tests, z = fit.anova(), fit.family_params["log(sigma):x"] / fit.family_params_se["log(sigma):x"]
    assert tests.den_df["x"] < 320 and tests.p_value["log(sigma):x"] == pytest.approx(
        2 * stats.norm.sf(abs(z))
    )


def test_a_multinomial_term_is_tested_in_all_categories(choice):
    slopes = ["car:x", "foot:x"]
    wald = choice.coef[slopes] @ np.linalg.solve(choice.vcov.loc[slopes, slopes], choice.coef[slopes])
    assert_allclose(choice.anova().loc["x", ["statistic", "df"]], [wald / 2, 2])
    with pytest.raises(jg.InputError, match="no mean"):
        choice.residuals()
    with pytest.raises(jg.InputError, match="no parameter 'eta_2'"):
        choice.predict(parameter="eta_2")


def test_models_are_nested_by_each_predictors_effects(scale):
    def fit(formula, sigma):
        return jg.fit(formula, table(), params={"sigma": sigma}, method="laplace")

    plain, scale_only = fit("y ~ x + (1 | g)", "~ x"), fit("y ~ x", "~ (1 | g)")
    assert jg.compare(plain, scale).df.iloc[1] == 2 and jg.compare(scale_only, scale).df.iloc[1] == 3
    assert "not nested" in jg.compare(scale_only, plain).note.iloc[1]


@pytest.mark.parametrize("name", ["scale", "choice"])
def test_saving(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert_allclose(loaded.predict(table()[:5], interval=0.9), fit.predict(table()[:5], interval=0.9))
    assert loaded.simulate(seed=0).equals(fit.simulate(seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("model", [LOCATION_SCALE, MULTINOMIAL], ids=["scale", "choice"])
def test_resampling_and_influence(model):
    data = table().assign(part=lambda rows: rows.g % 4)
    fit, without = (jg.fit(data=rows, method="laplace", **model) for rows in (data, data.query("part != 0")))
    left_out = fit.jackknife("part").replicates
    assert_allclose(left_out.iloc[0, :4], exact.parameters(without)[:4], atol=1e-3)
    drawn = fit.bootstrap(40, seed=0).replicates
    assert_allclose(drawn.iloc[:, :4].std(), np.r_[fit.se, fit.family_params_se], rtol=0.4)
    weights = np.r_[1.001, np.ones(len(table()) - 1)]
    moved = jg.fit(data=table().assign(w=weights), weights="w", method="laplace", tolerance=1e-9, **model)
    tight = jg.fit(data=table(), method="laplace", tolerance=1e-9, **model)
    assert_allclose(fit.influence().iloc[0, :2], (tight.coef - moved.coef)[:2] / 0.001, rtol=0.01)


@pytest.mark.slow
def test_the_functional_form_is_differentiable_in_the_data(float64):
    data, direction = table(), np.random.default_rng(0).normal(size=len(table()))

    def model(y):
        return jg.Model({"y": jg.Response(data=data.assign(y=y), **LOCATION_SCALE)})

    functional = jg.functional.Functional(model(data.y), method="fully_exponential")

    def variance_of_scales(step):
        return functional.fit({"y": {"y": data.y.to_numpy() + step * direction}}).covariance["g"][1, 1]

    above, below = (
        model(data.y + h * direction).fit("fully_exponential", tolerance=1e-9) for h in (1e-3, -1e-3)
    )
    expected = (above.covariance["g"] - below.covariance["g"]).iloc[1, 1] / 2e-3
    assert jax.jit(jax.grad(variance_of_scales))(0.0) == pytest.approx(expected, rel=1e-3)
