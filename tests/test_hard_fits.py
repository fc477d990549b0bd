"""Small simulated models of the stress run that are hard to fit. Expected values are glmmTMB 1.1.5's."""

import pytest

from benchmarks.stress import run
from benchmarks.stress_models import make_case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")]


@pytest.mark.parametrize("seed, loglik", [(961, -28.597943), (318, -80.218545)])
def test_a_boundary_maximum_does_not_hide_a_higher_one(seed, loglik):
    fit = make_case(seed).model().fit("laplace")
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize("seed", [202, 404])
def test_a_singular_matrix_with_a_tiny_first_variance_is_reached_directly(seed):
    record = run(make_case(seed))
    assert record["ending"] == "converged on a boundary" and record["iterations"] < 25


def test_ep_goes_on_from_a_fit_with_wide_marginals():
    assert run(make_case(768))["ending"] == "converged"
