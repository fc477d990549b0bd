"""Vector outcomes with missing entries, from the fit to all that follows it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxglmm as jg
from tests import vectors
from tests.vectors import ENTRIES, FORMULA, dirichlet, n_mixture, occupancy

VISITS, SHARES = vectors.visits(), vectors.compositions()
KEPT = VISITS.dropna(subset=ENTRIES, how="all")
GRID = np.linspace(-7, 7, 141)
approximate = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")


def on_a_grid(table, log_rows, intercept, slope, sd):
    """The marginal log-likelihood. `log_rows` takes y, with NaN, and eta of shape (rows, nodes)."""
    eta = intercept + slope * table.x.to_numpy()[:, None] + sd * GRID
    by_group = pd.DataFrame(log_rows(table[ENTRIES].to_numpy(), eta)).groupby(table.g.to_numpy()).sum()
    return special.logsumexp(by_group + stats.norm.logpdf(GRID) + np.log(0.1), axis=1).sum()


def at_estimates(fit, table, log_rows):
    table = table.dropna(subset=ENTRIES, how="all")
    return on_a_grid(table, log_rows, *fit.coef, np.sqrt(fit.covariance["g"].iloc[0, 0]))


def occupancy_loglik(theta):
    def log_rows(y, eta):
        detections = np.nanprod(stats.bernoulli.pmf(y, special.expit(theta[3])), axis=1)[:, None]
        return np.log(special.expit(eta) * detections + special.expit(-eta) * (np.nansum(y, 1) == 0)[:, None])

    return on_a_grid(KEPT, log_rows, *theta[:3])


@pytest.fixture(scope="module")
def exact():
    return optimize.minimize(lambda theta: -occupancy_loglik(theta), [0.0, 0.5, 1.0, 0.0])


@pytest.fixture(scope="module")
def fit():
    return jg.fit(FORMULA, VISITS, family=occupancy, method="quadrature")


@pytest.fixture(scope="module")
def composition():
    return jg.fit(FORMULA, SHARES, family=dirichlet, method="quadrature")


def test_occupancy_is_at_the_maximum_of_a_grid_likelihood(fit, exact):
    assert fit.loglik == pytest.approx(-exact.fun, abs=1e-4)
    np.testing.assert_allclose(fit.coef, exact.x[:2], atol=1e-3)
    assert (fit.n_obs, fit.n_dropped) == (len(KEPT), len(VISITS) - len(KEPT)) and fit.n_dropped
    assert "cbind(a, b, c)" in str(fit.summary())


@approximate
@pytest.mark.parametrize(
    "method", ["auto", "first_order", "corrected_mean", "fully_exponential", "laplace", "ep", "monte_carlo"]
)
def test_every_method(method, exact):
    found = jg.fit(FORMULA, VISITS, family=occupancy, method=method)
    assert found.converged and (np.abs(found.coef - exact.x[:2]) < 0.5 * found.se).all()


def test_dirichlet_has_scipys_likelihood(composition):
    third, size = composition.family_params

    def log_rows(y, eta):
        alpha = size * special.softmax([0 * eta, eta, third + 0 * eta], axis=0)
        first = stats.beta.logpdf(y[:, :1], alpha[0], alpha[1] + alpha[2])
        rest = 1 - y[:, :1]
        return first + stats.beta.logpdf(y[:, 1:2] / rest, alpha[1], alpha[2]) - np.log(rest)

    assert composition.loglik == pytest.approx(at_estimates(composition, SHARES, log_rows), abs=0.01)


@pytest.mark.slow
def test_a_multiplier_hides_missing_counts():
    rng, table, eta = vectors.layout(20, 5)
    vectors.with_gaps(rng, table, rng.binomial(rng.poisson(np.exp(eta)), 0.5, (3, len(eta))).T)
    found, n = jg.fit(FORMULA, table, family=n_mixture, method="quadrature"), np.arange(40)

    def log_rows(y, eta):
        counts = np.nanprod(stats.binom.pmf(y[..., None], n, found.family_params["p"]), axis=1)
        return np.log(np.einsum("in,ikn->ik", counts, stats.poisson.pmf(n, np.exp(eta)[..., None])) + 1e-300)

    assert found.loglik == pytest.approx(at_estimates(found, table, log_rows), abs=1e-3)


def gamma_terms(y, eta, shape):
    return shape * (jnp.log(shape * y) - eta) - shape * y * jnp.exp(-eta) - jnp.log(y) - jax.lax.lgamma(shape)


def amounts(are_whole):
    rng, table, eta = vectors.layout(20, 5)
    y = rng.gamma(4.0, np.exp(eta) / 4, (3, len(eta))).T
    return vectors.with_gaps(rng, table, np.ceil(10 * y) if are_whole else y)


@pytest.mark.parametrize("are_whole", [False, True])
def test_a_family_of_logs_gets_no_zero_and_equals_the_long_table(are_whole):
    @jg.family(vector=True, params={"shape": "positive"}, start=lambda y: {"eta": np.log(y).mean()})
    def gammas(y, eta, shape, observed):
        return jnp.where(observed, gamma_terms(y, eta, shape), 0.0).sum()

    table = amounts(are_whole)
    wide = jg.fit(FORMULA, table, family=gammas, method="laplace")
    long = jg.fit("value ~ x + (1 | g)", table.melt(["g", "x"]), family="gamma", method="laplace")
    assert wide.loglik == pytest.approx(long.loglik, abs=1e-5)


def test_a_family_that_counts_its_missing_entries_is_found_out():
    careless = jg.family(lambda y, eta, observed: gamma_terms(y, eta, 4.0).sum(), vector=True)
    with pytest.raises(jg.InputError, match="depends on the entries of y that are missing"):
        jg.Model({"y": jg.Response(FORMULA, amounts(False), family=careless)})
    careless = jg.family(lambda y, eta, observed: (y * eta - jnp.exp(eta)).sum(), vector=True)
    with pytest.warns(jg.DataWarning, match="takes them for 0"):
        jg.Model({"y": jg.Response(FORMULA, VISITS, family=careless)})


def test_without_a_mask_a_row_with_a_gap_is_dropped():
    table = SHARES.assign(b=SHARES.b.mask(SHARES.index < 3))
    assert jg.fit(FORMULA, table, family=dirichlet, method="quadrature").n_dropped == 3


def test_weights_are_copies_and_nullable_columns_are_read():
    table = VISITS.assign(w=1 + VISITS.index % 2).astype({"a": "Int64", "b": "boolean"})
    weighted = jg.fit(FORMULA, table, family=occupancy, weights="w", method="quadrature")
    copied = jg.fit(FORMULA, VISITS.loc[table.index.repeat(table.w)], family=occupancy, method="quadrature")
    assert weighted.loglik == pytest.approx(copied.loglik, abs=1e-5)
    assert len(weighted.check(19)) == 9


@pytest.mark.filterwarnings("ignore:Model 1 was refitted")
def test_random_effects_in_a_parameter(composition):
    found = jg.fit(FORMULA, SHARES, family=dirichlet, params={"third": "~ x + (1 | g)"}, method="laplace")
    assert jg.compare(composition, found).p_value.iloc[1] < 1e-6
    table = found.predict(SHARES[["x"]][:3], effects="average", interval=0.9)
    np.testing.assert_allclose(table["estimate"].sum(axis=1), 1)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all(axis=None)


@approximate
def test_a_joint_model_of_unlinked_responses_adds_their_likelihoods():
    responses = {
        "visits": jg.Response(FORMULA, VISITS, family=occupancy),
        "other": jg.Response("a ~ x + (1 | h)", SHARES.rename(columns={"g": "h"})),
    }
    joint = jg.Model(responses).fit("laplace")
    apart = [jg.Model({name: response}).fit("laplace").loglik for name, response in responses.items()]
    assert joint.loglik == pytest.approx(sum(apart), abs=1e-5)
    assert [each.shape for each in joint.simulate(2, seed=0).values()] == [(len(KEPT), 6), (240, 2)]


def test_predictions_have_a_column_for_each_entry(composition):
    new = pd.DataFrame({"x": [-8.0, 1.0, np.nan]}, index=[5, 6, 7])
    table = composition.predict(new, effects="none", interval=0.95)
    eta = composition.coef["Intercept"] + composition.coef["x"] * new.x
    means = special.softmax([0 * eta, eta, composition.family_params["third"] + 0 * eta], axis=0).T
    np.testing.assert_allclose(table["estimate"][ENTRIES], means)
    # At x = -8 the first and third shares hardly depend on eta. Their limits must still be near Wald's.
    widths = (table["upper"] - table["lower"]) / table["se"]
    np.testing.assert_allclose(widths[["a", "c"]][:2], 3.92, rtol=0.01)
    marginal = composition.marginal_means("x", at={"x": [-8.0, 1.0]}, scale="response")
    for column in ("estimate", "se", "lower", "upper"):
        np.testing.assert_allclose(marginal[column], table[column][:2].to_numpy().T.ravel(), rtol=1e-6)
    slopes = composition.marginal_means(slope="x", scale="response")
    assert slopes.estimate.sum() == pytest.approx(0, abs=1e-12)
    assert len(composition.pairwise("x", at={"x": [0, 1]}, scale="response")) == 3


def test_residuals_and_draws_keep_the_gaps(fit):
    mean = special.expit(fit.predict(scale="link")) * fit.family_params["p"]
    np.testing.assert_allclose(fit.fitted(), np.c_[mean, mean, mean])
    np.testing.assert_allclose(fit.predict(KEPT[["x", "g"]]), fit.fitted())
    pearson = KEPT[ENTRIES].sub(mean, axis=0).div(np.sqrt(mean * (1 - mean)), axis=0)
    np.testing.assert_allclose(fit.residuals(), pearson)
    draws = fit.simulate(2, seed=0)
    assert draws[1].isna().equals(KEPT[ENTRIES].isna())
    table = fit.check(49)
    assert table.loc[("b", "zeros"), "observed"] == (KEPT.b == 0).sum() and table.p_value.min() > 0.02
    assert [axes.get_title() for axes in jg.plot.residuals(fit, "pearson").axes[::2]] == ENTRIES


def test_shares_of_variance_are_by_entry(fit):
    eta = fit.predict(scale="link", effects="none").to_numpy()[:, None]
    given = special.expit(eta + np.sqrt(fit.covariance["g"].iloc[0, 0]) * GRID) * fit.family_params["p"]
    means = given @ (0.1 * stats.norm.pdf(GRID))
    marginal = means.var(ddof=1) / (means.var(ddof=1) + np.mean(means * (1 - means)))
    np.testing.assert_allclose(fit.r_squared().loc["marginal", ENTRIES], marginal, rtol=1e-6)
    assert fit.icc().shape == (2, 3)


@pytest.mark.slow
def test_profiles_and_resampling(fit, exact):
    upper = fit.confint(method="profile", parameters="x").upper.item()
    held = optimize.minimize(lambda rest: -occupancy_loglik(np.insert(rest, 1, upper)), exact.x[[0, 2, 3]])
    assert 2 * (held.fun - exact.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    for resamples in (fit.bootstrap(20, seed=0), fit.jackknife("g")):
        assert resamples.se["x"] == pytest.approx(fit.se["x"], rel=0.5)


def test_other_gaps_are_other_data(fit):
    table = VISITS.copy()
    table.loc[table.index[(table.a == 0) & table.b.notna()][0], "a"] = np.nan
    with pytest.raises(jg.InputError, match="different outcomes"):
        jg.compare(fit, jg.fit(FORMULA, table, family=occupancy, method="quadrature"))


@pytest.mark.slow
def test_functional_and_influence(fit, float64):
    functional = jg.functional.Functional(fit)
    (name,) = functional.data
    estimate = functional.fit({name: {"y": KEPT[ENTRIES].to_numpy()}})
    np.testing.assert_allclose(estimate.coef[name], fit.coef, atol=1e-4)
    change = fit.influence()[name, "x"]
    row = change.abs().nsmallest(len(change) // 2).index[-1]
    without = jg.fit(FORMULA, VISITS.drop(row), family=occupancy, method="quadrature")
    assert change[row] == pytest.approx(without.coef["x"] - fit.coef["x"], rel=0.15)


@approximate
@pytest.mark.slow
def test_several_devices_and_a_checkpoint(tmp_path):
    options = {"family": occupancy, "method": "laplace"}
    split = jg.fit(FORMULA, VISITS, device=jax.devices()[:2], checkpoint=tmp_path / "state", **options)
    assert split.loglik == pytest.approx(jg.fit(FORMULA, VISITS, **options).loglik, abs=1e-6)


def test_saving_and_pickling(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for copy in (
        jg.load(tmp_path / "fit", families={"occupancy": occupancy}),
        pickle.loads(pickle.dumps(fit)),
    ):
        pd.testing.assert_frame_equal(copy.predict(KEPT[["x", "g"]]), fit.predict(KEPT[["x", "g"]]))
        pd.testing.assert_frame_equal(copy.simulate(seed=1), fit.simulate(seed=1))
    scalar = jg.family(lambda y, eta, p, observed: y * eta, params={"p": "unit"})
    with pytest.raises(jg.InputError, match="vector=True"):
        jg.load(tmp_path / "fit", families={"occupancy": scalar})


def squares(y, eta):
    return -jnp.sum((y - eta) ** 2)


THIRD = jg.family(lambda y, eta: squares(y[2], eta), vector=True)


def predicted(formula, **options):
    return jg.fit(formula, SHARES, family=jg.family(squares, **options), method="laplace").predict()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.fit(FORMULA, VISITS, family="binomial"), "3 columns.*vector=True"),
        (lambda: jg.fit("cbind(a, b) ~ x", VISITS), "vector=True"),
        (lambda: jg.fit("a ~ x", VISITS, family=occupancy), r"cbind\(a, b, c\)"),
        (lambda: jg.fit("cbind(a, a) ~ x", VISITS, family=occupancy), "repeated"),
        (lambda: jg.fit("cbind(a, b) ~ b", VISITS, family=occupancy), "also a predictor"),
        (lambda: jg.fit(FORMULA, VISITS, family=occupancy, columns={"observed": "x"}), "cannot give"),
        (lambda: jg.fit(FORMULA, VISITS.assign(b=2 * VISITS.b), family=occupancy), "0 or 1.*has 2.*b = 2"),
        (lambda: jg.fit(FORMULA, VISITS.assign(b=np.inf), family=occupancy), "'b' must be finite"),
        (lambda: jg.fit(FORMULA, VISITS.replace({1.0: 0.0}), family=occupancy), "constant"),
        (lambda: jg.fit(FORMULA, SHARES.assign(b=0.5), family=dirichlet), "add up to 1.*b = 0.5"),
        (lambda: jg.fit("cbind(a, b) ~ x", SHARES, family=THIRD), "IndexError.*2 entries"),
        (lambda: jg.families.zero_inflated(occupancy), "zero_inflated.*vector=True"),
        (lambda: jg.families.censored(dirichlet), "censored.*vector=True"),
        (lambda: jg.family(squares, vector=True, gaussian=True), "gaussian="),
        (lambda: jg.Response.from_arrays(np.eye(3), np.eye(3), None, family=dirichlet), "from_arrays"),
        (lambda: jg.simulate(FORMULA, VISITS, {}, family=occupancy), "Model.simulate"),
        (lambda: predicted("cbind(a, b) ~ x", vector=True, mean=lambda eta: eta), "mean.*2 entries"),
        (lambda: predicted("a ~ x", mean=lambda eta: eta * jnp.ones(3)), "mean.*one number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jg.InputError, match=message):
        call()


def test_quantile_residuals_are_refused(fit):
    with pytest.raises(jg.InputError, match="no quantile residuals"):
        fit.residuals("quantile")
