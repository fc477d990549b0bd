"""The paper's football results, and the salamander and toenail data, under each method.

Five-digit values come from an independent dense implementation, solved to a score below 1e-5.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg

pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")


@pytest.fixture(scope="module")
def football(external_data):
    games = external_data("football2012").assign(home_win=lambda games: games.home_score > games.away_score)
    scores = pd.DataFrame(
        {
            "points": np.r_[games.home_score, games.away_score],
            "offense": np.r_[games.home, games.away],
            "defense": np.r_[games.away, games.home],
        }
    )
    by_score = "points ~ 1 + (1 |team| offense) + (1 |team| mm(defense, weights=[-1]))"
    by_win = "home_win ~ 0 + (1 |team| mm(home, away, weights=[1, -1]))"
    return {
        "score": jg.Response(by_score, scores, family="poisson"),
        "win": jg.Response(by_win, games, family="binomial", link="probit"),
    }


def upper(fit):
    G = fit.covariance["team"].to_numpy()
    return G[np.triu_indices(len(G))]


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(
    "method, printed", [("first_order", 0.7614), ("corrected_mean", 1.1105), ("fully_exponential", 1.1407)]
)
def test_football_wins_give_the_printed_digits(football, method, printed, accelerate):
    fit = jg.Model({"win": football["win"]}).fit(method, accelerate=accelerate)
    assert fit.converged and round(upper(fit)[0], 4) == printed


@pytest.mark.parametrize(
    "method, variance, loglik", [("laplace", 1.09110, -435.4035), ("ep", 1.11808, -434.2502)]
)
def test_football_wins_by_likelihood(football, method, variance, loglik):
    fit = jg.Model({"win": football["win"]}).fit(method)
    assert upper(fit)[0] == pytest.approx(variance, rel=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3) and fit.loglik_method == method


@pytest.mark.filterwarnings("error::jaxglmm.ApproximationWarning")
@pytest.mark.parametrize(
    "method, expected",
    [
        ("first_order", [3.27711, 0.09062, 0.04593, 0.10118]),
        ("fully_exponential", [3.27415, 0.09085, 0.04603, 0.10146]),
    ],
)
def test_football_scores(football, method, expected):
    fit = jg.Model({"score": football["score"]}).fit(method)
    assert_allclose([*fit.coef, *upper(fit)], expected, rtol=2e-4)


@pytest.mark.parametrize(
    "method, expected",
    [
        ("first_order", [3.27624, 0.09179, 0.04720, 0.31404, 0.10222, 0.33465, 1.45910]),
        ("corrected_mean", [3.27344, 0.09202, 0.04733, 0.31988, 0.10250, 0.34100, 1.51042]),
        ("fully_exponential", [3.27344, 0.09203, 0.04733, 0.31987, 0.10250, 0.34098, 1.51027]),
    ],
)
def test_joint_football_is_singular(football, method, expected):
    fit = jg.Model(football).fit(method)
    assert_allclose([*fit.coef, *upper(fit)], expected, rtol=2e-4)
    assert fit.converged and fit.at_boundary and np.linalg.matrix_rank(fit.covariance["team"]) == 2
    assert fit.variance_components.se.notna().all()


def test_joint_football_maximum(football):
    laplace, ep = (jg.Model(football).fit(method) for method in ("laplace", "ep"))
    assert laplace.loglik == pytest.approx(-8315.5314, abs=1e-3) and laplace.at_boundary and ep.at_boundary
    assert_allclose(ep.variance_components, laplace.variance_components, rtol=0.01)


def test_zero_covariances_give_the_separate_fits(football):
    """The second row of the paper's Table 1."""
    fit = jg.Model(football, covariance={"team": jg.covariance.unstructured(zero=[(0, 2), (1, 2)])}).fit()
    assert_allclose(upper(fit), [0.09085, 0.04603, 0, 0.10146, 0, 1.14072], rtol=2e-4)


SALAMANDERS = {
    "first_order": [0.77821, 0.24483, -1.48224, 0.76902, 0.65442, 0.57640],
    "laplace": [1.00822, 0.30618, -1.89599, 0.99041, 1.17437, 1.04100],
    "corrected_mean": [1.01592, 0.30796, -1.91036, 0.99734, 1.21393, 1.07798],
    "fully_exponential": [1.07059, 0.32061, -2.01241, 1.04622, 1.51337, 1.36118],
    "ep": [1.01684, 0.31929, -1.93875, 0.99559, 1.37243, 1.22979],
}


def fit_salamanders(external_data, **options):
    return jg.fit(
        "Mate ~ 0 + Cross + (1|Female) + (1|Male)", external_data("salamander"), family="binomial", **options
    )


def estimates(fit):
    return np.array([*fit.coef, *(G.iloc[0, 0] for G in fit.covariance.values())])


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("method", SALAMANDERS)
def test_salamanders(external_data, method, accelerate):
    fit = fit_salamanders(external_data, method=method, accelerate=accelerate)
    assert fit.converged
    assert_allclose(estimates(fit), SALAMANDERS[method], rtol=1e-4)
    if loglik := {"laplace": -209.2766, "ep": -207.6359}.get(method):
        assert fit.loglik == pytest.approx(loglik, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_draws_move_no_estimate_by_two_percent_of_its_error(external_data, seed):
    fit = fit_salamanders(external_data, variance_correction="draws", seed=seed)
    errors = np.r_[fit.se, fit.variance_components.se.xs("var(Intercept)", level="parameter")]
    assert np.max(np.abs(estimates(fit) - SALAMANDERS["fully_exponential"]) / errors) < 0.02
    assert fit.details["variance_correction"] == "draws" and "draws" in fit.summary()


def fit_toenail(external_data, method):
    formula = "I(outcome == 'moderate or severe') ~ treatment * time + (1 | patientID)"
    return jg.fit(formula, external_data("toenail"), family="binomial", method=method)


@pytest.mark.parametrize(
    "method, variance",
    [("first_order", 4.636), ("laplace", 20.893), ("fully_exponential", 36.57), ("ep", 13.52)],
)
def test_toenail_is_fitted_with_a_warning(external_data, method, variance):
    with pytest.warns(jg.ApproximationWarning, match="method='quadrature'"):
        fit = fit_toenail(external_data, method)
    assert fit.converged and estimates(fit)[-1] == pytest.approx(variance, rel=1e-3)


def test_the_size_of_the_expansion(external_data):
    with pytest.warns(jg.ApproximationWarning):
        assert fit_toenail(external_data, "laplace").details["expansion_size"] == pytest.approx(
            0.61, abs=0.005
        )


def test_equations_with_no_root_end_quickly(external_data):
    with pytest.warns(jg.ConvergenceWarning, match="did NOT converge.*no root.*method='quadrature'"):
        fit = fit_toenail(external_data, "corrected_mean")
    assert not fit.converged and len(fit.history) < 40
    assert fit.summary().startswith("WARNING") and fit.se.isna().all()
