"""A user's wrong or NaN derivative is named by the fit that uses it."""

import warnings

import jax.numpy as jnp
import pytest
from jax.scipy.special import gammaln

import jaxglmm as jg
from jaxglmm.families import lookup
from tests import appendix_a
from tests.results.factorial import factorial_table

TABLE, FORMULA = factorial_table(), "count ~ x + (1 | g)"


def poisson_with(order, function):
    derivatives = list(appendix_a.POISSON)
    derivatives[order - 1] = function
    return lookup("poisson").with_derivatives(*derivatives)


def heard(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jg.fit(*arguments, **options)
    return fit, [str(warning.message) for warning in caught if "hand-coded" in str(warning.message)]


WRONG_THIRD = poisson_with(3, lambda y, eta: jnp.exp(eta))


@pytest.mark.parametrize("max_iterations", [None, 1])
def test_only_the_wrong_derivative_is_named_whether_or_not_the_fit_converges(max_iterations):
    fit, messages = heard(FORMULA, TABLE, family=WRONG_THIRD, max_iterations=max_iterations)
    assert len(messages) == 1 and "third derivative (d3)" in messages[0] and "400 of 400 rows" in messages[0]
    assert max_iterations is None or not fit.converged


def test_a_disagreement_is_a_note_that_is_saved_and_spares_the_jackknife(tmp_path):
    family = lookup("poisson").with_derivatives(d3=lambda y, eta: -1.01 * jnp.exp(eta))
    fit, messages = heard(FORMULA, TABLE, family=family, method="fully_exponential")
    (note,) = messages  # not d4, which JAX takes from it
    fit.save(tmp_path / "fit")
    for each in (fit, jg.load(tmp_path / "fit", families={"poisson": family})):
        assert note in each.notes and "hand-coded" in str(each.summary())
    assert fit.jackknife("g").se.notna().all()


@pytest.mark.parametrize("orders", [(1,), (2, 4)])
def test_some_derivatives_by_hand_give_the_same_fit(orders):
    family = lookup("poisson").with_derivatives(**{f"d{n}": appendix_a.POISSON[n - 1] for n in orders})
    fit, messages = heard(FORMULA, TABLE, family=family)
    assert not messages and fit.loglik == pytest.approx(jg.fit(FORMULA, TABLE, family="poisson").loglik)
    assert set(jg.compare_derivatives(family, [2]).derivative) == {f"d{n}" for n in orders}


def test_the_papers_formulas_raise_no_alarm():
    family = lookup("binomial", "probit").with_derivatives(*appendix_a.PROBIT)
    fit, messages = heard("success ~ x + (1 | g)", TABLE, family=family)
    assert fit.converged and not messages


def test_a_fit_that_cannot_start_names_the_derivative():
    with pytest.raises(jg.InputError, match=r"hand-coded second derivative \(d2\)"):
        jg.fit(FORMULA, TABLE, family=poisson_with(2, lambda y, eta: jnp.log(-jnp.exp(eta))))


def test_a_nan_from_where_is_called_that():
    @jg.family
    def counts(y, eta):
        mean = jnp.exp(eta)
        return jnp.where(y > 0, y * jnp.log(mean * y / y), 0.0) - mean - gammaln(y + 1)

    with pytest.raises(jg.InputError, match=r"first derivative of nan .*\(y = 0\).*jnp\.where") as caught:
        jg.fit(FORMULA, TABLE, family=counts)
    assert str(caught.value).count("harmless argument") == 1


def test_a_nan_from_where_in_a_parameter_is_called_that():
    @jg.family(params={"power": "positive"})
    def counts(y, eta, power):
        return y * eta - jnp.exp(eta) - jnp.where(y > 0, (power - jnp.log(y)) ** 2, 0.0)

    with pytest.raises(jg.InputError, match=r"derivative in 'power' of nan .*jnp\.where"):
        jg.fit(FORMULA, TABLE, family=counts)


def test_another_nan_is_not_blamed_on_where():
    rooted = jg.family(lambda y, eta: jnp.where(y > 3, 1.0, 2.0) * jnp.sqrt(y * jnp.exp(eta)) - eta**2)
    with pytest.raises(jg.InputError, match="first derivative of nan") as caught:
        jg.fit(FORMULA, TABLE, family=rooted)
    assert "jnp.where" not in str(caught.value)
