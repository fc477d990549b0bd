"""Predictions, residuals and simulated outcomes of a fit."""

from jaxglmm.results.prediction.checks import check
from jaxglmm.results.prediction.forecast import fitted, predict
from jaxglmm.results.prediction.residual import residuals
from jaxglmm.results.prediction.simulation import simulate

__all__ = ["check", "fitted", "predict", "residuals", "simulate"]
