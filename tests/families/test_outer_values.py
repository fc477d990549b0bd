"""A value that a family reads from outside itself is used by each new fit, and reported by an old one."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import t

import jaxglmm as jg

RNG, FORMULA = np.random.default_rng(0), "y ~ 1 + (1 | g)"
DATA = {"y": RNG.normal(size=12).repeat(8) + RNG.standard_t(3, 96), "g": np.arange(12).repeat(8)}
SETTINGS = {"df": 3.0, "table": np.zeros(2)}


@jg.family(params={"sigma": "positive"}, mean=lambda eta: eta + jnp.sum(SETTINGS["table"]))
def robust(y, eta, sigma):
    return t.logpdf(y, SETTINGS["df"], eta, sigma)


def test_each_fit_of_one_model_uses_the_value_of_its_time(monkeypatch):
    model = jg.Model({"y": jg.Response(FORMULA, DATA, family=robust)})
    for df in (3.0, 30.0, 3.0):
        monkeypatch.setitem(SETTINGS, "df", df)
        built_in = jg.fit(FORMULA, DATA, family="student_t", params={"df": df}, method="laplace")
        assert model.fit("laplace").loglik == pytest.approx(built_in.loglik, abs=1e-6)


@pytest.mark.parametrize(("name", "value"), [("df", 4.0), ("table", np.ones(2))])
def test_an_earlier_fit_reports_the_change(monkeypatch, name, value):
    fit = pickle.loads(pickle.dumps(jg.fit(FORMULA, DATA, family=robust, method="laplace")))
    with warnings.catch_warnings(action="error"):
        fit.predict()
    monkeypatch.setitem(SETTINGS, name, value)
    with pytest.warns(
        jg.ConvergenceWarning, match="'robust' reads a value from outside itself that has changed"
    ):
        fit.predict()
