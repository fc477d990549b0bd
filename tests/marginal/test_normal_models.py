"""Every structure of G and R against a dense multivariate normal, and equivalences between them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import jaxglmm as jg
from jaxglmm import covariance
from tests.dense import dense_g, dense_z

pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")
VISITS = np.array([1, 2, 3, 5])


@pytest.fixture(scope="module")
def data():
    """Thirty subjects seen at four visits, twice at each, with a fifth of the rows missing."""
    rng = np.random.default_rng(3)
    rows = pd.MultiIndex.from_product(
        [range(30), VISITS, range(2)], names=["subject", "visit", "repeat"]
    ).to_frame(index=False)
    place, correlation = np.searchsorted(VISITS, rows.visit), 0.6 ** np.abs(VISITS[:, None] - VISITS)
    by_visit = rng.multivariate_normal(np.zeros(4), 2 * correlation, 30)[rows.subject, place]
    rows = rows.assign(
        x=rng.normal(size=240), rater=rng.integers(0, 6, 240), reliability=rng.uniform(0.5, 2, 240)
    )
    rows["y"] = 1 + 0.5 * rows.x + by_visit + rng.normal(size=6)[rows.rater] + rng.normal(size=240)
    rows["passed"] = rng.random(240) < stats.norm.cdf(0.5 * by_visit + rng.normal(size=30)[rows.subject])
    return rows.sample(frac=0.8, random_state=0)


def assert_is_dense_fit(fit, R):
    """The log-likelihood, generalised least squares and the BLUPs, at the fitted covariances."""
    design = fit._record.design
    (response,) = design.responses
    X, y, Z = response.predictors.X.values, response.y, dense_z(design, response)
    G = dense_g(design, [matrix.to_numpy() for matrix in fit.covariance.values()])
    V = Z @ G @ Z.T + R
    information = X.T @ np.linalg.solve(V, X)
    beta = np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    restriction = -0.5 * np.linalg.slogdet(information / (2 * np.pi))[1] if fit.reml else 0.0
    assert fit.converged
    assert fit.loglik == pytest.approx(
        stats.multivariate_normal.logpdf(y, X @ beta, V) + restriction, abs=1e-7
    )
    assert_allclose(fit.coef, beta, atol=1e-4)
    assert_allclose(fit.vcov, np.linalg.inv(information), rtol=1e-6, atol=1e-10)
    gain = G @ Z.T @ np.linalg.inv(V)
    assert_allclose(
        np.concatenate([own.to_numpy().ravel() for own in fit.effects.values()]),
        gain @ (y - X @ fit.coef),
        atol=1e-6,
    )
    errors = np.concatenate([own.to_numpy().ravel() for own in fit.effect_se.values()])
    assert_allclose(errors**2, np.diag(G - gain @ Z @ G), atol=1e-8)


@covariance.structure(start=[1.0, 1.0])
def exponential_decay(theta):
    return theta[0] ** 2 * jnp.exp(-np.abs(VISITS[:, None] - VISITS) * theta[1] ** 2)


STRUCTURES = {
    "unstructured": "unstructured",
    "diagonal": "diagonal",
    "compound symmetry": "compound_symmetry",
    "ar1": "ar1",
    "toeplitz": "toeplitz",
    "reduced rank": covariance.reduced_rank(2),
    "zeros": covariance.unstructured(zero=[(0, 3), (1, 3)]),
    "fixed": covariance.unstructured(fixed={0: 2.0}),
    "known": covariance.known(np.eye(4) + 1),
    "a user's": exponential_decay,
}
BY_VISIT = "y ~ x + (0 + C(visit) | subject) + (1 | rater)"


@pytest.mark.parametrize("name", STRUCTURES)
def test_structures_of_g(data, name):
    fit = jg.fit(BY_VISIT, data, covariance={"subject": STRUCTURES[name]})
    assert_is_dense_fit(fit, fit.family_params["sigma"] ** 2 * np.eye(len(data)))


@pytest.mark.parametrize(
    "structure", ["diagonal", "ar1", covariance.reduced_rank(1)], ids=["diagonal", "ar1", "rank 1"]
)
def test_plain_em_reaches_the_same_answer(data, structure):
    model = jg.Model({"y": jg.Response(BY_VISIT, data)}, covariance={"subject": structure})
    accelerated, plain = model.fit(), model.fit(accelerate=False)
    assert plain.converged and len(plain.history) > len(accelerated.history)
    assert np.all(np.diff(plain.history.loglik) > -1e-9)
    assert_allclose(plain.covariance["subject"], accelerated.covariance["subject"], atol=1e-4)


def test_maximum_and_errors_match_a_dense_optimiser(data):
    fit = jg.fit(BY_VISIT, data, covariance={"subject": "ar1"})
    same = {
        name: np.equal.outer(data[name].to_numpy(), data[name].to_numpy()) for name in ("subject", "rater")
    }
    lags, X = (
        np.abs(np.subtract.outer(data.visit.to_numpy(), data.visit.to_numpy())),
        np.c_[np.ones(len(data)), data.x],
    )

    def deviance(p):
        V = p[0] * p[1] ** lags * same["subject"] + p[2] * same["rater"] + p[3] ** 2 * np.eye(len(data))
        return -stats.multivariate_normal.logpdf(
            data.y, X @ p[4:], stats.Covariance.from_cholesky(np.linalg.cholesky(V))
        )

    best = minimize(
        deviance,
        [2, 0.5, 1, 1, 1, 0.5],
        bounds=[(0.01, 9), (0, 0.95), (0.01, 9), (0.1, 9), (-9, 9), (-9, 9)],
        tol=1e-13,
    ).x
    steps = 1e-3 * np.eye(6)
    hessian = [
        [sum(s * t * deviance(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    found = fit.variance_components.loc[[("subject", "var"), ("subject", "rho"), ("rater", "var(Intercept)")]]
    assert_allclose([*found.estimate, *fit.family_params], best[:4], rtol=1e-3)
    assert_allclose(
        [*found.se, *fit.family_params_se], np.sqrt(np.diag(np.linalg.inv(hessian)))[:4], rtol=2e-3
    )


@pytest.mark.parametrize(
    "structure, reml", [("ar1", False), ("compound_symmetry", False), ("unstructured", True)]
)
def test_structures_of_r(data, structure, reml):
    rows = data[data.repeat == 0]
    errors = jg.Errors(structure, "subject", "visit")
    fit = jg.fit("y ~ x + (1 | rater)", rows, errors=errors, columns={"precision": "reliability"}, reml=reml)
    place, scale = np.searchsorted(VISITS, rows.visit), rows.reliability.to_numpy() ** -0.5
    R = fit.error_covariance["y"].to_numpy()[np.ix_(place, place)] * np.outer(scale, scale)
    assert_is_dense_fit(fit, R * np.equal.outer(rows.subject.to_numpy(), rows.subject.to_numpy()))


def test_variance_by_stratum_with_known_precisions(data):
    fit = jg.fit(
        "y ~ x + (1 | subject)",
        data,
        params={"sigma": "~ 0 + C(repeat)"},
        columns={"precision": "reliability"},
        reml=True,
    )
    assert_is_dense_fit(
        fit, np.diag(np.exp(2 * fit.family_params.to_numpy())[data.repeat] / data.reliability)
    )


def test_known_covariance_among_levels(data):
    kinship = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(33), range(33))))
    fit = jg.fit("y ~ x + (1 + x | subject) + (1 | rater)", data, level_covariance={"subject": kinship})
    assert len(fit.effects["subject"]) == 33
    assert_is_dense_fit(fit, fit.family_params["sigma"] ** 2 * np.eye(len(data)))


def test_residual_variance_of_zero_is_a_boundary(r_data):
    """Without a nugget this is the AR(1) model for the errors."""
    data = r_data("lme4", "sleepstudy").assign(y=lambda rows: rows.groupby("Subject").Reaction.cumsum())
    in_g = jg.fit("y ~ Days + (0 + C(Days) | Subject)", data, covariance={"Subject": "ar1"})
    in_r = jg.fit("y ~ Days", data, errors=jg.Errors("ar1", "Subject", "Days"))
    assert in_g.converged and in_g.at_boundary and in_r.converged
    assert in_g.loglik == pytest.approx(in_r.loglik, abs=1e-4)


def test_variances_that_cannot_be_told_apart_are_named(data):
    with pytest.warns(
        jg.ConvergenceWarning, match="do not determine the covariance of 'subject' and the sigma"
    ):
        fit = jg.fit(BY_VISIT, data[data.repeat == 0], covariance={"subject": "diagonal"})
    assert fit.se.notna().all() and fit.family_params_se.isna().all()


@pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
@pytest.mark.parametrize("method", ["first_order", "corrected_mean", "fully_exponential", "laplace", "ep"])
def test_compound_symmetry_in_r_is_an_intercept_in_g_inside_a_joint_model(data, method):
    """Integrating out a normal response's own intercept is exact, so no method may see a difference."""
    data = data.assign(school=data.subject // 2, y=data.y + 2 * np.cos(data.subject * 2.0))
    passed = jg.Response("passed ~ 1 + (1 |school| school)", data, family="binomial", link="probit")
    in_g = jg.Response("y ~ x + (1 |school| school) + (1 | subject)", data)
    in_r = jg.Response("y ~ x + (1 |school| school)", data, errors=jg.Errors("compound_symmetry", "subject"))
    first, second = (jg.Model({"y": y, "passed": passed}).fit(method) for y in (in_g, in_r))
    assert first.converged and second.converged
    assert second.loglik == pytest.approx(first.loglik, abs=5e-4)
    assert_allclose(second.covariance["school"], first.covariance["school"], atol=5e-4)
    assert_allclose(second.error_covariance["y"].iloc[0, 1], first.covariance["subject"], rtol=2e-4)


def test_quadrature_takes_correlated_errors_inside_a_joint_model(data):
    """With no covariance between the responses, the joint likelihood is the product of theirs."""
    rows = data[data.repeat == 0].assign(school=lambda rows: rows.subject // 2)
    responses = {
        "y": jg.Response("y ~ x + (1 | school)", rows, errors=jg.Errors("ar1", "subject", "visit")),
        "passed": jg.Response("passed ~ 1 + (1 | school)", rows, family="binomial", link="probit"),
    }
    linked = {
        "y": jg.Response("y ~ x + (1 |s| school)", rows, errors=jg.Errors("ar1", "subject", "visit")),
        "passed": jg.Response("passed ~ 1 + (1 |s| school)", rows, family="binomial", link="probit"),
    }
    apart = sum(jg.Model({name: own}).fit("quadrature").loglik for name, own in responses.items())
    assert jg.Model(linked, covariance={"s": "diagonal"}).fit("quadrature").loglik == pytest.approx(
        apart, abs=5e-4
    )


def test_reml_needs_normal_responses(data):
    with pytest.raises(jg.InputError, match=r"REML needs every response to be normal.*'passed' is binomial"):
        jg.fit("passed ~ x + (1 | subject)", data, family="binomial", reml=True)


def test_a_warm_start_leaves_a_residual_variance_of_zero():
    kinship = np.exp(-np.abs(np.subtract.outer(range(30), range(30))) / 5)
    smooth, options = np.sin(np.arange(30) / 4), {"level_covariance": {"g": pd.DataFrame(kinship)}}
    at_zero = jg.fit("y ~ 1 + (1 | g)", {"y": smooth, "g": range(30)}, **options)
    assert "'sigma' of 'y' is at the end of its range" in at_zero.summary()
    noisy = {"y": smooth + 0.6 * np.random.default_rng(1).normal(size=30), "g": range(30)}
    cold, warm = (jg.fit("y ~ 1 + (1 | g)", noisy, start=start, **options) for start in (None, at_zero))
    assert not warm.at_boundary and warm.loglik == pytest.approx(cold.loglik, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1e6])
def test_units_of_a_level_covariance_and_of_a_start_change_nothing(data, unit):
    formula = "y ~ x + (1 | subject)"
    plain = jg.fit(formula, data)
    scaled = jg.fit(formula, data, level_covariance={"subject": pd.DataFrame(unit * np.eye(30))})
    restarted = jg.fit(formula, data, start=jg.fit(formula, data.assign(y=unit * data.y)))
    assert not scaled.notes and not restarted.notes
    assert_allclose(unit * scaled.covariance["subject"], plain.covariance["subject"], rtol=1e-4)
    assert_allclose(restarted.covariance["subject"], plain.covariance["subject"], rtol=1e-4)


def test_a_users_structure_may_have_the_name_of_a_built_in_one(data):
    @covariance.structure(start=[1.0, 1.0])
    def ar1(theta):
        return jnp.diag(theta**2)

    fit = jg.fit("y ~ x + (1 + x | subject)", data, covariance={"subject": ar1})
    assert {"var(Intercept)", "var(x)"} <= set(fit.variance_components.loc["subject"].index)


def test_twin_groups_are_named_without_standard_errors_too(data):
    with pytest.warns(jg.ConvergenceWarning, match="do not determine"):
        jg.fit("y ~ x + (1 | subject/room)", data.assign(room=1), standard_errors=False)
