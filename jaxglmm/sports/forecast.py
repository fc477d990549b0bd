"""Expected scores and the chances of each result, averaged over the uncertainty in the ratings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxglmm as jg
from jaxglmm.sports.draws import win_draw_loss
from jaxglmm.sports.games import by_side

_NODES = 9  # of Gauss-Hermite, in each of three dimensions


def forecast(fit: jg.Fit, families: Mapping[str, str], fixtures: pd.DataFrame) -> dict[str, np.ndarray]:
    """The chances come from the win response if there is one, and otherwise from the scores."""
    columns: dict[str, np.ndarray] = {}
    if "margin" in families:
        columns["margin"], variance = _predictor(fit, "margin", fixtures)
        chances = _normal_chances(columns["margin"], variance + _parameter(fit, "sigma") ** 2)
    if "score" in families:
        eta, variance, shared = _score_predictors(fit, fixtures)
        if families["score"] == "normal":
            expected = eta
            chances = _normal_chances(eta[0] - eta[1], variance.sum(0) + 2 * _parameter(fit, "sigma") ** 2)
        else:
            expected = np.exp(eta + (variance + shared) / 2)
            if "win" not in families:
                chances = _poisson_chances(eta, variance, shared)
        columns["home_score"], columns["away_score"] = expected
    if "win" in families:
        lead, variance = _predictor(fit, "win", fixtures)
        draw_margin = _parameter(fit, "draw_margin") if families["win"] == win_draw_loss.name else 0.0
        chances = _normal_chances(lead, 1 + variance, draw_margin)
    return columns | dict(zip(["home_win", "draw", "away_win"], chances, strict=True))


def _predictor(fit: jg.Fit, response: str, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The linear predictor's mean and variance."""
    predicted = fit.predict(rows, response=response, scale="link", interval=0.95)
    return predicted["estimate"].to_numpy(), predicted["se"].to_numpy() ** 2


def _score_predictors(fit: jg.Fit, fixtures: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, float]:
    """Means and variances, a row for each side, without the game effect; and that effect's variance."""
    eta, variance = _predictor(fit, "score", by_side(fixtures).assign(game=-1))  # a game not yet seen
    shared = float(fit.covariance["game"].iloc[0, 0]) if "game" in fit.covariance else 0.0
    return eta.reshape(2, -1), np.maximum(variance.reshape(2, -1) - shared, 0.0), shared


def _parameter(fit: jg.Fit, name: str) -> float:
    values = fit.family_params
    return float(values[values.index.get_level_values(-1) == name].item())


def _normal_chances(lead: np.ndarray, variance: np.ndarray, draw_margin: float = 0.0) -> np.ndarray:
    """The chances that a normal lead is above the margin, within it, and below it."""
    sd = np.sqrt(variance)
    draw = ndtr((draw_margin - lead) / sd) - ndtr((-draw_margin - lead) / sd)
    return np.array([ndtr((lead - draw_margin) / sd), draw, ndtr((-lead - draw_margin) / sd)])


def _poisson_chances(eta: np.ndarray, variance: np.ndarray, shared: float) -> np.ndarray:
    """Given the two rates, the margin is Skellam. The errors of the sides' ratings count as independent."""
    from scipy.stats import skellam

    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    grid = np.indices([_NODES] * 3).reshape(3, -1)
    noise, weight = nodes[grid], (weights / weights.sum())[grid].prod(0)
    rates = np.exp(eta[..., None] + np.sqrt(variance)[..., None] * noise[:2, None] + shared**0.5 * noise[2])
    return np.array([skellam.sf(0, *rates), skellam.pmf(0, *rates), skellam.cdf(-1, *rates)]) @ weight
