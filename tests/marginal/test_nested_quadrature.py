"""Quadrature for nested groups, against sums over a fixed, even grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxglmm as jg
from jaxglmm.functional import Functional

pytestmark = pytest.mark.filterwarnings("error")
AXIS = np.linspace(-7, 7, 57)
LOG_MASS = stats.norm.logpdf(AXIS) + np.log(AXIS[1] - AXIS[0])


def nested(seed=0, rows=360):
    """Rows in threes (c), in nines (b), in 36s (a)."""
    rng, row = np.random.default_rng(seed), np.arange(rows)
    data = pd.DataFrame({"a": row // 36, "b": row // 9, "c": row // 3, "x": rng.normal(size=rows)})
    effect = {name: rng.normal(size=rows)[data[name]] for name in "abc"}
    eta = 0.5 * data.x + effect["a"] + effect["b"] + effect["c"]
    data["y"] = rng.random(rows) < special.expit(eta)
    data["count"] = rng.poisson(np.exp(0.4 * effect["a"] + 0.7 * effect["c"]))
    data["sloped"] = rng.random(rows) < special.expit(eta + 1.5 * rng.normal(size=rows)[data.a] * data.x)
    return data


def bernoulli(y, eta):
    return special.log_expit(np.where(y.to_numpy(), eta, -eta))


def integrated(logs, size):
    """Multiply over runs of `size` along the last axis, then integrate over the one before it."""
    by_level = logs.reshape(*logs.shape[:-1], -1, size).sum(-1)
    return special.logsumexp(by_level + LOG_MASS[:, None], axis=-2)


def on_axes(*columns):
    """The sum of independent normal effects with these loadings: one axis for each, then the rows."""
    total = 0.0
    for column in columns:
        total = np.atleast_1d(total)[..., None, :] + AXIS[:, None] * np.asarray(column)
    return total


def sds(fit):
    return [np.sqrt(fit.covariance[name].iloc[0, 0]) for name in sorted(fit.covariance)]


def test_two_depths_reach_the_maximum_of_the_grid():
    data = nested()
    fit = jg.fit("y ~ x + (1 | b) + (1 | c)", data, family="binomial", method="quadrature")

    def by_inner_level(values):
        return integrated(
            bernoulli(data.y, values[0] + values[1] * data.x.to_numpy() + on_axes(*values[2:])), 3
        )

    best = optimize.minimize(
        lambda values: -integrated(by_inner_level(values), 3).sum(), [0.0, 0.5, 1.0, 1.0]
    )
    assert_allclose([*fit.coef, *sds(fit)], [*best.x[:2], *np.abs(best.x[2:])], atol=5e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=5e-4)
    posterior = special.softmax(by_inner_level(best.x).reshape(57, -1, 3).sum(-1) + LOG_MASS[:, None], axis=0)
    mean = best.x[2] * AXIS @ posterior
    assert_allclose(fit.effects["b"].iloc[:, 0], mean, atol=2e-3)
    assert_allclose(
        fit.effect_se["b"].iloc[:, 0] ** 2, (best.x[2] * AXIS) ** 2 @ posterior - mean**2, atol=2e-3
    )


@pytest.mark.slow
def test_three_depths_match_the_grid():
    data = nested(rows=216)
    fit = jg.fit("y ~ x + (1 | a) + (1 | b) + (1 | c)", data, family="binomial", method="quadrature")
    logs = bernoulli(data.y, fit.coef.iloc[0] + fit.coef.iloc[1] * data.x.to_numpy() + on_axes(*sds(fit)))
    assert fit.loglik == pytest.approx(integrated(integrated(integrated(logs, 3), 3), 4).sum(), abs=1e-3)
    assert fit.details["nodes"].count("x") == 2


@pytest.mark.slow
def test_slopes_at_the_outer_depth_match_the_grid():
    data = nested(rows=216)
    fit = jg.fit("sloped ~ x + (1 + x | a) + (1 | c)", data, family="binomial", method="quadrature")
    X = np.c_[np.ones(len(data)), data.x]
    loadings = X @ np.linalg.cholesky(fit.covariance["a"].to_numpy() + 1e-14 * np.eye(2))
    logs = bernoulli(data.sloped, X @ fit.coef.to_numpy() + on_axes(*loadings.T, sds(fit)[1]))
    assert fit.loglik == pytest.approx(integrated(integrated(integrated(logs, 3), 12), 1).sum(), abs=2e-3)


def test_a_joint_model_of_rank_one_matches_the_grid():
    data = nested()
    responses = {
        "y": jg.Response("y ~ 1 + (1 |a| a) + (1 |c| c)", data, family="binomial"),
        "count": jg.Response("count ~ 1 + (1 |a| a) + (1 |c| c)", data, family="poisson"),
    }
    rank_one = {name: jg.covariance.reduced_rank(1) for name in "ac"}
    fit = jg.Model(responses, covariance=rank_one).fit("quadrature")
    (a_y, a_count), (c_y, c_count) = (
        (G := fit.covariance[name].to_numpy())[0] / np.sqrt(G[0, 0]) for name in "ac"
    )
    mean = np.exp(fit.coef.iloc[1] + on_axes(a_count, c_count))
    logs = bernoulli(data.y, fit.coef.iloc[0] + on_axes(a_y, c_y)) + stats.poisson.logpmf(data["count"], mean)
    assert fit.loglik == pytest.approx(integrated(integrated(logs, 3), 12).sum(), abs=1e-3)


def test_a_group_of_six_dimensions_counts_by_its_rank():
    data = nested().assign(item=lambda rows: rows.index % 6, person=lambda rows: rows.index // 12)
    model = {"formula": "y ~ 1 + (0 + C(item) | person)", "data": data, "family": "binomial"}
    with pytest.raises(jg.InputError, match="link 6 effects"):
        jg.fit(**model, method="quadrature")
    fit = jg.fit(**model, method="quadrature", covariance={"person": jg.covariance.reduced_rank(1)})
    G = fit.covariance["person"].to_numpy()
    logs = bernoulli(data.y, fit.coef.iloc[0] + on_axes((G[0] / np.sqrt(G[0, 0]))[data.item]))
    assert fit.loglik == pytest.approx(integrated(logs, 12).sum(), abs=1e-3)


@pytest.mark.slow
def test_a_nested_fit_is_saved_and_differentiated(tmp_path, float64):
    model = jg.Model({"y": jg.Response("y ~ x + (1 | b) + (1 | c)", nested(), family="binomial")})
    fit = model.fit("quadrature")
    fit.save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit").details == fit.details
    functional = Functional(model, method="quadrature")
    assert_allclose(functional.fit().coef["y"], fit.coef, atol=1e-3)


def test_guimmun_has_the_estimates_of_a_fine_nested_grid(r_data):
    formula = "immun ~ kid2p + mom25p + rural + pcInd81 + (1 | comm/mom)"
    fit = jg.fit(formula, r_data("mlmRev", "guImmun"), family="binomial", method="quadrature")
    assert_allclose(fit.coef, [-0.1896, 1.6770, -0.0455, -1.0654, -1.6577], atol=2e-4)
    assert_allclose(sorted(np.square(sds(fit))), [1.0335, 5.1845], rtol=3e-4)
    assert fit.loglik == pytest.approx(-1335.016, abs=1e-3)
