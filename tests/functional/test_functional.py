"""The functional interface, against dense algebra and against finite differences of whole refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import jaxglmm as jg
from jaxglmm.functional import Functional

pytestmark = pytest.mark.usefixtures("float64")
TIGHT = {"tolerance": 1e-9, "standard_errors": False}


def table(seed=0):
    """Twenty subjects with five visits, in shuffled rows."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": np.repeat(np.arange(20), 5), "visit": np.tile(np.arange(5), 20)})
    rows["x"], rows["o"], rows["w"] = rng.normal(50, 10, 100), rng.normal(0, 0.2, 100), rng.uniform(1, 2, 100)
    rows["a"], rows["b"] = rng.integers(0, 6, (2, 100))
    eta = 0.03 * (rows.x - 50) + rows.o + rng.normal(0, 0.8, 20)[rows.g]
    rows["y"], rows["wait"] = eta + rng.normal(size=100), rng.exponential(np.exp(eta))
    return rows.sample(frac=1, random_state=seed)


def nudged(rows, direction, step):
    return rows.assign(**{name: rows[name] + step * change for name, change in direction.items()})


def intercepts(rows):
    return jg.Model({"y": jg.Response("y ~ x + (1 | g)", rows, offset="o", weights="w")})


def headline(estimate):
    return jnp.array(
        [*estimate.coef["y"], estimate.family_params["y"]["sigma"], estimate.covariance["g"][0, 0]]
    )


def refitted(rows):
    fit = intercepts(rows).fit(**TIGHT)
    return np.array([*fit.coef, fit.family_params["sigma"], fit.covariance["g"].iloc[0, 0]])


def arrays_of(rows):
    X = np.column_stack([np.ones(len(rows)), rows.x])
    return {"y": {"y": rows.y.to_numpy(), "offset": rows.o.to_numpy(), "weights": rows.w.to_numpy(), "X": X}}


def without_group_variance(rows):
    residuals = rows.y - rows.o
    return rows.assign(y=rows.y - 0.9 * residuals.groupby(rows.g).transform("mean"))


@pytest.fixture(scope="module")
def model():
    return Functional(intercepts(table()))


@pytest.fixture(scope="module")
def jacobian(model):
    """One compiled function for all tests: (data, start) -> the derivatives in the data, and the estimate."""

    def estimates(data, start):
        estimate = model.fit(data, start=start)
        return headline(estimate), estimate

    return jax.jit(jax.jacrev(estimates, has_aux=True))


def along(derivatives, change):
    pairs = zip(jax.tree.leaves(derivatives), jax.tree.leaves(change), strict=True)
    return sum(np.tensordot(own, step, step.ndim) for own, step in pairs)


def assert_matches_refits(jacobian, start, rows, column):
    derivatives, estimate = jacobian(arrays_of(rows), start)
    direction = {column: np.random.default_rng(1).normal(size=len(rows))}
    change = jax.tree.map(np.subtract, arrays_of(nudged(rows, direction, 1)), arrays_of(rows))
    expected = (refitted(nudged(rows, direction, 1e-3)) - refitted(nudged(rows, direction, -1e-3))) / 2e-3
    assert estimate.converged and estimate.determined
    np.testing.assert_allclose(headline(estimate), refitted(rows), rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(along(derivatives, change), expected, rtol=1e-4, atol=1e-8)
    return estimate


@pytest.mark.parametrize("column", ["y", "o", "w", "x"])
def test_gradients_of_estimates_match_refits(model, jacobian, column):
    assert_matches_refits(jacobian, model.params, table(), column)


def test_a_variance_reaches_zero_stays_there_and_can_leave(model, jacobian):
    estimate = assert_matches_refits(jacobian, model.params, without_group_variance(table()), "y")
    assert estimate.covariance["g"][0, 0] < 1e-12
    at_zero = model.params | {"covariance": {"g": np.zeros(1)}}
    assert assert_matches_refits(jacobian, at_zero, table(), "y").covariance["g"][0, 0] > 0.1


@pytest.mark.parametrize(("name", "value"), [("y", np.nan), ("weights", -1.0), ("X", None)])
def test_a_failed_fit_says_so_and_gives_no_numbers(model, jacobian, name, value):
    data = jax.tree.map(np.copy, arrays_of(table()))
    data["y"][name][0] = value
    if name == "X":
        data["y"]["X"][:] = 1.0  # of less than full rank
    derivatives, estimate = jacobian(data, model.params)
    assert not estimate.converged
    assert np.isnan(headline(estimate)).all() and np.isnan(derivatives["y"]["y"]).all()


def test_fits_are_batched_with_a_flag_each_and_no_callback(model):
    tables = [table(), table().assign(y=table(1).y), table().assign(y=np.inf)]
    batched = jax.jit(jax.vmap(lambda y: model.fit({"y": {"y": y}})))
    outcomes = np.stack([rows.y for rows in tables])
    lowered = batched.lower(outcomes)
    estimates = lowered.compile()(outcomes)
    assert "callback" not in lowered.as_text()
    assert estimates.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(
        estimates.coef["y"][:2], [refitted(rows)[:2] for rows in tables[:2]], rtol=1e-7
    )


def test_loglik_with_correlated_errors_and_multiple_membership_is_a_dense_normal():
    rows = table().iloc[:90]
    response = jg.Response("y ~ x + (1 + o | mm(a, b))", rows, errors=jg.Errors("ar1", "g", "visit"))
    model = Functional(jg.Model({"y": response}, covariance={"mm(a, b)": "diagonal"}))
    members = np.eye(6)[rows.a] + np.eye(6)[rows.b]
    slopes, same = np.column_stack([np.ones(90), rows.o]), np.equal.outer(*[rows.g.to_numpy()] * 2)

    def moments(params, data):
        own = model.constrain(params)
        errors = own["error_covariance"]["y"][np.ix_(rows.visit, rows.visit)] * same
        variance = errors + members @ members.T * (slopes @ own["covariance"]["mm(a, b)"] @ slopes.T)
        return data["y"]["offset"] + data["y"]["X"] @ own["coef"]["y"], variance

    def dense(params, data):
        return jax.scipy.stats.multivariate_normal.logpdf(data["y"]["y"], *moments(params, data))

    params, data = jax.tree.map(lambda own: 0.9 * own, model.params), model.data
    ours = jax.jit(jax.value_and_grad(model.loglik, (0, 1)))
    found, expected = ours(params, data), jax.jit(jax.value_and_grad(dense, (0, 1)))(params, data)
    del found[1][1]["y"]["weights"], expected[1][1]["y"]["weights"]
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-6, atol=1e-8), found, expected)

    kept = np.arange(90) % 4 > 0
    data["y"]["weights"] = 1.0 * kept
    mean, variance = jax.device_get(jax.jit(moments)(params, data))
    deleted = multivariate_normal(mean[kept], variance[np.ix_(kept, kept)]).logpdf(rows.y[kept])
    assert ours(params, data)[0] == pytest.approx(deleted, abs=1e-7)


def test_float32_is_refused(model):
    with jax.enable_x64(False):
        for call in (model.fit, lambda: jax.grad(model.loglik)(model.params)):
            with pytest.raises(jg.InputError, match="jax_enable_x64"):
                call()
    with pytest.raises(jg.InputError, match=r"\['offset'\] is float32.*astype"):
        jax.jit(lambda offset: model.fit({"y": {"offset": offset}}))(np.zeros(100, np.float32))
    with pytest.raises(jg.InputError, match="is float32"):
        model.loglik(jax.tree.map(np.float32, model.params))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"z": {}}, "unknown key 'z'"),
        ({"y": {"weight": np.ones(100)}}, "unknown key 'weight'"),
        ({"y": np.ones(100)}, "must be a dict"),
        ({"y": {"y": np.ones(99)}}, r"shape \(100,\)"),
        ({"y": {"y": ["a"] * 100}}, "array of numbers"),
    ],
)
def test_bad_data_are_named(model, data, message):
    with pytest.raises(jg.InputError, match=message):
        model.loglik(model.params, data)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"method": "ep"}, marks=pytest.mark.slow),
        {"method": "quadrature"},
        pytest.param({"method": "fully_exponential", "variance_correction": "draws"}, marks=pytest.mark.slow),
    ],
)
def test_every_method_gives_the_estimates_of_its_fit_and_their_derivatives(options):
    def counts(shift):
        rows = table().assign(o=shift * np.sin(np.arange(len(table()))))
        return jg.fit("a ~ x + (1 | g)", rows, family="poisson", offset="o", tolerance=1e-7, **options)

    fit = counts(0.0)
    model, direction = Functional(fit), np.sin(np.arange(len(table())))
    variance, slope = jax.jvp(
        lambda shift: model.fit({"a": {"offset": shift * direction}}).covariance["g"][0, 0], (0.0,), (1.0,)
    )
    above, below = (counts(shift).covariance["g"].iloc[0, 0] for shift in (1e-3, -1e-3))
    assert variance == pytest.approx(fit.covariance["g"].iloc[0, 0], rel=1e-6)
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-3)


@pytest.mark.slow
def test_nodes_are_chosen_for_a_model_that_was_never_fitted_even_inside_a_trace():
    counts = jg.Model({"a": jg.Response("a ~ x + (1 | g)", table(), family="poisson")})
    model = Functional(counts, method="quadrature")
    coef = jax.jit(lambda: model.fit().coef["a"])()
    np.testing.assert_allclose(coef, counts.fit("quadrature").coef, atol=1e-5)


@jg.family
def exponential(y, eta):
    return -eta - y * jnp.exp(-eta)


def joint(rows):
    return jg.Model({
        "y": jg.Response("y ~ x + (1 |s| g)", rows.iloc[:70]),
        "wait": jg.Response("wait ~ x + (1 |s| g)", rows, family=exponential, offset="o"),
    })  # fmt: skip


@pytest.mark.slow
def test_a_joint_model_with_a_users_family_matches_refits():
    rows, direction = table(), {"o": np.random.default_rng(2).normal(size=100)}
    model = Functional(joint(rows))

    def covariance(step):
        return model.fit({"wait": {"offset": rows.o.to_numpy() + step * direction["o"]}}).covariance["s"]

    below, at, above = (
        joint(nudged(rows, direction, step)).fit(**TIGHT).covariance["s"] for step in (-1e-4, 0.0, 1e-4)
    )
    value, derivative = jax.jit(lambda: jax.jvp(covariance, (0.0,), (1.0,)))()
    np.testing.assert_allclose(value, at, rtol=1e-6)
    np.testing.assert_allclose(derivative, (above - below) / 2e-4, rtol=1e-4)


@pytest.mark.slow
def test_the_hessian_of_the_loglik_gives_the_standard_errors_of_a_laplace_fit():
    fit = jg.fit("wait ~ x + (1 | g)", table(), family=exponential, method="laplace", tolerance=1e-9)
    model = Functional(fit)

    def loglik(vector):
        return model.loglik(model.params | {"coef": {"wait": vector[:2]}, "covariance": {"g": vector[2:]}})

    estimate = np.concatenate([fit.coef, model.params["covariance"]["g"]])
    assert jax.jit(loglik)(estimate) == pytest.approx(fit.loglik, abs=1e-8)
    covariance = np.linalg.inv(-jax.jit(jax.hessian(loglik))(estimate))
    np.testing.assert_allclose(covariance[:2, :2], fit.vcov, rtol=1e-3)
