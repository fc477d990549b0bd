import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxglmm as jg

NAMES = {"HomeTeam": "home", "AwayTeam": "away", "HomeGoals": "home_score", "AwayGoals": "away_score"}
CHANCES = ["home_win", "draw", "away_win"]


@pytest.fixture(scope="module")
def bundesliga(r_data):
    games = r_data("vcd", "Bundesliga").query("Year >= 2006").rename(columns=NAMES)
    return games[list(NAMES.values())]


@pytest.fixture(scope="module")
def joint(bundesliga):
    return jg.sports.rank(bundesliga)


@pytest.fixture(scope="module")
def season(bundesliga):
    """One season, as if every fifth game were at a neutral site."""
    return bundesliga.tail(306).assign(neutral=np.arange(306) % 5 == 0)


@pytest.fixture(scope="module")
def margins(season):
    return jg.sports.rank(season, neutral="neutral", scores="margin", wins=False)


def signs(games, teams):
    """Indicators of the home and of the away team."""
    return [(games[side].to_numpy()[:, None] == np.array(teams)).astype(float) for side in ("home", "away")]


@pytest.mark.parametrize(
    ("method", "variance"),
    [("first_order", 0.7614), ("corrected_mean", 1.1105), ("fully_exponential", 1.1407)],
)
def test_football_wins_match_the_paper(external_data, method, variance):
    ranking = jg.sports.rank(external_data("football2012"), scores=None, home_advantage=False, method=method)
    assert ranking.fit.covariance["team"].iloc[0, 0] == pytest.approx(variance, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wins", "method", "mean", "triangle"),
    [
        (False, "first_order", 3.27711, [0.09062, 0.04593, 0.10118]),
        (False, "fully_exponential", 3.27415, [0.09085, 0.04603, 0.10146]),
        (True, "first_order", 3.27624, [0.09179, 0.04720, 0.31404, 0.10222, 0.33465, 1.45910]),
        (True, "corrected_mean", 3.27344, [0.09202, 0.04733, 0.31988, 0.10250, 0.34100, 1.51042]),
        (True, "fully_exponential", 3.27344, [0.09203, 0.04733, 0.31987, 0.10250, 0.34098, 1.51027]),
    ],
)
def test_football_scores_match_a_dense_implementation(external_data, wins, method, mean, triangle):
    fit = jg.sports.rank(external_data("football2012"), wins=wins, home_advantage=False, method=method).fit
    G = fit.covariance["team"].to_numpy()
    assert (fit.converged, fit.at_boundary) == (True, wins)
    assert fit.coef.item() == pytest.approx(mean, rel=1e-4)
    np.testing.assert_allclose(G[np.triu_indices(len(G))], triangle, rtol=1e-3)


def test_the_example_runs_without_a_warning(joint, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / "bundesliga.py"), run_name="__main__")
    assert "Bayern Muenchen" in capsys.readouterr().out


def test_teams_are_ranked_by_their_win_rating(joint, bundesliga):
    teams = joint.teams
    assert list(teams) == ["rank", "offense", "offense_se", "defense", "defense_se", "win", "win_se"]
    assert teams["rank"].tolist() == list(range(1, 24))
    assert teams.win.is_monotonic_decreasing
    at_home = bundesliga.groupby("home")[["home_score", "away_score"]].mean()
    assert teams.offense.corr(at_home.home_score) > 0.8
    assert teams.defense.corr(at_home.away_score) < -0.6


def test_predictions_of_the_fitted_games_have_the_observed_rates(joint, bundesliga):
    predicted, margin = joint.predict(bundesliga), bundesliga.home_score - bundesliga.away_score
    assert predicted.index.equals(bundesliga.index)
    np.testing.assert_allclose(predicted[CHANCES].sum(axis=1), 1)
    observed = [(margin > 0).mean(), (margin == 0).mean(), (margin < 0).mean()]
    np.testing.assert_allclose(predicted[CHANCES].mean(), observed, atol=0.01)
    scores = ["home_score", "away_score"]
    np.testing.assert_allclose(predicted[scores].mean(), bundesliga[scores].mean(), rtol=0.01)


def test_a_ranking_pickles_and_its_fit_loads(joint, bundesliga, tmp_path):
    copy = pickle.loads(pickle.dumps(joint))
    pd.testing.assert_frame_equal(copy.predict(bundesliga.head()), joint.predict(bundesliga.head()))
    joint.fit.save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit", families={"win": jg.sports.win_draw_loss}).loglik == joint.fit.loglik


def test_an_unknown_team_is_named(joint):
    with pytest.raises(jg.InputError, match=r"'Bayern Munchen' played none.*Did you mean 'Bayern Muenchen'"):
        joint.predict({"home": ["Werder Bremen"], "away": ["Bayern Munchen"]})


@pytest.mark.slow
def test_draws_have_the_laplace_likelihood_of_a_symmetric_ordered_probit(season):
    ranking = jg.sports.rank(season, neutral="neutral", scores=None, method="laplace")
    fit, result = ranking.fit, np.sign(season.home_score - season.away_score).to_numpy()
    Z = np.subtract(*signs(season, ranking.teams.index)) * np.sqrt(fit.covariance["team"].iloc[0, 0])
    advantage, margin = fit.coef.item() * ~season.neutral.to_numpy(), fit.family_params.item()

    def rows(eta):
        win, loss = stats.norm.cdf(eta - margin), stats.norm.cdf(-eta - margin)
        return np.log(np.select([result > 0, result < 0], [win, loss], 1 - win - loss))

    mode = optimize.minimize(lambda u: u @ u / 2 - rows(advantage + Z @ u).sum(), np.zeros(18))
    eta, step = advantage + Z @ mode.x, 1e-3
    weights = (2 * rows(eta) - rows(eta + step) - rows(eta - step)) / step**2
    expected = -mode.fun - np.linalg.slogdet(np.eye(18) + Z.T * weights @ Z)[1] / 2
    assert fit.loglik == pytest.approx(expected, abs=1e-4)

    first, last = ranking.teams.index[[0, -1]]
    both_ways = ranking.predict({"home": [first, last], "away": [last, first], "neutral": [True, True]})
    np.testing.assert_allclose(both_ways[CHANCES].iloc[0], both_ways[CHANCES].iloc[1, ::-1])


def test_margins_match_dense_algebra(margins, season):
    fit, teams = margins.fit, margins.teams
    Z, x = np.subtract(*signs(season, teams.index)), (~season.neutral).to_numpy(float)
    y, noise = (season.home_score - season.away_score).to_numpy(), fit.family_params.item() ** 2
    prior = fit.covariance["team"].iloc[0, 0]
    marginal = stats.multivariate_normal(x * fit.coef.item(), prior * Z @ Z.T + noise * np.eye(len(y)))
    assert fit.loglik == pytest.approx(marginal.logpdf(y), abs=1e-6)

    posterior = np.linalg.inv(Z.T @ Z / noise + np.eye(18) / prior)
    ratings = posterior @ Z.T @ (y - marginal.mean) / noise
    np.testing.assert_allclose(teams.margin, ratings, atol=1e-6)
    np.testing.assert_allclose(teams.margin_se, np.sqrt(np.diag(posterior)), rtol=1e-6)

    predicted, lead = margins.predict(season), marginal.mean + Z @ ratings
    np.testing.assert_allclose(predicted.margin, lead, atol=1e-6)
    chance = stats.norm.cdf(lead / np.sqrt(noise + np.diag(Z @ posterior @ Z.T)))
    np.testing.assert_allclose(predicted.home_win, chance, atol=1e-3)  # the advantage is uncertain too


@pytest.mark.slow
def test_normal_scores_with_a_game_effect_match_dense_algebra(external_data):
    games = external_data("football2012")
    ranking = jg.sports.rank(games, neutral="neutral", scores="normal", wins=False, game_effect=True)
    fit, (home, away) = ranking.fit, signs(games, ranking.teams.index)
    Z, site = np.block([[home, -away], [away, -home]]), 1 - games.neutral.to_numpy()
    game, noise = fit.covariance["game"].iloc[0, 0], fit.family_params.item() ** 2
    V = Z @ np.kron(fit.covariance["team"], np.eye(home.shape[1])) @ Z.T
    V += np.kron(game + noise * np.eye(2), np.eye(len(games)))
    mean = fit.coef["Intercept"] + fit.coef["home_advantage"] * np.r_[site, -site] / 2
    expected = stats.multivariate_normal(mean, V).logpdf(np.r_[games.home_score, games.away_score])
    assert fit.loglik == pytest.approx(expected, abs=1e-5)
    predicted = ranking.predict(games)
    ratings = np.r_[ranking.teams.offense, ranking.teams.defense]
    np.testing.assert_allclose(
        np.r_[predicted.home_score, predicted.away_score], mean + Z @ ratings, atol=1e-6
    )


@pytest.mark.slow
def test_poisson_chances_with_a_game_effect_match_simulation(external_data):
    games = external_data("football2012")
    ranking = jg.sports.rank(games, wins=False, home_advantage=False, game_effect=True, method="laplace")
    fit, rng, size = ranking.fit, np.random.default_rng(0), 400_000
    sides = pd.DataFrame({"offense": ["Akron", "UCF"], "defense": ["UCF", "Akron"], "game": -1})
    link = fit.predict(sides, scale="link", interval=0.95)
    game = fit.covariance["game"].iloc[0, 0]
    assert game > 0.01
    eta = rng.normal(link.estimate, np.sqrt(link.se**2 - game), (size, 2))
    points = rng.poisson(np.exp(eta + rng.normal(0, np.sqrt(game), (size, 1))))
    predicted = ranking.predict({"home": ["Akron"], "away": ["UCF"]}).iloc[0]
    margin = points[:, 0] - points[:, 1]
    assert predicted[CHANCES].tolist() == pytest.approx(
        [np.mean(np.sign(margin) == k) for k in (1, 0, -1)], abs=2e-3
    )
    assert predicted[["home_score", "away_score"]].tolist() == pytest.approx(points.mean(0), rel=3e-3)


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "nullable"])
def test_games_to_come_are_left_out_of_any_table(margins, season, kind):
    to_come = pd.DataFrame({"home": ["Newcomers", None], "away": ["Werder Bremen", None]})
    table = pd.concat([to_come, season.reset_index(drop=True)]).convert_dtypes()  # repeats index labels
    columns = {name: table[name].to_numpy(object, na_value=None).tolist() for name in table}
    if kind == "polars":
        table = pytest.importorskip("polars").DataFrame(columns)
    elif kind == "pyarrow":
        table = pytest.importorskip("pyarrow").table(columns)
    else:
        table = table.astype({"home": "category", "away": "category"})
    ranking = jg.sports.rank(table, neutral="neutral", scores="margin", wins=False)
    pd.testing.assert_frame_equal(ranking.teams, margins.teams)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"home": ["a", None]}, {}, "'home' must name a team, but row 1 has nothing"),
        ({"away": ["b", "b"]}, {}, "'away' must differ from 'home', but row 1"),
        ({"away": ["b"]}, {}, "differ in length"),
        ({"home_score": [1, None]}, {}, "'home_score' must hold a score wherever 'away_score' does"),
        ({"home_score": [1, "n/a"]}, {}, "'home_score' must hold numbers.*'n/a'"),
        ({"home_score": [1, 2.5]}, {}, "'home_score' must hold counts.*2.5"),
        ({"home_score": [None] * 2, "away_score": [None] * 2}, {}, "No game has been played"),
        ({"site": ["no", "yes"]}, {"neutral": "site"}, "'site' must be True or False"),
        ({}, {"home": "host"}, "no column 'host' for home="),
        ({}, {"scores": "gamma"}, "scores must be"),
        ({}, {"scores": None, "wins": False}, "nothing to fit"),
        ({}, {"scores": "margin", "game_effect": True}, "shared by two scores"),
    ],
)
def test_bad_games_are_refused(changes, options, message):
    games = {"home": ["a", "b"], "away": ["b", "a"], "home_score": [1, 2], "away_score": [0, 2]}
    with pytest.raises(jg.InputError, match=message):
        jg.sports.rank(games | changes, **options)
