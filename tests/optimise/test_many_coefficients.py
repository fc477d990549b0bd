"""Standard errors of many coefficients, against an E step for each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from jaxglmm.optimise.equations import Equations

COUNT = 60


def model(sd=0.7, rows_a_level=10):
    rng, levels = np.random.default_rng(0), 6000 // rows_a_level
    g = np.arange(6000) % levels
    X = np.hstack([rng.normal(size=(6000, COUNT // 2)), rng.normal(size=(levels, COUNT // 2))[g]])
    data = pd.DataFrame(X).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} + (1 | g)"
    data["g"], data["y"] = g, X[:, 0] - 1 + sd * rng.normal(size=levels)[g] + rng.logistic(size=6000) > 0
    return jg.Model({"y": jg.Response(formula, data, family="binomial")})


def fit_both_ways(model, method, monkeypatch):
    """And how many E steps the first way saves."""
    calls, evaluate = [], Equations.evaluate
    monkeypatch.setattr(Equations, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    quick, count = model.fit(method), len(calls)
    monkeypatch.setattr("jaxglmm.optimise.equations._MANY_COEFFICIENTS", np.inf)
    return quick, model.fit(method), len(calls) - 2 * count


@pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
@pytest.mark.parametrize("method", ["first_order", "laplace", "fully_exponential", "ep", "quadrature"])
def test_a_closed_form_saves_most_e_steps(method, monkeypatch):
    quick, slow, saved = fit_both_ways(model(), method, monkeypatch)
    assert saved > COUNT - 15
    assert_allclose(quick.se, slow.se, rtol=0.005)
    assert_allclose(quick.variance_components, slow.variance_components, rtol=0.005)


def test_every_column_is_measured_where_the_closed_form_is_off(monkeypatch):
    quick, slow, saved = fit_both_ways(model(sd=3, rows_a_level=3), "quadrature", monkeypatch)
    assert saved < 0
    assert_allclose(quick.se, slow.se, rtol=1e-3)
