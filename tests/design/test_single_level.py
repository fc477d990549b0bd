"""A group of one level is refused only where its covariance cannot be estimated."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import jaxglmm as jg


@pytest.fixture(scope="module")
def years(r_data):
    return pd.DataFrame({"y": r_data("datasets", "discoveries")["value"], "t": np.arange(100), "one": 1})


def counts(formula, table, **options):
    return jg.fit(formula, table, family="poisson", method="laplace", **options)


def test_one_latent_series_is_glmmtmbs(years):
    fit = counts("y ~ 1 + (0 + C(t) | one)", years, covariance={"one": "ar1"})
    assert (fit.loglik, fit.coef.item()) == pytest.approx((-203.977, 1.0031), abs=1e-3)


def test_one_level_of_known_variance_is_a_ridge_penalty(years):
    fit = jg.fit("y ~ 1 + (0 + t | one)", years, covariance={"one": jg.covariance.known(1e-4)})
    covariance = 1e-4 * np.outer(years.t, years.t) + fit.family_params["sigma"] ** 2 * np.eye(100)
    assert fit.loglik == pytest.approx(multivariate_normal(cov=covariance).logpdf(years.y - fit.coef.item()))


@pytest.mark.parametrize(
    ("term", "structure"), [("1", "unstructured"), ("t", "diagonal"), ("0 + C(t)", "toeplitz")]
)
def test_one_level_cannot_tell_as_many_parameters_as_it_has_effects(years, term, structure):
    with pytest.raises(jg.InputError, match=r"only one level.*known.*'ar1'"):
        counts(f"y ~ 1 + ({term} | one)", years[:8], covariance={"one": structure})


@pytest.mark.parametrize("kind", ["exponential", "gaussian"])
def test_independent_levels_are_the_limit_of_a_short_range(years, kind):
    nearby = {"t": getattr(jg.covariance, kind)(pd.DataFrame({"x": np.arange(100.0)}))}
    plain, spatial = (counts("y ~ 1 + (1 | t)", years, level_covariance=given) for given in (None, nearby))
    test = jg.compare(plain, spatial).iloc[1]
    assert test.statistic == pytest.approx(2 * (spatial.loglik - plain.loglik)) and "boundary" in test.note
    assert kind != "exponential" or test.statistic == pytest.approx(12.753, abs=0.01)  # glmmTMB's
