"""Fits at the end of a range, with separation, or with something that the data leave open."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxglmm as jg
from tests.families_data import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning", "ignore::jaxglmm.DataWarning")
FORMULA = "y ~ x + (1 | g)"
METHODS = ["first_order", "corrected_mean", "fully_exponential", "laplace", "ep", "quadrature"]


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.ConvergenceWarning)
        return jg.fit(*arguments, **options)


def at_a_limit(name, **options):
    """The first seeded fit whose family's parameter is at the end of its range."""
    for seed in range(20):
        data, keywords = simulate(name, None, seed, at_the_end=True)
        fit = jg.fit(FORMULA, data, method="laplace", **keywords, **options)
        if any("end of its range" in note for note in fit.notes):
            return data, keywords, fit
    raise AssertionError("no fit was at a limit")


@pytest.mark.parametrize(
    ("name", "parameter", "inner", "end"),
    [
        ("negative_binomial", "size", "lower", np.inf),
        pytest.param("negative_binomial_1", "dispersion", "upper", 0, marks=pytest.mark.slow),
        pytest.param("zero_inflated_poisson", "zero", "upper", 0, marks=pytest.mark.slow),
        pytest.param("student_t", "df", "lower", np.inf, marks=pytest.mark.slow),
        pytest.param("beta_binomial", "size", "lower", np.inf, marks=pytest.mark.slow),
    ],
)
def test_a_profile_leaves_the_end_of_a_range(name, parameter, inner, end):
    data, keywords, fit = at_a_limit(name)
    row = fit.confint(method="profile", parameters=[parameter]).iloc[0]
    held = jg.fit(FORMULA, data, method="laplace", params={parameter: row[inner]}, **keywords)
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    assert row["upper" if inner == "lower" else "lower"] == end and "end of the range" in row.note


def test_the_profile_of_another_parameter_lets_one_leave_its_limit():
    data, keywords, fit = at_a_limit("negative_binomial")
    lower = fit.confint(0.9999, method="profile", parameters=["g: sd(Intercept)"]).lower.iloc[0]
    held = jg.fit(
        FORMULA, data, method="laplace", covariance={"g": jg.covariance.known(lower**2)}, **keywords
    )
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.9999, 1), abs=0.02)


def test_the_log_series_limit_keeps_its_means_and_flags_its_intercept():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"x": rng.normal(size=400)})
    fits = (
        jg.fit(
            "y ~ x",
            data.assign(y=rng.logseries(special.expit(1 + 0.5 * data.x))),
            family="truncated_negative_binomial",
        )
        for _ in range(20)
    )
    fit = next(fit for fit in fits if fit.at_boundary)
    y = (fit.fitted() + fit.residuals("response")).round()

    def deviance(beta):
        return -stats.logser.logpmf(y, special.expit(beta[0] + beta[1] * data.x)).sum()

    best = optimize.minimize(deviance, [1, 0.5])
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert np.isnan(fit.se["Intercept"]) and "'Intercept' has no finite estimate" in " ".join(fit.notes)
    assert fit.se["x"] == pytest.approx(np.sqrt(best.hess_inv[1, 1]), rel=0.1)
    mean = fit.predict({"x": [0.0]}, interval=0.95).iloc[0]
    assert mean.estimate == pytest.approx(stats.logser.mean(special.expit(best.x[0])), rel=1e-3)
    assert mean.upper - mean.lower == pytest.approx(2 * 1.96 * mean.se, rel=0.05)
    with pytest.warns(jg.ConvergenceWarning, match="do not determine 1 of the predictions"):
        assert fit.predict({"x": [0.0]}, scale="link", interval=0.95).se.isna().all()
    interval = fit.confint(method="profile", parameters=["Intercept"]).iloc[0]
    assert interval.lower == -np.inf and -5 < interval.upper < 2


def test_a_level_without_extra_zeros_is_at_a_limit_and_the_other_is_not():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"f": np.repeat(["a", "b"], 200)})
    data["y"] = (1 + rng.poisson(3, 400)) * ((data.f == "a") | (rng.random(400) < 0.7))
    fit = jg.fit("y ~ 1", data, family="zero_inflated_poisson", params={"zero": "~ 0 + f"})
    assert fit.converged and fit.notes == ("The 'zero' of 'y' is at the end of its range.",)
    assert fit.family_params_se.isna().tolist() == [True, False]


def separated(kind, seed):
    name = {"counts": "poisson", "binary": "binomial"}.get(kind, "ordinal")
    data, _ = simulate(name, None, seed)
    rng = np.random.default_rng(seed)
    data["z"] = 2.5 * (rng.random(300) < 0.05)
    if kind == "between categories":  # z = 0 has only the lower two, and z = 2.5 the upper two
        data["z"] = 2.5 * (rng.random(300) < 0.5)
        return data.assign(y=(data.y > 1) + 1 * (data.z > 0)), name
    y = {"counts": data.y, "binary": 1 * (data.y > 3)}.get(kind, data.y)
    return data.assign(y=y * (data.z == 0)), name


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "kind",
    [
        "counts",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("binary", "ordinal", "between categories")),
    ],
)
def test_separation_is_found_under_every_method(kind, method):
    for seed in range(5):
        data, name = separated(kind, seed)
        fit = quietly(
            "y ~ x + z + (1 | g)", data.assign(z=data.z + 2000 * (seed % 2)), family=name, method=method
        )
        assert not fit.converged and "'z'" in fit.notes[0] and "separation" in fit.notes[0], (seed, fit.notes)
        assert "'x'" not in fit.notes[0]


def test_one_wild_covariate_is_no_separation():
    data, _ = simulate("poisson", None, 0)
    data["y"] = data.y > 1
    wild = pd.concat([data, pd.DataFrame({"g": [0], "x": [1e6], "y": [True]})])
    fit, expected = (jg.fit(FORMULA, rows, family="binomial", method="laplace") for rows in (wild, data))
    assert fit.converged and not fit.notes
    assert_allclose([fit.coef, fit.se], [expected.coef, expected.se], rtol=2e-3)


@pytest.mark.parametrize("method", ["laplace", "fully_exponential"])
@pytest.mark.parametrize("variance", [1e6, 1e9])
def test_a_vast_held_variance_gives_the_conditional_logit(method, variance):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(150, 4))
    chosen = np.eye(4)[np.argmax(0.8 * x + rng.gumbel(size=x.shape), axis=1)]
    best = optimize.minimize_scalar(lambda b: -(chosen * special.log_softmax(b * x, axis=1)).sum())
    p = special.softmax(best.x * x, axis=1)
    se = ((p * x**2).sum() - ((p * x).sum(1) ** 2).sum()) ** -0.5
    data = {"y": chosen.ravel(), "x": x.ravel(), "g": np.repeat(np.arange(150), 4)}
    fit = jg.fit(
        FORMULA, data, family="poisson", covariance={"g": jg.covariance.known(variance)}, method=method
    )
    assert fit.converged and not fit.at_boundary
    assert_allclose([fit.coef["x"], fit.se["x"]], [best.x, se], rtol=2e-3)


@pytest.mark.parametrize("held", [1e-12, 1e8])
def test_a_held_variance_of_any_size_leaves_the_others_rank_alone(held):
    data, _ = simulate("normal", None, 0)
    data["y"] += 0.5 * data.x * np.random.default_rng(0).normal(size=30)[data.g]
    fit = jg.fit(
        "y ~ x + (x || g)", data, covariance={"g": jg.covariance.diagonal(fixed={"Intercept": held})}
    )
    assert fit.converged and not fit.notes and fit.covariance["g"].loc["x", "x"] > 0.05


def visits(seed, noise=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"s": np.repeat(np.arange(40), 4), "v": np.tile([1, 2, 3, 4], 40)})
    return data.assign(y=data.v + rng.normal(size=40)[data.s] + noise * rng.normal(size=160))


def by_visit(data, structure="unstructured"):
    return jg.fit("y ~ C(v)", data, errors=jg.Errors(structure, "s", "v"), reml=True)


@pytest.mark.parametrize("noise", [1e-2, 1e-3])
def test_errors_that_are_almost_perfectly_correlated_are_still_determined(noise):
    data = visits(0, noise)
    fit, wide = by_visit(data), data.pivot(index="s", columns="v", values="y")
    assert fit.converged and not fit.notes
    assert fit.se["C(v)[T.2]"] == pytest.approx((wide[2] - wide[1]).sem(), rel=1e-3)
    assert_allclose(fit.contrast().df, 39, atol=0.5)


@pytest.mark.parametrize("structure", ["unstructured", "diagonal"])
def test_a_visit_with_one_subject_has_no_standard_error_and_costs_the_others_nothing(structure):
    for seed in range(10):
        data = visits(seed).query("v < 4 or s == 0")
        with pytest.warns(jg.ConvergenceWarning, match=r"do not determine.*'C\(v\)\[T.4\]'"):
            fit = by_visit(data, structure)
        assert_allclose(fit.se[:3], by_visit(data.query("v < 4"), structure).se, rtol=1e-3)
        assert np.isnan(fit.se["C(v)[T.4]"]) and fit.vcov["C(v)[T.4]"].isna().all()
    assert fit.contrast().se.isna().tolist() == [False, False, False, True]
    with pytest.warns(jg.ConvergenceWarning, match="do not determine 1 of"):
        assert fit.predict({"v": [3, 4]}, interval=0.9).lower.isna().tolist() == [False, True]


@pytest.mark.parametrize("structure", ["unstructured", "diagonal"])
def test_a_constant_visit_is_named(structure):
    data = visits(1)
    data["y"] -= data.groupby("s").y.transform("first")
    with pytest.warns(jg.ConvergenceWarning, match="at the visit '1' runs away to zero"):
        assert not by_visit(data, structure).converged


@jg.family(params={"omega": "positive", "alpha": "free"})
def skew_normal(y, eta, omega, alpha):
    z = (y - eta) / omega
    return jnp.log(2 / omega) + norm.logpdf(z) + norm.logcdf(alpha * z)


@pytest.mark.parametrize("standard_errors", [True, False])
@pytest.mark.parametrize("alpha", [-4, 2])
def test_a_symmetric_start_is_left(alpha, standard_errors):
    y = stats.skewnorm.rvs(alpha, 10, 2, size=500, random_state=1)
    best = stats.skewnorm.fit(y, alpha)
    fit = jg.fit("y ~ 1", {"y": y}, family=skew_normal, standard_errors=standard_errors)
    assert fit.loglik == pytest.approx(stats.skewnorm.logpdf(y, *best).sum(), abs=1e-3)


def test_start_takes_values_by_name():
    data, _ = simulate("ordinal", None, 0)
    options = {"family": "ordinal", "method": "laplace"}
    best = jg.fit("y ~ x + (x | g)", data, **options)
    G = np.array([[0.9, -0.2], [-0.2, 0.3]])
    same = [
        {"x": 0.3, "thresholds": [-1, 0, 2], "g": G},
        pd.Series(
            [0.3, -1, 0, 2, 0.9**0.5, 0.3, -0.2 / 0.27**0.5],
            ["x", *best.family_params.index, "g: sd(Intercept)", "g: var(x)", "g: cor(Intercept, x)"],
        ),
    ]
    fits = [quietly("y ~ x + (x | g)", data, start=start, max_iterations=1, **options) for start in same]
    assert fits[0].history.loglik[0] == pytest.approx(fits[1].history.loglik[0], abs=1e-4)
    assert fits[0].history.loglik[0] != pytest.approx(best.history.loglik[0], abs=0.1)
    assert jg.fit("y ~ x + (x | g)", data, start=same[0], **options).loglik == pytest.approx(
        best.loglik, abs=1e-6
    )


def test_a_start_by_name_has_the_likelihood_of_its_values():
    data, _ = simulate("normal", None, 0)
    fit = jg.fit(FORMULA, data, start={"Intercept": 1, "x": -2, "sigma": 3, "g": 40})
    V = 9 * np.eye(300) + 40 * np.equal.outer(data.g.to_numpy(), data.g.to_numpy())
    assert fit.history.loglik[0] == pytest.approx(stats.multivariate_normal(1 - 2 * data.x, V).logpdf(data.y))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"sgima": 1}, "Did you mean 'sigma'"),
        ({"sigma": -1}, "above 0"),
        ({"x": "one"}, "must be a number"),
        ({"g": [1, 2]}, "shape"),
        ({"g: sd(Intercept)": 1, "g: var(Intercept)": 4}, "cannot have all the values"),
    ],
)
def test_a_bad_start_is_named(start, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit(FORMULA, simulate("normal", None, 0)[0], start=start)


@pytest.mark.parametrize("structure", ["ar1", "toeplitz", jg.covariance.compound_symmetry(rho=0.5)])
def test_plain_em_never_lowers_the_likelihood(r_data, structure):
    data = r_data("lme4", "sleepstudy").assign(period=lambda table: table.Days // 3)
    formula, options = "Reaction ~ Days + (0 + C(period) | Subject)", {"covariance": {"Subject": structure}}
    plain = jg.fit(formula, data, accelerate=False, **options)
    assert plain.converged and np.diff(plain.history.loglik).min() > -1e-9
    assert plain.loglik == pytest.approx(jg.fit(formula, data, **options).loglik, abs=1e-4)


def test_a_group_with_too_many_parameters_is_refused_by_name():
    rows = np.arange(4000)
    data = {"y": np.sin(rows), "item": rows % 200, "g": rows // 200}
    with pytest.raises(jg.InputError, match=r"20,100 of them in the covariance of 'g'.*memory_limit="):
        jg.fit("y ~ 1 + (0 + C(item) | g)", data, memory_limit=16)


def test_a_loaded_fit_takes_a_memory_limit(tmp_path):
    data, _ = simulate("normal", None, 0)
    fit = jg.fit(FORMULA, data)
    fit.save(tmp_path / "fit")
    with pytest.raises(jg.InputError, match="memory_limit="):
        jg.load(tmp_path / "fit", memory_limit=1e-6).predict(interval=0.9)
    assert_allclose(
        jg.load(tmp_path / "fit", memory_limit=1).predict(interval=0.9), fit.predict(interval=0.9)
    )
