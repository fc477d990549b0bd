"""The paper's model of games (its section 2.2), and the fit as ranked teams."""

import difflib
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

import jaxglmm as jg
from jaxglmm.sports.draws import win_draw_loss
from jaxglmm.sports.forecast import forecast
from jaxglmm.sports.games import Columns, by_side, read_fixtures, read_games

Scores = Literal["poisson", "normal", "margin"]
_RATINGS = {"score": ["offense", "defense"], "margin": ["margin"], "win": ["win"]}  # by response


@dataclass(frozen=True, eq=False)
class Ranking:
    """What `rank` returns. `fit` is an ordinary fit, whose group of teams is named `team`."""

    fit: jg.Fit
    _columns: Columns = field(repr=False)
    _families: dict[str, str] = field(repr=False)  # names, by response

    @property
    def teams(self) -> pd.DataFrame:
        """Each team's rank, ratings and their standard errors, best first. Higher ratings are better.

        The rank follows `win` if the model has it, or else `margin`, or `offense` plus `defense`.
        """
        names = [name for response in self._families for name in _RATINGS[response]]
        ratings = self.fit.effects["team"].set_axis(names, axis=1)
        errors = self.fit.effect_se["team"].set_axis(names, axis=1)
        strength = ratings["win"] if "win" in names else ratings.sum(axis=1)
        table = pd.DataFrame({"rank": strength.rank(ascending=False, method="min").astype(int)})
        for name in names:
            table[name], table[f"{name}_se"] = ratings[name], errors[name]
        return table.sort_values("rank", kind="stable").rename_axis("team")

    def predict(self, games: Any) -> pd.DataFrame:
        """Each game's expected scores or margin, and the chances of a home win, a draw and an away win.

        `games` has the columns of teams that were fitted, and that of neutral sites if there was one.
        All figures are averaged over the uncertainty in the ratings.
        """
        fixtures = read_fixtures(games, self._columns)
        if fixtures.empty:
            raise jg.InputError("There are no games to predict: the table has no rows.")
        known = self.fit.effects["team"].index
        teams = pd.Index(np.ravel(fixtures[["home", "away"]]))
        for team in teams[~teams.isin(known)]:
            nearest = difflib.get_close_matches(str(team), known.astype(str), n=1)
            hint = f"Did you mean {known[known.astype(str) == nearest[0]].tolist()[0]!r}?" if nearest else ""
            raise jg.InputError(
                f"The team {team!r} played none of the fitted games, so it has no rating. "
                + (hint or "The ranking's `teams` lists those that have.")
            )
        return fixtures[["home", "away"]].assign(**forecast(self.fit, self._families, fixtures))


def rank(
    games: Any,
    *,
    home: str = "home",
    away: str = "away",
    home_score: str = "home_score",
    away_score: str = "away_score",
    neutral: str | None = None,
    scores: Scores | None = "poisson",
    wins: bool = True,
    home_advantage: bool = True,
    game_effect: bool = False,
    **options: Any,
) -> Ranking:
    """Rate teams from a table with a row for each game. Games that have no scores yet are left out.

    home, away, home_score, away_score: the names of those columns.
    neutral: a column that is true for the games at neutral sites, where nobody has the advantage.
    scores: "poisson" or "normal" models both teams' scores, "margin" their difference, and None neither.
    wins: whether to model who won, by a probit. If any game was drawn, a draw is a third outcome.
    home_advantage: false treats every site as neutral.
    game_effect: a random effect that the two scores of a game share.
    options: those of `Model.fit`, such as `method`, which here defaults to the paper's "fully_exponential".
    """
    if scores is not None and scores not in get_args(Scores):
        raise jg.InputError(f"scores must be None or one of {get_args(Scores)}, not {scores!r}.")
    if scores is None and not wins:
        raise jg.InputError("With scores=None and wins=False there is nothing to fit. Keep one of them.")
    if game_effect and scores in (None, "margin"):
        raise jg.InputError("A game effect is shared by two scores. It needs scores='poisson' or 'normal'.")
    columns = Columns(home, away, home_score, away_score, neutral if home_advantage else None)
    played = read_games(games, columns, counts=scores == "poisson")

    advantage = " + home_advantage" if home_advantage and played.home_advantage.any() else ""
    contest = f"0{advantage} + (1 |team| mm(home, away, weights=[1, -1]))"
    attack = f"1{advantage} + (1 |team| offense) + (1 |team| mm(defense, weights=[-1]))"
    responses: dict[str, jg.Response] = {}
    families: dict[str, str] = {}

    def add(name: str, formula: str, table: pd.DataFrame, family: Any, link: str | None = None) -> None:
        responses[name] = jg.Response(formula, table, family=family, link=link)
        families[name] = getattr(family, "name", family)

    if scores == "margin":
        add("margin", f"margin ~ {contest}", played, "normal")
    elif scores is not None:
        add("score", f"points ~ {attack}" + (" + (1 | game)" if game_effect else ""), by_side(played), scores)
    if wins and (played.result == 0).any():
        add("win", f"result ~ {contest}", played, win_draw_loss)
    elif wins:
        add("win", f"home_win ~ {contest}", played, "binomial", link="probit")
    options.setdefault("method", "fully_exponential")
    return Ranking(jg.Model(responses).fit(**options), columns, families)
