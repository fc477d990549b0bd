"""Slopes of marginal means, against algebra, emtrends, and differences of the means themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from tests.results.factorial import factorial_table

TABLE = factorial_table()


def assert_as_difference(fit, x, h=1e-4, **options):
    """A comparison of two nearby means has the slope's standard error too."""
    slope = fit.marginal_means(slope="x", at={"x": x}, **options)
    pair = fit.pairwise("x", at={"x": [x + h, x - h]}, measure="difference", **options)
    assert_allclose(slope[["estimate", "se"]], pair[["estimate", "se"]] / (2 * h), rtol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "a * poly(x, 3) + offset(x**2)",
        "bs(x, df=5):b",
        "ns(scale(x), df=3)",
        "cr(x, df=4) + x:center(x):x",
        "cc(x, df=4)",
        "sin(x):exp(-x / 2) + I(abs(x - 1) ** 1.5 / (x + 5)) + maximum(x, 2) + I(x % 3)",
        "where(x > 1, sqrt(x + 3), tanh(x)) + I(x * (a == 'p'))",
    ],
)
def test_each_kind_of_term(terms):
    fit = jg.fit(f"score ~ {terms}", TABLE)
    for x in (-0.7, 2.4):
        assert_as_difference(fit, x)


def test_close_to_the_edge_of_a_functions_domain():
    fit = jg.fit("count ~ a * log(x + 3) + (1 | g)", TABLE, family="poisson", method="laplace")
    expected = [[9.780818, 2.781341], [-4.339604, 2.470504], [-0.928171, 2.935651]]  # with delta.var = 1e-8
    assert_allclose(
        fit.marginal_means("a", slope="x", at={"x": -2.9})[["estimate", "se"]], expected, rtol=1e-4
    )
    assert_as_difference(fit, 1.0, scale="response")


def test_at_the_ends_of_a_spline():
    fit, ends = jg.fit("score ~ bs(x, df=5)", TABLE), np.array([TABLE.x.min(), TABLE.x.max()])
    inward = np.array([1e-7, -1e-7])
    expected = (fit.predict({"x": ends + inward}) - fit.predict({"x": ends})) / inward
    assert_allclose(fit.marginal_means("x", slope="x", at={"x": ends}).estimate, expected, rtol=1e-4)


def test_a_corner_and_a_jump():
    fit = jg.fit("score ~ maximum(x, 1) + I(x > 2)", TABLE)
    with pytest.warns(jg.DataWarning, match="jumps"):
        slopes = fit.marginal_means("x", slope="x", at={"x": [0, 1, 2, 3]}).estimate
    assert_allclose(slopes, fit.coef.iloc[1] * np.array([0, 0.5, np.nan, 1]))


def test_the_populations_mean_with_a_random_slope_and_a_formula_for_sigma():
    rows = TABLE.assign(y=np.exp(TABLE.score + np.sin(TABLE.g) * TABLE.x / 4))
    fit = jg.fit("y ~ a + x + (x | g)", rows, family="lognormal", params={"sigma": "~ x"})
    assert_as_difference(fit, 2.0, scale="response", effects="average")
    assert_as_difference(fit, 2.0, scale="response", parameter="sigma")


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_each_categorys_probability(family):
    fit = jg.fit("grade ~ x + b", TABLE, family=family)
    assert_as_difference(fit, 0.5, scale="response")
    assert_as_difference(fit, 0.5)
