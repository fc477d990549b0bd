"""Predictions and their standard errors, against dense algebra, SciPy's integrals and lme4."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.linalg import block_diag
from scipy.special import expit

import jaxglmm as jg
from tests.saved.league import league_model, league_tables

Z_95 = stats.norm.ppf(0.975)


def indicators(labels, levels):
    return (np.asarray(labels)[:, None] == np.asarray(levels)).astype(float)


def henderson_se(X, Z, precision, G, new_X, new_Z):
    whole, new = np.hstack([X, Z]), np.hstack([new_X, new_Z])
    equations = whole.T @ precision @ whole + block_diag(np.zeros((X.shape[1],) * 2), np.linalg.inv(G))
    return np.sqrt(np.diag(new @ np.linalg.solve(equations, new.T)))


@pytest.fixture(scope="module")
def herd():
    """A normal model with slopes, multiple membership, related levels and AR(1) errors, all at once."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"animal": np.repeat(np.arange(15), 8), "visit": np.tile(np.arange(8), 15)})
    table = table.assign(x=rng.normal(size=120), a=rng.integers(0, 6, 120), b=rng.integers(0, 6, 120))
    related = 2 * 0.5 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    own, sires = rng.normal(size=(15, 2)) * [2, 1], np.linalg.cholesky(related) @ rng.normal(size=6)
    noise = rng.multivariate_normal(np.zeros(8), 0.5 ** np.abs(np.subtract.outer(range(8), range(8))), 15)
    table["y"] = own[table.animal, 0] + (1 + own[table.animal, 1]) * table.x + noise.ravel()
    table["y"] += sires[table.a] + 0.5 * sires[table.b]
    table = table.sample(100, random_state=0)
    fit = jg.fit(
        "y ~ x + (1 + x | animal) + (1 |sire| mm(a, b, weights=[1, 0.5]))",
        table,
        errors=jg.Errors("ar1", subject="animal", visit="visit"),
        level_covariance={"sire": pd.DataFrame(related)},
    )

    def matrices(rows):
        X = np.column_stack([np.ones(len(rows)), rows.x])
        animal = (indicators(rows.animal, range(16))[:, :, None] * X[:, None]).reshape(len(rows), -1)
        return X, np.hstack([animal, indicators(rows.a, range(7)) + 0.5 * indicators(rows.b, range(7))])

    G = block_diag(  # with one more animal and one more sire than the data have
        np.kron(np.eye(16), fit.covariance["animal"]),
        block_diag(related, 2) * fit.covariance["sire"].iat[0, 0],
    )
    R = fit.error_covariance["y"].to_numpy()[np.ix_(table.visit, table.visit)]
    return fit, table, matrices, G, R * indicators(table.animal, table.animal)


@pytest.fixture(scope="module")
def league():
    return league_model().fit("laplace")


@pytest.fixture(scope="module")
def cbpp(r_data):
    table = r_data("lme4", "cbpp")
    formula = "incidence ~ C(period) + (1 | herd)"
    return jg.fit(formula, table, family="binomial", trials="size", method="laplace"), table


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"g": np.repeat(np.arange(25), 16), "x": rng.normal(size=400)})
    table["t"] = rng.uniform(1, 3, 400)
    table["y"] = rng.poisson(table.t * np.exp(0.7 + 0.3 * table.x + 0.5 * rng.normal(size=25)[table.g]))
    table["y"] *= rng.random(400) > expit(-1 + table.x)
    options = {"family": "zero_inflated_poisson", "params": {"zero": "~ x"}, "method": "laplace"}
    return jg.fit("y ~ scale(x) + offset(log(t)) + (1 | g)", table, **options), table


def test_normal_predictions_solve_hendersons_equations(herd):
    fit, table, matrices, G, R = herd
    new = pd.DataFrame({"animal": [3, 15, 0, 15], "x": [2.0, -1, 0, 1], "a": [1, 2, 6, 6], "b": [1, 5, 3, 6]})
    X, Z = matrices(table)
    effects = G @ Z.T @ np.linalg.solve(Z @ G @ Z.T + R, table.y - X @ fit.coef.to_numpy())
    for rows, found in [(new, fit.predict(new, interval=0.95)), (table, fit.predict(interval=0.95))]:
        new_X, new_Z = matrices(rows)
        assert_allclose(found.estimate, new_X @ fit.coef.to_numpy() + new_Z @ effects, atol=1e-7)
        assert_allclose(found.se, henderson_se(X, Z, np.linalg.inv(R), G, new_X, new_Z), rtol=1e-6)
        assert_allclose(found.upper, found.estimate + Z_95 * found.se)
        assert_allclose(found.lower, found.estimate - Z_95 * found.se)


def test_simulations_have_the_models_mean_and_covariance(herd):
    fit, table, matrices, G, R = herd
    X, Z = matrices(table)
    for effects, mean, covariance in [
        ("new", X @ fit.coef.to_numpy(), Z @ G @ Z.T + R),
        ("fitted", fit.fitted().to_numpy(), R),
    ]:
        draws = fit.simulate(4000, effects=effects, seed=0)
        assert draws.index.equals(table.index)
        white = np.linalg.solve(np.linalg.cholesky(covariance), draws.to_numpy() - mean[:, None])
        assert_allclose(white @ white.T / 4000, np.eye(100), atol=0.09)
        assert np.abs(white.mean(1)).max() < 0.07


def test_pearson_residuals_use_the_error_covariance(herd):
    fit, table, _, _, R = herd
    assert_allclose(fit.residuals(), (table.y - fit.fitted()) / np.sqrt(np.diag(R)))


def test_joint_errors_agree_with_dense_algebra(league):
    scores, games = league_tables()
    teams = league.effects["team"].index
    by_team = np.zeros((len(scores) + len(games), len(teams), 3))
    by_team[: len(scores), :, 0] = indicators(scores.offense, teams)
    by_team[: len(scores), :, 1] = -indicators(scores.defense, teams)
    by_team[len(scores) :, :, 2] = indicators(games.home, teams) - indicators(games.away, teams)
    Z = by_team.reshape(len(by_team), -1) @ np.kron(np.eye(len(teams)), root(league.covariance["team"]))
    X = block_diag(np.column_stack([np.ones(len(scores)), scores.at_home]), np.ones((len(games), 1)))
    y, is_score = np.concatenate([scores.points, games.result == "win"]), np.arange(len(X)) < len(scores)
    u = np.zeros(Z.shape[1])
    for _ in range(30):
        eta = X @ league.coef.to_numpy() + Z @ u
        mean = np.where(is_score, np.exp(eta), expit(eta))
        weights = np.where(is_score, mean, mean * (1 - mean))
        V = np.linalg.inv(Z.T * weights @ Z + np.eye(len(u)))
        u += V @ (Z.T @ (y - mean) - u)
    moved = X - Z @ V @ (Z.T * weights @ X)
    expected = np.sqrt(np.diag(Z @ V @ Z.T + moved @ league.vcov.to_numpy() @ moved.T))
    for data in (None, {"score": scores, "win": games}):
        found = league.predict(data, scale="link", interval=0.9)
        assert_allclose(np.concatenate([found["score"].se, found["win"].se]), expected, rtol=1e-5)


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def test_a_joint_model_takes_one_table_or_several(league):
    scores, games = league_tables()
    both = games.assign(offense=games.home, defense=games.away, at_home=1)
    assert list(league.predict(both)) == ["score", "win"]
    assert list(league.predict({"win": games})) == ["win"]
    assert_allclose(league.predict(games.to_dict("list"), response="win"), league.fitted(response="win"))
    assert_allclose(
        league.predict({"score": scores, "win": games}, response="score"), league.fitted(response="score")
    )
    with pytest.raises(jg.InputError, match="none for 'score'"):
        league.predict({"win": games}, response="score")


def test_new_teams_have_the_prior_variance(league):
    games = pd.DataFrame({"home": ["new", "new"], "away": ["other", "new"]})
    found = league.predict(games, response="win", scale="link", interval=0.95)
    assert_allclose(found.estimate, league.coef["win"].iloc[0])
    assert_allclose(
        found.se**2 - league.se["win"].iloc[0] ** 2, [2 * league.covariance["team"].iat[2, 2], 0], atol=1e-12
    )


def test_simulated_responses_share_their_effects_and_keep_their_labels(league):
    scores, games = league_tables()
    draws = league.simulate(1500, seed=3)
    assert set(draws["win"][0]) == {"loss", "win"}
    team = games.home.iloc[0]
    points = np.log(draws["score"][scores.offense == team].mean())
    wins = (draws["win"][games.home == team] == "win").mean()
    effects = np.random.default_rng(0).multivariate_normal(
        np.zeros(3), league.covariance["team"], (20000, 10)
    )
    own, rivals = effects[:, :1], effects[:, 1:]
    chances = expit(league.coef["win"].iloc[0] + own[..., 2] - rivals[..., 2]).mean(1)
    expected = np.cov(np.log(np.exp(own[..., 0] - rivals[..., 1]).mean(1)), chances)[0, 1]
    assert_allclose(np.cov(points, wins)[0, 1], expected, rtol=0.3)
    pd.testing.assert_frame_equal(league.simulate(2, seed=3)["score"], draws["score"][[0, 1]])


def test_binomial_predictions_are_lme4s_probabilities(cbpp):
    fit, table = cbpp
    new = table[["herd", "period"]].iloc[:4]
    assert_allclose(fit.predict(new, effects="none"), [0.198079, 0.083918, 0.074017, 0.048426], atol=2e-4)
    assert_allclose(
        fit.predict(new, scale="link"), [-0.8087, -1.8006, -1.9369, -2.3885], atol=0.08
    )  # lme4 has modes
    link, found = fit.predict(new, scale="link", interval=0.95), fit.predict(new, interval=0.95)
    assert_allclose(found[["estimate", "lower", "upper"]], expit(link[["estimate", "lower", "upper"]]))
    assert_allclose(found.se, link.se * found.estimate * (1 - found.estimate))
    share, p = table.incidence / table["size"], fit.fitted()
    assert_allclose(fit.residuals("response"), share - p)
    assert_allclose(fit.residuals(), (share - p) / np.sqrt(p * (1 - p) / table["size"]))
    assert (fit.simulate(20, seed=0).max(axis=1) <= table["size"]).all()


def test_the_average_integrates_over_the_effects_and_needs_no_group(cbpp):
    fit, _ = cbpp
    sd, eta = np.sqrt(fit.covariance["herd"].iat[0, 0]), fit.coef.iloc[0]
    expected = integrate.quad(lambda u: expit(eta + sd * u) * stats.norm.pdf(u), -12, 12)[0]
    for new in (pd.DataFrame({"period": [1]}), {"period": [1]}, {"period": [1], "herd": [99]}):
        assert_allclose(fit.predict(new, effects="average"), expected, rtol=1e-9)
    assert_allclose(fit.predict({"period": [1]}, effects="average", scale="link"), eta)


def test_the_averages_error_counts_the_familys_parameters_and_the_variance(counts):
    fit, table = counts
    new = pd.DataFrame({"x": [-1.0, 0.5], "t": [1.0, 2.0]})
    scaled = ((new.x - table.x.mean()) / table.x.std()).to_numpy()
    variance = next(own for own in fit._record.quantities if own.name == "var(Intercept)")
    zero = expit(fit.family_params.iloc[0] + fit.family_params.iloc[1] * new.x)
    mean = (1 - zero) * new.t * np.exp(fit.coef.iloc[0] + fit.coef.iloc[1] * scaled + variance.value / 2)
    of_log = np.column_stack([[1, 1], scaled, -zero, -zero * new.x, [variance.gradient[0] / 2] * 2])
    found = fit.predict(new, effects="average", interval=0.95)
    assert_allclose(found.estimate, mean)
    assert_allclose(found.se, mean * np.linalg.norm(of_log @ fit._record.solution.root, axis=1))
    narrow = fit.predict(new, effects="average", interval=1e-3)
    assert_allclose(narrow.upper - narrow.lower, 2 * stats.norm.ppf(0.5005) * found.se, rtol=1e-6)


def test_rows_keep_their_index_their_offset_and_their_transforms(counts):
    fit, table = counts
    new = table.iloc[[7, 300, 7, 20]].assign(x=lambda rows: rows.x.where([True, False, True, True]))
    found = fit.predict(new, interval=0.95)
    assert found.index.equals(new.index)
    assert found.iloc[1].isna().all()
    assert_allclose(found.dropna(), fit.predict(interval=0.95).loc[[7, 7, 20]], rtol=1e-7)
    assert_allclose(fit.predict(new.assign(t=2 * new.t)), 2 * found.estimate)
    assert fit.predict(new.iloc[[1]], interval=0.95).isna().all(axis=None)
    assert fit.predict(new.iloc[:0], effects="average").empty
    with pytest.raises(jg.InputError, match="offset"):
        fit.predict(new.drop(columns="t"))


def test_quantile_residuals_are_seeded_and_near_standard_normal(counts):
    fit, _ = counts
    residuals = fit.residuals("quantile")
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert residuals.equals(fit.residuals("quantile"))
    assert not residuals.equals(fit.residuals("quantile", seed=1))


@pytest.mark.slow
def test_ordinal_predictions_are_category_probabilities(r_data):
    wine = r_data("ordinal", "wine")
    names = ["none", "low", "some", "high", "most"]
    wine["bitter"] = pd.Categorical.from_codes(wine.rating - 1, names, ordered=True)
    fit = jg.fit("bitter ~ temp + contact + (1 | judge)", wine, family="ordinal", method="laplace")
    cumulative = expit(fit.family_params.to_numpy() - fit.predict(scale="link").to_numpy()[:, None])
    assert list(fit.predict().columns) == names
    assert_allclose(fit.predict(), np.diff(cumulative, prepend=0, append=1, axis=1))
    assert_allclose(fit.predict(wine, effects="average").sum(axis=1), 1)
    found = fit.predict(wine, interval=0.95)
    assert ((found["lower"] > 0) & (found["lower"] < found["estimate"]) & (found["upper"] < 1)).all(axis=None)
    baseline = fit.predict(wine.iloc[:1], effects="none", interval=0.95)
    p = expit(fit.family_params.iloc[0])
    assert_allclose(baseline["se", "none"], p * (1 - p) * fit.family_params_se.iloc[0])
    assert fit.simulate(seed=0)[0].dtype == wine.bitter.dtype

    # The first judge's effect moves with the thresholds, as it would with an intercept.
    own = wine[wine.judge == 1]
    X, y = np.column_stack([own.temp == "warm", own.contact == "yes"]), own.rating.to_numpy()

    def slope(b, theta):
        edges = np.r_[-np.inf, np.cumsum([theta[2], *np.exp(theta[3:6])]), np.inf]
        eta = X @ theta[:2] + b
        return (expit(edges[y] - eta) + expit(edges[y - 1] - eta) - 1).sum() - b / fit.covariance[
            "judge"
        ].iat[0, 0]

    def mode(theta):
        return optimize.brentq(slope, -9, 9, args=(theta,), xtol=1e-14)

    theta = fit._record.solution.estimates.theta
    gradient = optimize.approx_fprime(theta, mode, 1e-6)  # the first row's X is zero
    variance = 1e-6 / -slope(mode(theta) + 1e-6, theta) + np.sum((gradient @ fit._record.solution.root) ** 2)
    assert_allclose(fit.predict(scale="link", interval=0.95).se.iloc[0] ** 2, variance, rtol=1e-4)


def test_array_models_predict_from_arrays():
    rng = np.random.default_rng(4)
    X = np.column_stack([np.ones(90), rng.normal(size=90)])
    Z = indicators(rng.integers(0, 9, 90), range(9))
    y = X @ [1, 2] + Z @ rng.normal(size=9) + rng.normal(size=90)
    fit = jg.Model({"y": jg.Response.from_arrays(y, X, Z)}).fit()
    new_Z = rng.normal(size=(3, 9))
    G, precision = (
        np.eye(9) * fit.covariance["effects"].iat[0, 0],
        np.eye(90) / fit.family_params["sigma"] ** 2,
    )
    found = fit.predict({"X": X[:3], "Z": new_Z}, interval=0.95)
    assert_allclose(found.estimate, X[:3] @ fit.coef + new_Z @ fit.effects["effects"].iloc[:, 0])
    assert_allclose(found.se, henderson_se(X, Z, precision, G, X[:3], new_Z), rtol=1e-6)
    assert_allclose(fit.predict({"X": X[:3]}, effects="none"), X[:3] @ fit.coef)


@pytest.mark.slow
def test_a_users_family_is_told_what_to_add_and_gets_its_columns():
    def loglik(y, eta, area=1.0, unused=0.0):
        return -eta - jnp.log(area) - y * jnp.exp(-eta) / area + 0 * unused

    rng = np.random.default_rng(5)
    table = pd.DataFrame({"y": rng.exponential(size=50), "area": rng.uniform(1, 2, 50), "u": 1.0})
    columns = {"area": "area", "unused": "u"}
    bare = jg.fit("y ~ 1", table, family=jg.family(loglik), columns=columns, standard_errors=False)
    assert_allclose(bare.predict(scale="link"), np.log((table.y / table.area).mean()), atol=1e-5)
    for call, remedy in [(bare.predict, "mean="), (bare.residuals, "mean="), (bare.simulate, "sample=")]:
        with pytest.raises(jg.InputError, match=remedy):
            call()
    with pytest.raises(jg.InputError, match="standard_errors=True"):
        bare.predict(scale="link", interval=0.95)
    family = jg.family(loglik, mean=lambda eta, area=1.0: area * jnp.exp(eta))
    fit = jg.fit("y ~ 1", table, family=family, columns=columns)
    expected = np.exp(fit.coef.iloc[0]) * np.array([3, np.nan])
    assert_allclose(fit.predict({"area": [3, np.nan]}, interval=0.9).estimate, expected)
    with pytest.raises(jg.InputError, match="'area'"):
        fit.predict({"u": [1.0]})
    with pytest.raises(jg.InputError, match="variance="):
        fit.residuals()


def test_a_simulation_too_large_is_refused(league):
    with pytest.raises(jg.InputError, match="Simulate in parts"):
        league.simulate(10**9)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("predict", {"scale": "logit"}),
        ("predict", {"effects": None}),
        ("predict", {"interval": 95}),
        ("predict", {"interval": True}),
        ("predict", {"response": "goals"}),
        ("residuals", {"kind": "deviance"}),
        ("simulate", {"n": 0}),
        ("simulate", {"seed": -1}),
    ],
)
def test_bad_arguments_are_named(league, method, arguments):
    with pytest.raises(jg.InputError, match=next(iter(arguments))):
        getattr(league, method)(**arguments)
