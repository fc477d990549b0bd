"""A small simulated league: the joint model behind format_1.jaxglmm, which must never be written again."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxglmm as jg

FORMAT_1 = Path(__file__).with_name("format_1.jaxglmm")


def league_tables():
    rng = np.random.default_rng(7)
    home, away = np.array(list(permutations(range(10), 2)) * 2).T
    covariance = [[0.16, 0.03, 0.25], [0.03, 0.09, 0.12], [0.25, 0.12, 1.0]]
    attack, defence, strength = (rng.standard_normal((10, 3)) @ np.linalg.cholesky(covariance).T).T
    names = np.array([f"Team {letter}" for letter in "ABCDEFGHIJ"])
    scorer, rival, at_home = np.r_[home, away], np.r_[away, home], np.repeat([1, 0], len(home))
    points = rng.poisson(np.exp(1 + 0.2 * at_home + attack[scorer] - defence[rival]))
    won = rng.random(len(home)) < expit(0.3 + strength[home] - strength[away])
    return (
        pd.DataFrame(
            {"offense": names[scorer], "defense": names[rival], "at_home": at_home, "points": points}
        ),
        pd.DataFrame({"home": names[home], "away": names[away], "result": np.where(won, "win", "loss")}),
    )


def league_model():
    scores, games = league_tables()
    score = "points ~ at_home + (1 |team| offense) + (1 |team| mm(defense, weights=[-1]))"
    win = "result ~ 1 + (1 |team| mm(home, away, weights=[1, -1]))"
    return jg.Model(
        {
            "score": jg.Response(score, scores, family="poisson"),
            "win": jg.Response(win, games, family="binomial"),
        }
    )
