"""Ranks teams from a table of games, and predicts games to come."""

from jaxglmm.sports.draws import win_draw_loss
from jaxglmm.sports.ranking import Ranking, rank

__all__ = ["Ranking", "rank", "win_draw_loss"]
