"""A user's table of games, checked, and laid out as each response needs it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglmm import InputError
from jaxglmm.tables.headers import misreading


class Columns(NamedTuple):
    """The user's names for the columns."""

    home: str
    away: str
    home_score: str
    away_score: str
    neutral: str | None


def read_fixtures(table: Any, columns: Columns) -> pd.DataFrame:
    """`home`, `away`, and `home_advantage`, which is 1, or 0 at a neutral site."""
    frame = _select(table, home=columns.home, away=columns.away, neutral=columns.neutral)
    home, away = frame[columns.home], frame[columns.away]
    for teams in (home, away):
        _refuse(teams.isna() | (teams == ""), teams, "must name a team")
    _refuse(home == away, away, f"must differ from {home.name!r}")
    fixtures = pd.DataFrame({"home": home, "away": away, "home_advantage": 1.0})
    if columns.neutral is not None:
        neutral = frame[columns.neutral]
        _refuse(~neutral.isin([0, 1]), neutral, "must be True or False, or 1 or 0")
        fixtures["home_advantage"] = 1.0 - neutral.astype(float)
    return fixtures


def read_games(table: Any, columns: Columns, counts: bool) -> pd.DataFrame:
    """The games that have been played, with `margin` and `result` (1, 0 or -1) for the home team."""
    frame = _select(table, **columns._asdict())
    home_score = _scores(frame[columns.home_score], counts)
    away_score = _scores(frame[columns.away_score], counts)
    for score, other in [(home_score, away_score), (away_score, home_score)]:
        _refuse(score.isna() & other.notna(), score, f"must hold a score wherever {other.name!r} does")
    played = home_score.notna().to_numpy()
    if not played.any():
        raise InputError(f"No game has been played: {columns.home_score!r} holds no score.")
    games = read_fixtures(frame[played], columns)  # a game to come may not know its teams or its site yet
    games["home_score"], games["away_score"] = home_score[played], away_score[played]
    games["margin"] = games.home_score - games.away_score
    games["result"] = np.sign(games.margin)
    games["home_win"] = games.margin > 0
    return games


def by_side(games: pd.DataFrame) -> pd.DataFrame:
    """A row for each home team's attack, then one for each away team's."""
    sides = []
    # Half the advantage goes to each side, so that the intercept is the mean at a neutral site.
    for team, other, share in [("home", "away", 0.5), ("away", "home", -0.5)]:
        side = {
            "offense": games[team],
            "defense": games[other],
            "home_advantage": share * games.home_advantage,
            "game": np.arange(len(games)),
            "points": games.get(f"{team}_score", np.nan),
        }
        sides.append(pd.DataFrame(side))
    return pd.concat(sides, ignore_index=True)


def _select(table: Any, **roles: str | None) -> pd.DataFrame:
    """As Python objects, since the two teams' columns may be Categoricals with different categories."""
    names = table if isinstance(table, Mapping) else getattr(table, "column_names", None)
    names = getattr(table, "columns", None) if names is None else names
    if names is None:
        raise InputError(f"The games must be a DataFrame or a dict of columns, not {type(table).__name__}.")
    cells = {}
    for role, name in roles.items():
        if name is None:
            continue
        if name not in names:
            absence = f"The games have no column {name!r} for {role}=, only {list(names)}."
            raise InputError(f"{absence} {misreading(names)}".rstrip())
        values = table[name]
        if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
            raise InputError(f"{name!r} must be one column, with a value for each game.")
        values = values.to_pylist() if hasattr(values, "to_pylist") else values
        cells[name] = [None if pd.isna(value) else value for value in values]
    if len(set(map(len, cells.values()))) > 1:
        raise InputError(f"The columns {list(cells)} differ in length.")
    return pd.DataFrame(cells, table.index if isinstance(table, pd.DataFrame) else None, dtype=object)


def _scores(given: pd.Series, counts: bool) -> pd.Series:
    scores = pd.to_numeric(given, errors="coerce").astype(float)
    _refuse(given.notna() & ~np.isfinite(scores), given, "must hold numbers, or nothing for a game to come")
    if counts:
        rule = "must hold counts for Poisson scores (scores='normal' takes any number)"
        _refuse((scores < 0) | (scores % 1 > 0), given, rule)
    return scores


def _refuse(bad: pd.Series, column: pd.Series, rule: str) -> None:
    if bad.any():
        row, value = next(iter(column[bad.to_numpy()].items()))
        found = "nothing" if pd.isna(value) else repr(value)
        raise InputError(f"The column {column.name!r} {rule}, but row {row!r} has {found}.")
