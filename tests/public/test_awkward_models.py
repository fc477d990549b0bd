"""Awkward groupings, scales and degenerate data, and new rows that differ from the fitted ones."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxglmm as jg
from jaxglmm.exceptions import ApproximationWarning, ConvergenceWarning, DataWarning, InputError
from tests.awkward import (
    BINARY,
    COUNT,
    NORMAL,
    assert_dense_maximum,
    assert_same_fit,
    close,
    fixed_matrix,
    reloaded,
    same_level,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_a_subject_who_lacks_one_response_keeps_the_other(table):
    def joint(scores, counts, order):
        responses = {
            "y": jg.Response("y ~ x + (1 |both| g)", scores),
            "count": jg.Response("count ~ x + (1 |both| g)", counts, family="poisson"),
        }
        return jg.Model({name: responses[name] for name in order}).fit()

    table = table.assign(y=table.y + np.sin(table.g))
    gaps = table.assign(y=table.y.mask(table.g == 0), count=table["count"].mask(table.g == 7))
    fit = joint(gaps, gaps, ["count", "y"])
    assert_same_fit(fit, joint(table[table.g != 0], table[table.g != 7], ["y", "count"]))
    assert (fit.n_obs, fit.n_dropped) == (2 * 180 - 6 - 12, 6 + 12)
    # The missing response is predicted through the correlation.
    G, own = fit.covariance["both"], fit.effects["both"].loc[0]
    close(own["y"], G.loc["y", "count"] / G.loc["count", "count"] * own["count"])
    close(fit.predict(gaps)["y"][0], fit.coef["y"] @ np.array([1, table.x[0]]) + own["y"])


def test_nested_labels_are_never_joined_as_text(table, tmp_path):
    table = table.assign(school=np.array([1, 11, 111, 2, 12])[table.g // 4])
    table = table.assign(room=np.array([1, 11, 111, 2])[table.g % 4], y=table.y + 0.4 * (table.g // 4))
    fit = reloaded(jg.fit("y ~ x + arm + (1 | school/room)", table), tmp_path)
    A, B, eye = same_level(table.school), same_level(table.g), np.eye(len(table))
    assert_dense_maximum(fit, table, lambda a, b, e: a**2 * A + b**2 * B + e**2 * eye, [0.5] * 3)
    assert set(fit.effects["school:room"].index) == set(zip(table.school, table.room, strict=True))
    close(fit.predict(table[::-1]), fit.fitted()[::-1])
    new_room = table[:1].assign(room=12)
    close(fit.predict(new_room), fit.predict(new_room, effects="none") + fit.effects["school"].loc[1].item())


def test_members_add_up_in_one_pool(table):
    rng = np.random.default_rng(1)
    pool = np.array([f"t{k}" for k in range(21)], dtype=object)
    first, second = table.g.to_numpy(), rng.integers(0, 21, len(table))  # t20 is only ever second
    second[:10] = first[:10]
    absent = table.h.to_numpy() < 3
    Z = np.eye(21)[first] * 2 + np.eye(21)[second] * ~absent[:, None]
    table = table.assign(a=pool[first], b=np.where(absent, None, pool[second]))
    fit = jg.fit("y ~ x + arm + (1 | mm(a, a, b))", table)
    assert_dense_maximum(fit, table, lambda g, e: g**2 * Z @ Z.T + e**2 * np.eye(len(Z)), [0.5, 0.5])
    assert fit.n_dropped == 0
    (effects,) = fit.effects.values()
    close(fit.predict(table), fixed_matrix(table) @ fit.coef + Z @ effects.loc[pool].to_numpy().ravel())


@pytest.mark.parametrize("visits", [[1, 2, 5], pytest.param(["1", "2", "10"], marks=pytest.mark.slow)])
def test_ar1_counts_the_lag_between_visits(table, visits):
    subject, visit = np.divmod(np.arange(90), 3)
    table, times = table[:90].assign(id=subject, visit=np.array(visits)[visit]), np.array(visits, dtype=int)
    lags = np.abs(np.subtract.outer(times[visit], times[visit]))
    table = table.sample(frac=0.9, random_state=1)
    lags, together = lags[np.ix_(table.index, table.index)], same_level(table.id)
    table["y"] = table.x + np.linalg.cholesky(0.5 * together * 0.7**lags) @ table.z
    fit = jg.fit("y ~ x + arm", table, errors=jg.Errors("ar1", "id", "visit"))
    sd, rho = assert_dense_maximum(fit, table, lambda sd, rho: sd**2 * together * rho**lags, [0.5, 0.5])
    close(fit.error_covariance["y"].loc["2", str(visits[2])], sd**2 * rho ** (times[2] - 2))


def test_an_intercept_and_a_slope_apart_are_two_groups(table, tmp_path):
    fit = jg.fit("y ~ x + arm + (1 | g) + (0 + x | g)", table)
    ZZ, xx, eye = same_level(table.g), np.outer(table.x, table.x), np.eye(len(table))
    sds = assert_dense_maximum(fit, table, lambda a, b, e: (a**2 + b**2 * xx) * ZZ + e**2 * eye, [0.5] * 3)
    close([fit.covariance[name].iloc[0, 0] for name in ("g", "g.x")], sds[:2] ** 2)
    levels, slopes = (fit.effects[name].loc[table.g].to_numpy().ravel() for name in ("g", "g.x"))
    for predicted in (fit.fitted(), reloaded(fit, tmp_path).predict(table)):
        close(predicted, fixed_matrix(table) @ fit.coef + levels + slopes * table.x)


@pytest.mark.parametrize(("formula", "family"), [(BINARY, "binomial"), (COUNT, "poisson")])
def test_a_fixed_level_at_one_end_is_named_and_a_random_one_is_normal(table, formula, family):
    outcome, end = ("won", 1) if family == "binomial" else ("count", 0)
    fit = jg.fit(formula, table.assign(**{outcome: table[outcome].mask(table.g == 3, end)}), family=family)
    assert fit.converged
    assert fit.effects["g"].loc[3].item() * (2 * end - 1) > 0

    stuck = table.assign(**{outcome: table[outcome].mask(table.arm == "c", end)})
    with pytest.warns() as caught:
        fit = jg.fit(formula, stuck, family=family)
    assert any(own.category is DataWarning and "'arm'" in str(own.message) for own in caught)
    # In the limit those rows say nothing about the other coefficients.
    rest = jg.fit(formula, stuck[stuck.arm != "c"], family=family)
    close(fit.coef[rest.coef.index], rest.coef, 1e-3)
    assert not fit.se["arm[T.c]"] < abs(fit.coef["arm[T.c]"])


def plain_glm(X, y, family):
    """Coefficients and their standard errors under the canonical link, by Newton's method."""
    beta = np.zeros(X.shape[1])
    for _ in range(50):
        mean = {"normal": lambda eta: eta, "poisson": np.exp, "binomial": special.expit}[family](X @ beta)
        variance = {"normal": np.full(len(y), np.mean((y - mean) ** 2)), "poisson": mean}.get(
            family, mean * (1 - mean)
        )
        information = X.T @ (X * (1 if family == "normal" else variance[:, None]))
        beta = beta + np.linalg.solve(information, X.T @ (y - mean))
    return beta, np.sqrt(np.diag(np.linalg.inv(information)) * (variance[0] if family == "normal" else 1))


@pytest.mark.parametrize(("outcome", "family"), [("y", "normal"), ("count", "poisson"), ("won", "binomial")])
def test_no_group_variance_gives_the_plain_glm(table, outcome, family):
    alike = pd.concat([table[::10].assign(g=g) for g in range(10)])
    beta, se = plain_glm(fixed_matrix(alike), alike[outcome].to_numpy(), family)
    fit = jg.fit(f"{outcome} ~ x + arm + (1 | g)", alike, family=family)
    assert fit.converged and fit.at_boundary
    assert fit.covariance["g"].iloc[0, 0] == 0
    assert len(fit.history) < 30
    close(fit.coef, beta)
    close(fit.se, se)
    close(fit.effects["g"], 0)
    close(fit.predict(alike, interval=0.9), fit.predict(alike, effects="none", interval=0.9))


def test_no_random_term_gives_the_plain_glm(table, tmp_path):
    fit = reloaded(jg.fit("count ~ x + arm", table, family="poisson"), tmp_path)
    beta, se = plain_glm(fixed_matrix(table), table["count"].to_numpy(), "poisson")
    close(fit.coef, beta)
    close(fit.se, se)
    close(fit.predict(table), np.exp(fixed_matrix(table) @ beta))
    close(fit.loglik, stats.poisson.logpmf(table["count"], fit.fitted()).sum())
    assert fit.covariance == {} and not fit.at_boundary
    assert fit.bootstrap(2, seed=1).n_failed == 0


@pytest.mark.parametrize(
    ("outcome", "family", "factor"),
    [
        ("y", "normal", 1e6),
        ("y", "normal", 1e-6),
        pytest.param("cost", "gamma", 1e6, marks=pytest.mark.slow),
        ("won", "binomial", 1),
    ],
)
def test_years_incomes_and_doses_give_the_z_values_of_scaled_columns(table, outcome, family, factor):
    raw = table.assign(year=1995 + np.arange(180) % 26, income=1e5 + 2e4 * table.z, dose=1e-6 * (3 + table.x))
    names = ["year", "income", "dose"]
    scaled = raw.assign(**{name: stats.zscore(raw[name]) for name in names})
    formula = f"{outcome} ~ year + income + dose + (1 | g)"
    fit = jg.fit(formula, raw.assign(**{outcome: raw[outcome] * factor}), family=family)
    expected = jg.fit(formula, scaled, family=family)
    assert fit.converged and not fit.at_boundary
    close((fit.coef / fit.se)[names], (expected.coef / expected.se)[names])
    close(fit.loglik + len(table) * np.log(factor) - expected.loglik, 0)
    close(fit.predict(raw, interval=0.9) / factor, expected.predict(scaled, interval=0.9))


def test_a_response_far_from_zero_keeps_its_standard_errors(table):
    close(jg.fit(NORMAL, table.assign(y=table.y + 1e9)).se, jg.fit(NORMAL, table).se)


def test_one_wild_covariate_value_is_not_separation(table):
    wild = table.assign(x=table.x.mask(table.index == table.won.idxmax(), 99999))
    fit = jg.fit(BINARY, wild, family="binomial")
    # That row is predicted perfectly, so it adds nothing to the score.
    assert fit.converged
    close(fit.coef, jg.fit(BINARY, wild[wild.x < 99999], family="binomial").coef)


def test_one_room_in_each_school_leaves_the_split_of_the_variance_open(table):
    with pytest.warns(ConvergenceWarning, match="do not determine.*'g:room'"):
        fit = jg.fit("y ~ x + arm + (1 | g/room)", table.assign(room=1))
    close(sum(G.iloc[0, 0] for G in fit.covariance.values()), jg.fit(NORMAL, table).covariance["g"])
    assert fit.variance_components.se.isna().all()


def test_aliased_columns_are_dropped_in_prediction_too(table, tmp_path):
    expected = jg.fit(NORMAL, table)
    with pytest.warns(DataWarning, match="'x2'"):
        fit = reloaded(jg.fit("y ~ x + x2 + arm + (1 | g)", table.assign(x2=2 * table.x)), tmp_path)
    assert_same_fit(fit, expected)
    assert "x2" in str(fit.summary()).replace("x + x2", "")
    close(fit.predict(table.assign(x2=2 * table.x), interval=0.9), expected.predict(table, interval=0.9))


def test_an_empty_cell_costs_one_coefficient(table):
    table = table.assign(u=table.x > 0, cell=table.arm + np.where(table.x > 0, "+", "-"))
    table = table[table.cell != "c+"]
    with pytest.warns(DataWarning, match=r"arm\[T.c\]:C\(u\)"):
        fit = jg.fit("y ~ arm * C(u) + (1 | g)", table)
    cells = jg.fit("y ~ cell + (1 | g)", table)
    assert fit.n_params == cells.n_params
    close(fit.predict(table, interval=0.9), cells.predict(table, interval=0.9))


def test_binary_pairs_warn_and_name_a_better_method():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(40), 2), rng.normal(size=80)
    pairs = {"g": g, "x": x, "won": rng.binomial(1, special.expit(0.5 * x + rng.normal(0, 3, 40)[g]))}
    # It is a ConvergenceWarning if the approximation is so poor that its equations have no root.
    with pytest.warns((ApproximationWarning, ConvergenceWarning), match="poor.*method='quadrature'"):
        fit = jg.fit("won ~ x + (1 | g)", pairs, family="binomial", method="fully_exponential")
    assert np.isfinite(fit.coef).all()
    assert "quadrature" in str(fit.summary())


@pytest.mark.parametrize(
    "terms",
    ["scale(x) + arm", "poly(x, 3)", "bs(x, df=3)", "cr(x, df=3, constraints='center')", "center(x):arm"],
)
def test_a_row_predicted_alone_is_its_fitted_value(table, terms, tmp_path):
    fit = jg.fit(f"y ~ {terms} + (1 | g)", table)
    for own in (fit, reloaded(fit, tmp_path)):
        for row in (table.x.idxmin(), 17, table.x.idxmax()):
            close(own.predict(table.loc[[row]]), fit.fitted()[row], 1e-10)


def test_new_rows_are_matched_by_label(table):
    fit = jg.fit(NORMAL, table)
    new = pd.DataFrame(
        {
            "x": 0.5,
            "arm": pd.Categorical(list("cbc"), ["c", "b"]),
            "g": pd.Categorical([9, 2, 77], [77, 9, 2]),
        }
    )
    X, effects = fixed_matrix(new), fit.effects["g"].Intercept
    predicted = fit.predict(new, interval=0.95)
    close(predicted.estimate, X @ fit.coef + [effects[9], effects[2], 0])
    close(predicted.se[2] ** 2, X[2] @ fit.vcov @ X[2] + fit.covariance["g"].iloc[0, 0])
    for population in ("none", "average"):
        close(fit.predict(new[["x", "arm"]], effects=population), X @ fit.coef)
    with pytest.raises(InputError, match="'arm' has the level 'd'"):
        fit.predict(new.assign(arm="d"))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, eta: jnp.array([y, eta]), "returns an array"),
        (lambda y, eta: -eta if eta > 0 else y, "branches in Python"),
        # The unused branch of a where still reaches the derivative.
        (
            lambda y, eta: y * eta - jnp.exp(eta) + jnp.where(y < 90, 0, jnp.sqrt(0 * eta**2 + 99.0 - y)),
            r"(?=.*derivative)(?=.*row 105\b)",
        ),
    ],
)
def test_a_faulty_family_is_named(table, function, message):
    table.index += 100
    table.loc[105, "count"], table.loc[101, "x"] = 99, np.nan
    with pytest.raises(InputError, match=f"(?=.*mine)(?=.*{message})"):
        jg.fit(COUNT, table, family=jg.family(function, name="mine"))


def test_new_rows_without_their_group_are_told_how_to_do_without(table):
    with pytest.raises(InputError, match=r"no column 'g'.*effects='none'"):
        jg.fit(NORMAL, table).predict(table[["x", "arm"]])


@pytest.mark.parametrize(
    "name, hint", [("nAGQ", "method='quadrature'"), ("REML", "'reml'"), ("metod", "'method'")]
)
def test_an_unknown_argument_gets_a_hint(table, name, hint):
    with pytest.raises(TypeError, match=hint):
        jg.fit(NORMAL, table, **{name: 1})


@pytest.fixture(scope="module")
def exposed():
    rng, level = np.random.default_rng(0), np.repeat(np.arange(12), 6)
    days, x = rng.integers(5, 60, 72), np.tile([0.0, 1, 2, 3, 4, 5], 12)
    y = rng.poisson(0.2 * days * np.exp(0.4 * rng.normal(size=12))[level])
    return pd.DataFrame({"y": y, "days": days, "x": x, "a": level})


def test_an_exposure_that_is_not_logged_is_pointed_out(exposed):
    with pytest.warns(jg.DataWarning, match=r"write offset\(log"):
        jg.Model({"y": jg.Response("y ~ x + (1 | a)", exposed, family="poisson", offset="days")})
    with pytest.raises(jg.InputError, match=r"Add offset\(log\(days\)\) to the formula"):
        jg.Response("y ~ x + (1 | a)", exposed, family="poisson", offset="log(days)")


def test_what_follows_a_fit_speaks_to_a_user_of_r(exposed):
    fit = jg.fit("y ~ x + offset(log(days)) + (1 | a)", exposed, family="poisson", method="laplace")
    with pytest.raises(TypeError, match=r"no argument 'type'\. Use scale="):
        fit.predict(type="link")
    with pytest.raises(TypeError, match=r"jaxglmm.compare"):
        fit.anova(fit)
    assert fit.marginal_means().attrs["notes"] == [f"At x = 2.5, days = {exposed.days.mean():.4g}."]
