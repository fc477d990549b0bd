"""The decorator, the look-up and the checks, as a family's author meets them."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxglmm import special
from jaxglmm.exceptions import InputError
from jaxglmm.families import check_family, compare_derivatives, family, lookup
from jaxglmm.families.tracing import traced
from tests import appendix_a


@family
def waiting(y, eta):
    return -eta - y * jnp.exp(-eta)


@family(
    params={"scale": "positive", "knots": ("ordered", 3)},
    mean=lambda eta, shift: eta + shift,
    sample=lambda rng, eta, scale: rng.logistic(eta, scale),
    start={"scale": 2.0},
)
def logistic(y, eta, shift, scale, knots, stretch=1.0):
    z = (y - eta - shift) / (scale * stretch)
    return special.log_sigmoid(z) + special.log_sigmoid(-z) - jnp.log(scale * stretch)


PROBIT_BY_HAND = lookup("binomial", "probit").with_derivatives(*appendix_a.PROBIT)


def cauchit(eta):
    return 0.5 + jnp.arctan(eta) / jnp.pi


def test_arguments_become_parameters_and_columns():
    assert [(own.name, own.kind, own.shape) for own in logistic.parameters] == [
        ("scale", "positive", ()),
        ("knots", "ordered", (3,)),
    ]
    assert (logistic.columns, logistic.optional_columns) == (("shift", "stretch"), ("stretch",))
    assert logistic.mean(1.0, shift=2.0, scale=9.0, knots=None) == 3.0
    assert (waiting.name, waiting.mean, waiting.is_builtin) == ("waiting", None, False)


def test_starting_values_fill_in_what_the_author_leaves_out():
    start = logistic.starting_values(np.ones(3), {"shift": np.ones(3)})
    assert {name: value.tolist() for name, value in start.items()} == {
        "eta": 0,
        "scale": 2,
        "knots": [-1, 0, 1],
    }


@pytest.mark.parametrize("start", [{"scale": -1.0}, {"scale": [1.0, 2.0]}, {"sacle": 1.0}, lambda y: 3.0])
def test_a_bad_start_names_the_family(start):
    made = family(lambda y, eta, scale: eta, name="mine", params={"scale": "positive"}, start=start)
    with pytest.raises(InputError, match="'mine'"):
        made.starting_values(np.ones(3), {})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"sahpe": "positive"}}, "not among its arguments"),
        ({"params": {"shape": "big"}}, "must be one of"),
        ({"params": {"shape": ("free", 0)}}, "must be one of"),
        ({"params": {"shape": "ordered"}}, "needs a size"),
        ({"params": ["shape"]}, "must be a dict"),
        ({"mean": lambda eta, rate: eta}, "takes 'rate'"),
        ({"mean": lambda eta, exposure: eta}, "needs a default for 'exposure'"),
        ({"mean": 3}, "must be a function"),
        ({"sample": lambda eta: eta}, "must take 2 arguments"),
        ({"derivatives": appendix_a.POISSON * 2}, "up to four"),
        ({"outcome": "count"}, "outcome must be"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(InputError, match=message):
        family(**options)(lambda y, eta, shape, exposure=1.0: eta)


def test_holding_and_sizing():
    held = lookup("student_t").holding(["df"])
    assert ([own.name for own in held.parameters], held.columns) == (["sigma"], ("df",))
    assert set(held.starting_values(np.arange(5.0), {"df": np.full(5, 3.0)})) == {"eta", "sigma"}
    assert lookup("ordinal").for_outcomes(5).parameters[0].shape == (4,)
    with pytest.raises(InputError, match="no parameter 'shape'"):
        held.holding(["shape"])
    with pytest.raises(InputError, match="2 thresholds, but y has 5"):
        lookup("ordinal").for_outcomes(3).for_outcomes(5)


@pytest.mark.parametrize(
    "made",
    [waiting, logistic, lookup("binomial", cauchit), lookup("poisson").with_derivatives(*appendix_a.POISSON)],
    ids=repr,
)
def test_families_pickle_to_equal_ones(made):
    assert {pickle.loads(pickle.dumps(made))} == {made}
    assert not made.is_builtin


def test_a_local_family_goes_through_cloudpickle():
    slope = 3.0

    @family(mean=lambda eta: slope * eta)
    def local(y, eta):
        return y - slope * eta

    copy = pickle.loads(pytest.importorskip("cloudpickle").dumps(local))
    assert (copy(1.0, 2.0), copy.mean(2.0)) == (-5.0, 6.0)


def test_a_family_named_like_a_built_in_is_not_one():
    assert not family(waiting.log_likelihood, name="exponential", link="log").is_builtin


def test_lookups_are_equal_by_value():
    assert lookup("gaussian") == lookup("normal", "identity")
    assert lookup("binomial") == lookup("binomial", "logit") != lookup("binomial", "probit")
    assert len({lookup("binomial", cauchit), lookup("binomial", cauchit)}) == 1
    assert lookup(waiting) is waiting


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("poison",), "Did you mean 'poisson'"),
        (("Gamma",), "Did you mean 'gamma'"),
        (("binomial", "probitt"), "Did you mean 'probit'"),
        (("poisson", cauchit), "has no link"),
        ((waiting, "log"), "has its link in its function"),
        ((cauchit,), "Decorate"),
    ],
)
def test_bad_lookups(arguments, message):
    with pytest.raises(InputError, match=message):
        lookup(*arguments)


@pytest.mark.parametrize(
    ("name", "y", "columns"),
    [
        ("poisson", [-1, 2.5], {}),
        ("binomial", [-1, 0.5, 4], {"trials": 3.0}),
        ("binomial", [1], {"trials": 2.5}),
        ("gamma", [0, -1], {}),
        ("beta", [0, 1], {}),
        ("truncated_poisson", [0], {}),
        ("normal", [1], {"precision": 0.0}),
        ("weibull", [1], {"censored": 2.0}),
    ],
)
def test_values_outside_the_support(name, y, columns):
    assert not lookup(name).support(np.array(y, dtype=float), **columns).any()


def test_a_users_link(float64):
    made, p = lookup("binomial", cauchit), stats.cauchy.cdf(0.7)
    assert (made.link, made.outcome, made.optional_columns) == ("cauchit", "binary", ("trials",))
    assert float(made(2.0, 0.7, trials=5.0)) == pytest.approx(stats.binom.logpmf(2, 5, p))
    assert float(made(0.0, 0.7)) == pytest.approx(np.log(1 - p))
    assert float(made.variance(0.7, trials=5.0)) == pytest.approx(5 * p * (1 - p))
    draws = made.sample(np.random.default_rng(0), np.full(20_000, 0.7))
    assert made.starting_values(draws, {})["eta"] == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, eta: jnp.array([y, eta]), r"returns an array of shape \(2,\)"),
        (lambda y, eta: (y, eta), "returns a tuple"),
        (lambda y, eta: None, "returns nothing"),
        (lambda y, eta: eta > y, "returns bool"),
        (lambda y, eta: eta if eta > 0 else y, "branches in Python"),
        (lambda y, eta: np.exp(eta), "gives a traced value to NumPy"),
        (lambda y, eta: math.exp(eta), "needs a plain number"),
        (lambda y, eta: eta.foo, "fails on one row, with AttributeError"),
    ],
)
def test_functions_that_cannot_be_traced(function, message):
    with pytest.raises(InputError, match=f"family 'mine' {message}"):
        traced(family(function, name="mine"), np.ones(1), {})


def test_the_checker_passes_sound_families():
    assert check_family("binomial", [0, 1], link="probit").empty
    assert check_family("ordinal", [0, 1, 2]).empty
    assert check_family(logistic, [-3.0, 0.0, 2.0], values={"shift": [0, 1, 2]}).empty


def test_the_checker_finds_where_derivatives_are_not_finite():
    report = check_family(family(lambda y, eta: jnp.log(jax.scipy.stats.norm.cdf(eta))), [1])
    lost = report.query("problem == 'not finite' and derivative == 'd1'")
    assert lost.eta_from.tolist() == [-40]
    assert -39 < lost.eta_to.item() < -30


def test_the_checker_finds_lost_digits():
    rounded = family(lambda y, eta: jnp.log(1 - 1 / (1 + jnp.exp(-eta))))  # 1 - p cancels as eta grows
    report = check_family(rounded, [0], np.arange(-30.0, 31.0))
    assert set(report.problem) == {"inaccurate"}
    assert report.query("derivative == 'd4'").eta_to.max() > 25
    assert report.eta_from.min() > 5


def test_the_checker_finds_a_wrong_hand_coded_derivative():
    wrong = lookup("poisson").with_derivatives(*appendix_a.POISSON[:3], lambda y, eta: -1.001 * jnp.exp(eta))
    report = check_family(wrong, [2], np.linspace(-3, 3, 7))
    assert report.drop(columns="relative_error").to_numpy().tolist() == [["d4", "inaccurate", 2, -3, 3]]
    assert report.relative_error.item() == pytest.approx(1 - 1 / 1.001)
    table = compare_derivatives(wrong, [2], [0.0])
    np.testing.assert_allclose(table.difference, [0, 0, 0, -0.001], atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check_family("beta_binomial", [1]), "values={'trials'"),
        (lambda: check_family("gamma", [1], values={"size": 1}), "takes no 'size'"),
        (lambda: check_family("gamma", [1, 2], values={"shape": [1, 2, 3]}), "must have shape"),
        (lambda: check_family("gamma", [0]), "numbers above 0"),
        (lambda: check_family("gamma", []), "at least one number"),
        (lambda: check_family(PROBIT_BY_HAND, [1], values={"trials": 3}), "would ignore it"),
        (lambda: compare_derivatives(waiting, [1]), "no hand-coded derivatives"),
    ],
)
def test_bad_calls_of_the_checks(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("name", "link", "by_hand", "y"),
    [
        ("poisson", None, appendix_a.POISSON, [0, 3]),
        ("binomial", "probit", appendix_a.PROBIT, [0, 1]),
        ("normal", None, appendix_a.NORMAL, [-1.0, 2.5]),
    ],
)
def test_automatic_derivatives_are_those_of_appendix_a(name, link, by_hand, y):
    table = compare_derivatives(lookup(name, link).with_derivatives(*by_hand), y, np.linspace(-4, 4, 33))
    assert len(table) == 4 * 2 * 33
    assert table.relative_difference.max() < 1e-9
