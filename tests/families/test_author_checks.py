"""What tells a mistake from rounding, a NaN's cause, and the range that is checked."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxglmm as jg
from jaxglmm.families import lookup
from jaxglmm.families.by_row import FamilyRows
from jaxglmm.families.hand_coded import disagreements
from tests import appendix_a

RNG, N = np.random.default_rng(0), 20_000
BINARY = RNG.integers(2, size=N)


def variance(eta):
    return jax.nn.sigmoid(eta) * (1 - jax.nn.sigmoid(eta))


LOGIT = (
    lambda y, eta: y - jax.nn.sigmoid(eta),
    lambda y, eta: -variance(eta),
    lambda y, eta: -variance(eta) * (1 - 2 * jax.nn.sigmoid(eta)),
    lambda y, eta: -variance(eta) * (1 - 6 * variance(eta)),
)
COUNTS = RNG.poisson(np.exp(LOG_MEANS := RNG.uniform(-20, 18, N)))
CORRECT = {
    "probit": (lookup("binomial", "probit"), appendix_a.PROBIT, BINARY, RNG.uniform(-17, 17, N), {}),
    "logit": (lookup("binomial"), LOGIT, BINARY, RNG.uniform(-60, 60, N), {}),
    "poisson": (lookup("poisson"), appendix_a.POISSON, COUNTS, LOG_MEANS, {}),
    "wide": (lookup("normal"), appendix_a.NORMAL, *RNG.normal(1e9, 1e7, (2, N)), {"sigma": 1e7}),
    "narrow": (lookup("normal"), appendix_a.NORMAL, *RNG.normal(1e3, 1e-5, (2, N)), {"sigma": 1e-5}),
}


def messages(case, wrong_order=None):
    family, derivatives, y, eta, values = CORRECT[case]
    derivatives = list(derivatives)
    if wrong_order:
        right = derivatives[wrong_order - 1]
        derivatives[wrong_order - 1] = lambda y, eta, **values: 1.0001 * right(y, eta, **values)
    family = family.with_derivatives(*derivatives)
    return disagreements(family, FamilyRows.of(family, y, eta, values), range(N), "y")


@pytest.mark.parametrize("case", CORRECT)
def test_rounding_in_a_correct_formula_is_no_mistake(case):
    assert messages(case) == []


@pytest.mark.parametrize(
    ("case", "order"), [("probit", 4), ("logit", 1), ("poisson", 3), ("wide", 2), ("narrow", 1)]
)
def test_an_error_in_the_fourth_digit_is_found(case, order):
    (message,) = messages(case, order)
    assert f"(d{order})" in message


@jg.family(params={"power": "positive"})
def kinked(y, eta, power):
    return -(eta**2) - jnp.where(eta > 1, jnp.sqrt(power * eta), 1.0)


def test_check_family_names_where_and_its_remedy():
    with pytest.warns(UserWarning, match=r"d1, d2, d3, d4, d/dpower\. .*jnp\.where"):
        table = jg.check_family(kinked, [1.0], eta=[-2.0, -1.0, 3.0])
    assert table.derivative.tolist() == ["d1", "d2", "d3", "d4", "d/dpower"]
    assert (table.problem == "not finite").all() and (table.eta_to == -1).all()
    assert "harmless argument" in table.attrs["notes"][0]


def test_the_remedy_works_and_other_nans_get_no_such_advice():
    mended = jg.family(lambda y, eta: jnp.where(eta > 1, jnp.sqrt(jnp.where(eta > 1, eta, 1.0)), 1.0))
    assert jg.check_family(mended, [1.0], eta=[-2.0, -1.0, 3.0]).empty
    table = jg.check_family(
        jg.family(lambda y, eta: jnp.sqrt(eta**2) * jnp.where(y > 0, 1, 2)), [1.0], eta=[0.0]
    )
    assert len(table) and not table.attrs


def test_check_family_can_be_held_to_a_range():
    assert jg.check_family(kinked, [1.0], eta_range=pd.Series([4.0, np.nan, 2.0, 3.0])).empty
    with pytest.warns(UserWarning, match="where"):
        table = jg.check_family(kinked, [1.0], eta_range=(-3.1, 0.7))
    assert (table.eta_from.min(), table.eta_to.max()) == (-3.1, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"eta_range": []},
        {"eta_range": [0, np.inf]},
        {"eta_range": {"y": 1}},
        {"eta_range": [0, 1], "eta": [0]},
    ],
)
def test_a_bad_range_is_refused(options):
    with pytest.raises(jg.InputError, match="eta_range"):
        jg.check_family("poisson", [1], **options)
