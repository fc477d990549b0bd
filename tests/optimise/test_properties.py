"""For every built-in family: a warm start ends as a cold one, and an origin changes no diagnosis."""

import os
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from tests.families_data import SERIES, each_family, simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxglmm.ApproximationWarning", "ignore::jaxglmm.ConvergenceWarning"
)
FORMULA = "y ~ x + (1 | g)"
SEEDS = range(int(os.environ.get("JAXGLMM_SEEDS", 2)))


def diagnosis(fit):
    lacks_error = fit.family_params_se.isna().tolist(), fit.variance_components.se.isna().tolist()
    return fit.converged, fit.at_boundary, [note.split(":")[0] for note in fit.notes], lacks_error


def assert_same_answer(fit, expected):
    assert diagnosis(fit) == diagnosis(expected)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-3)
    slopes = expected.coef.index[expected.coef.index.str.endswith("x")]  # a multinomial has several
    assert len(slopes) and (abs(fit.coef - expected.coef) < 0.01 * expected.se)[slopes].all()
    assert_allclose(fit.se[slopes], expected.se[slopes], rtol=0.01)
    assert_allclose(fit.covariance["g"], expected.covariance["g"], rtol=0.01, atol=1e-4)


@cache
def cold_fit(name, link, method, seed, at_the_end, sd):
    data, options = simulate(name, link, seed, at_the_end, sd)
    return data, options, jg.fit(FORMULA, data, method=method, **options)


def a_warm_start_ends_as_a_cold_one(name, link, method, seed):
    cases = [cold_fit(name, link, method, seed, False, 0.6), cold_fit(name, link, method, seed, True, 0.0)]
    for (data, options, expected), (*_, other) in zip(cases, cases[::-1], strict=True):
        assert expected.converged, expected.notes
        assert_same_answer(jg.fit(FORMULA, data, method=method, start=other, **options), expected)


def an_origin_changes_no_diagnosis(name, link, method, seed):
    data, options, expected = cold_fit(name, link, method, seed, bool(seed % 2), 0.6)
    for shift, offset in [(2012.0, 0.0), (-1e6, 0.0), (0.0, 250.0)]:
        moved = data.assign(x=data.x + shift, o=offset)
        assert_same_answer(jg.fit(FORMULA, moved, method=method, offset="o", **options), expected)


# One test, so that a family's cases run in a row and share its kernels.
@pytest.mark.parametrize("check", [a_warm_start_ends_as_a_cold_one, an_origin_changes_no_diagnosis])
@pytest.mark.parametrize("method", ["laplace", "fully_exponential"])
@each_family("negative_binomial", "ordinal")
def test_every_family(name, link, method, check):
    for seed in SEEDS[:1] if name in SERIES else SEEDS:
        check(name, link, method, seed)


@pytest.mark.parametrize("name", ["normal", "poisson"])
@pytest.mark.parametrize("shift", [2012.0, 1e6])
def test_the_origin_of_a_random_slope_changes_no_diagnosis(name, shift):
    for seed in SEEDS:
        data, options = simulate(name, None, seed)
        expected, fit = (
            jg.fit("y ~ x + (x | g)", data.assign(x=data.x + by), **options) for by in (0, shift)
        )
        assert fit.converged and fit.notes == expected.notes
        assert fit.loglik == pytest.approx(expected.loglik, abs=1e-3)
        assert fit.covariance["g"].loc["x", "x"] == pytest.approx(
            expected.covariance["g"].loc["x", "x"], abs=1e-4
        )
        assert np.isclose(fit.se["x"], expected.se["x"], rtol=1e-3)
