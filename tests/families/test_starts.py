"""The start of a user's family: the best peak, valid in every row, and the user's own if there is one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from examples.gallery import GALLERY
from jaxglmm.marginal.start import search

ANGLES, MAXIMA = GALLERY["von_mises"], GALLERY["extreme_value"]


def fitted(case, table=None, **options):
    table = case.table() if table is None else table
    return jg.fit(case.formula, table, **{"family": case.family, "method": "laplace"} | options)


def assert_near_the_truth(case, fit, period=np.inf):
    misses = (fit.coef - np.array(case.coef)).to_numpy(copy=True)
    misses[0] = misses[0] if np.isinf(period) else (misses[0] + period / 2) % period - period / 2
    assert fit.converged and (np.abs(misses) < 4 * fit.se).all()
    assert (np.abs(fit.family_params - [*case.params.values()]) < 4 * fit.family_params_se).all()


@pytest.mark.parametrize("coef", [(3.1, 0.3), (-3.0, 0.0), (1.0, 3.5), (-2.0, -7.0)])
def test_angles_find_their_mean_and_a_slope_that_wraps_round(coef):
    case = ANGLES._replace(coef=coef)
    fit = fitted(case)
    assert_near_the_truth(case, fit, 2 * np.pi)
    assert abs(fit.coef["Intercept"]) < np.pi + 0.2


@pytest.mark.parametrize(
    ("xi", "shape"), [(-0.3, (40, 10)), (0.02, (40, 10)), (0.3, (40, 10)), (-0.3, (100, 50))]
)
def test_a_start_is_inside_the_support_of_every_row(xi, shape):
    case = MAXIMA._replace(params={"sigma": 2.0, "xi": xi}, shape=shape)
    for seed in range(3):
        assert_near_the_truth(case, fitted(case, case.table(seed)))


@pytest.mark.parametrize("where", ["family", "fit"])
def test_a_start_that_is_given_is_honoured_and_ends_the_search(where, monkeypatch):
    usual, turn = fitted(ANGLES), 4 * np.pi
    monkeypatch.setattr(search, "_Search", None)
    options = {"start": {"Intercept": 3 + turn, "kappa": 2}}
    if where == "family":
        decorate = jg.family(params={"kappa": "positive"}, start={"eta": 3 + turn, "kappa": 2})
        options = {"family": decorate(ANGLES.family.log_likelihood)}
    assert_allclose(fitted(ANGLES, **options).coef, usual.coef + np.array([turn, 0]), atol=1e-4)


def test_a_start_outside_the_support_is_searched_from():
    family = replace(MAXIMA.family, start=lambda y: {"eta": 0.0, "sigma": 1.0, "xi": -0.5})
    assert fitted(MAXIMA, family=family).loglik == pytest.approx(fitted(MAXIMA).loglik, abs=1e-6)


def test_refits_and_replicates_stay_on_the_turn_of_their_fit():
    case = ANGLES._replace(coef=(np.pi, 0.3))
    family = replace(
        case.family,
        sample=jg.family(
            case.family.log_likelihood,
            params={"kappa": "positive"},
            sample=lambda rng, eta, kappa: rng.vonmises(eta, kappa),
        ).sample,
    )
    fit = fitted(case, family=family, start={"Intercept": -9.4, "kappa": 2})
    assert_allclose(fitted(case, family=family, start=fit).coef, fit.coef, atol=1e-4)
    assert_allclose(fit.bootstrap(6, seed=0).replicates["Intercept"], -3 * np.pi, atol=0.5)
