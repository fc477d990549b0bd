"""Every built-in family and link finds the values that simulated its data; each family under every method."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxglmm as jg
from jaxglmm.families import lookup
from jaxglmm.families.catalogue import BUILT_IN
from tests.families_data import DISTINCT, SERIES, true_values

SUBJECTS, ITEMS, TRIALS = 64, 32, 6
INTERCEPT, SLOPE, SD = 0.4, 0.5, {"subject": 0.5, "item": 0.4}
# In standard errors. The effects are drawn with exactly their nominal mean and spread, which removes
# most of the sampling error of their standard deviations.
ALLOWED, ALLOWED_FOR_SD = 3.5, 1.5


def cauchit(eta):
    return 0.5 + jnp.arctan(eta) / jnp.pi


QUICK = [("binomial", "cloglog"), ("student_t", "identity"), ("zero_inflated_poisson", "log")]
CASES = [
    pytest.param(name, link, marks=[] if (name, link) in QUICK else pytest.mark.slow)
    for name, link in [*((name, link) for name in BUILT_IN for link in BUILT_IN[name]), ("binomial", cauchit)]
    if name not in ("multinomial", "quantile")
]


def exact_normal(rng, size, sd):
    draws = rng.normal(size=size)
    return sd * (draws - draws.mean()) / draws.std()


def intercept_of(family):
    """Under a cloglog, many beta outcomes would be nearer to 1 than a float can tell."""
    return -1.5 if (family.name, family.link) == ("beta", "cloglog") else INTERCEPT


def simulate(family):
    """Every subject meets every item once. Returns the table, and the columns that the family reads."""
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(SUBJECTS * ITEMS), ITEMS)
    data = pd.DataFrame({"subject": subject, "item": item, "x": rng.normal(size=len(item))})
    data["item_effect"] = exact_normal(rng, ITEMS, SD["item"])[item]
    eta = SLOPE * data.x + data.item_effect + exact_normal(rng, SUBJECTS, SD["subject"])[subject]
    eta += 0.0 if family.outcome == "ordinal" else intercept_of(family)
    values = true_values(family)
    trials = {"trials": TRIALS} if "trials" in family.columns else {}
    data["y"] = family.sample(rng, eta.to_numpy(), **values, **trials)
    if "censored" not in family.columns:
        return data, trials
    low, high = data.y.quantile([0.1, 0.8])
    data["censored"], data["y"] = 1 * (data.y > high) - 1 * (data.y < low), data.y.clip(low, high)
    return data, {"columns": {"censored": "censored"}}


def estimates(fit):
    sds = [np.sqrt(matrix.iloc[0, 0]) for matrix in fit.covariance.values()]
    return np.concatenate([fit.coef, fit.family_params, sds])


def check_recovery(fits, family):
    """The first fit's standard errors serve for all."""
    first, groups = fits[0], list(fits[0].covariance)
    coefficients = [SLOPE] if family.outcome == "ordinal" else [intercept_of(family), SLOPE]
    own = true_values(family).values()
    truth = np.hstack([*coefficients, *own, *(SD[group] for group in groups)])
    sd_errors = first.variance_components.se.filter(like="sd(").to_numpy()
    allowed = np.hstack([ALLOWED * first.se, ALLOWED * first.family_params_se, ALLOWED_FOR_SD * sd_errors])
    assert np.all(allowed < np.abs(truth)), "errors this wide would let any fit pass"
    for fit in fits:
        assert fit.converged and not fit.at_boundary, (fit.method, fit.notes)
        np.testing.assert_array_less(np.abs(estimates(fit) - truth), allowed, err_msg=fit.method)


@pytest.mark.parametrize(("name", "link"), CASES)
def test_family_recovers_its_parameters(name, link):
    family = lookup(name, link)
    data, columns = simulate(family)

    def fit(terms, method, **options):
        return jg.fit(f"y ~ x + {terms}", data, family=family, method=method, **columns, **options)

    crossed = "(1 | subject) + (1 | item)"
    others = ["first_order", "corrected_mean", "fully_exponential", "ep"]
    if (name, link) not in DISTINCT and link is not cauchit:
        return check_recovery([fit(crossed, "laplace")], family)
    if name in SERIES:  # the other methods ask them for nothing more
        return check_recovery([fit(crossed, "fully_exponential")], family)
    fits = [fit(crossed, "laplace"), *(fit(crossed, method, standard_errors=False) for method in others)]
    check_recovery(fits, family)
    # Quadrature takes one factor, so it is told the other's effects.
    check_recovery([fit("offset(item_effect) + (1 | subject)", "quadrature")], family)


@pytest.mark.slow
def test_the_multinomial_recovers_its_parameters():
    rng, levels = np.random.default_rng(0), 150
    data = pd.DataFrame({"g": np.repeat(np.arange(levels), 30), "x": rng.normal(size=30 * levels)})
    beta, G = np.array([[0.4, 0.5], [-0.5, -0.8]]), np.array([[0.8, 0.3], [0.3, 0.5]])
    draws = rng.normal(size=(levels, 2))
    effects = levels**0.5 * np.linalg.qr(draws - draws.mean(0))[0] @ np.linalg.cholesky(G).T
    log_odds = beta[:, 0] + np.outer(data.x, beta[:, 1]) + effects[data.g]
    data["y"] = np.argmax(
        np.column_stack([np.zeros(len(data)), log_odds]) + rng.gumbel(size=(len(data), 3)), 1
    )
    fit = jg.fit("y ~ x + (1 | g)", data, family="multinomial")
    components = fit.variance_components.loc["g"].loc[["var(1)", "var(2)", "cov(1, 2)"]]
    assert fit.converged and list(fit.coef.index) == ["1:Intercept", "1:x", "2:Intercept", "2:x"]
    np.testing.assert_array_less(np.abs(fit.coef - beta.ravel()), 3 * fit.se)
    np.testing.assert_array_less(np.abs(components.estimate - [0.8, 0.5, 0.3]), 3 * components.se)
