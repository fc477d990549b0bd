"""The closed-form kernels on random joint models, against the paper's own formulas."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxglmm as jg
from jaxglmm.linalg.direct import ordering
from jaxglmm.marginal.methods import stages
from jaxglmm.marginal.problem import Problem
from jaxglmm.optimise.m_step import second_moment
from jaxglmm.optimise.options import Options
from tests.dense import appendix_b, cumulants, dense_g, dense_z

pytestmark = pytest.mark.usefixtures("float64")


def random_model(seed, normal_only=""):
    rng = np.random.default_rng(seed)

    def table(rows, y):
        members = {name: np.resize(rng.permutation(4), rows)[rng.permutation(rows)] for name in "ab"}
        return pd.DataFrame({"y": y, "x": rng.normal(size=rows), "g": np.arange(rows) % 5, **members})

    counts, wins = table(30, rng.poisson(2.0, 30)), table(40, rng.integers(0, 2, 40))
    return jg.Model(
        {
            "count": jg.Response("y ~ x + (1 |t| a) + (1 + x |s| g)", counts, family="poisson"),
            "win": jg.Response(
                "y ~ x + (1 |t| mm(a, b, weights=[1, -0.5]))", wins, family="binomial", link="probit"
            ),
            "size": jg.Response(
                "y ~ 1 + (1 |t| b) + (1 |s| g)" + normal_only,
                table(20, rng.normal(size=20)).assign(pupil=np.arange(20) % 10),
            ),
        }
    )


# name: (seed, the size of a remainder that is left dense, more terms, the groups eliminated)
CASES = {
    "dense": (0, 128, "", 0),
    "dense again": (1, 128, "", 0),
    "eliminated": (2, 0, "", 1),
    "a group of normal rows alone": (2, 0, " + (1 | pupil)", 2),
}


@pytest.fixture(params=CASES)
def case(request, monkeypatch, float64):
    seed, small_remainder, normal_only, n_eliminated = CASES[request.param]
    monkeypatch.setattr(ordering.choose_ordering, "__defaults__", (small_remainder,))
    design = random_model(seed, normal_only)._design
    problem = Problem.of(design, False, 1.0)
    assert len(problem.marginal.system.solver.layout.couplings) == n_eliminated
    assert stages(problem, Options("fully_exponential", variance_correction="exact"))[
        -1
    ].tiles.idle_groups == bool(normal_only)
    theta = problem.coordinates.start + 0.4 * np.random.default_rng(seed).normal(size=problem.layout.size)
    theta[problem.layout.n_coefficients :] *= 2
    natural, layout = problem.coordinates.to_natural @ theta, problem.layout
    counts, wins, sizes = (response.y for response in design.responses)
    sigma, sign = np.exp(natural[layout.responses[2].family["sigma"]][0]), 2 * wins - 1

    def derivatives(eta):
        mean, z = np.exp(eta[:30]), sign * eta[30:70]
        r = stats.norm.pdf(z) / stats.norm.cdf(z)
        r1 = -r * (z + r)
        r2 = -r1 * (z + r) - r * (1 + r1)
        r3 = -r2 * (z + r) - 2 * r1 * (1 + r1) - r * r2
        normal = [(sizes - eta[70:]) / sigma**2, np.full(20, -(sigma**-2)), np.zeros(20), np.zeros(20)]
        return np.hstack([[counts - mean, -mean, -mean, -mean], [sign * r, r1, sign * r2, r3], normal])

    Z = np.vstack([dense_z(design, response) for response in design.responses])
    pairs = zip(design.responses, layout.responses, strict=True)
    offset = np.concatenate([response.predictors.X.values @ natural[own.beta] for response, own in pairs])
    G = dense_g(design, [matrix.value for matrix in problem.matrices(theta)])

    def log_density(b):
        eta = offset + Z @ b
        poisson = counts @ eta[:30] - jnp.exp(eta[:30]).sum()
        rest = jnp.log(norm.cdf(sign * eta[30:70])).sum() + norm.logpdf(sizes, eta[70:], sigma).sum()
        return poisson + rest - 0.5 * b @ np.linalg.inv(G) @ b

    return SimpleNamespace(**locals())


def evaluate(case, name, theta=None, variance_correction="exact", **details):
    method = stages(case.problem, Options(name, variance_correction=variance_correction))[-1]
    return case.problem.evaluate(
        case.theta if theta is None else theta, method.with_details(details), None, 1e-10
    )


def assert_moments(case, point, mean, variance):
    """E[b] and every level's block of var[b]."""
    problem, start = case.problem, 0
    means = problem.marginal.system.operator.split(np.asarray(point.evaluation.posterior.mean))
    for index, group in enumerate(case.design.groups):
        root, place = point.matrices[index].root, problem.order.index(index)
        own = start + np.arange(len(group.levels) * len(root)).reshape(-1, len(root))
        start += own.size
        assert_allclose(means[place][: len(own)] @ root.T, mean[own], atol=1e-8, rtol=0)
        blocks = root @ np.asarray(point.evaluation.posterior.blocks[place])[: len(own)] @ root.T
        assert_allclose(blocks, variance[own[:, :, None], own[:, None, :]], atol=1e-8, rtol=0)


def test_moments_match_the_cumulant_generating_function(case):
    mode = appendix_b(case.derivatives, case.Z, case.offset, case.G)[3]
    assert_moments(case, evaluate(case, "fully_exponential"), *cumulants(case.log_density, mode))


@pytest.mark.parametrize("name", ["first_order", "corrected_mean", "fully_exponential"])
def test_moments_and_m_steps_match_appendix_b(case, name):
    mean, variance, expected_d1, mode, V = appendix_b(case.derivatives, case.Z, case.offset, case.G)
    assert np.abs(variance - V).max() > 1e-4 and np.abs(mean - mode).max() > 1e-3
    if name == "first_order":
        mean, expected_d1 = mode, case.derivatives(case.offset + case.Z @ mode)[0]
    variance = variance if name == "fully_exponential" else V
    point, layout = evaluate(case, name), case.problem.layout
    assert_moments(case, point, mean, variance)

    score = np.linalg.solve(case.problem.coordinates.to_natural.T, point.score)
    for response, own, rows in zip(
        case.design.responses, layout.responses, np.split(expected_d1, [30, 70]), strict=True
    ):
        assert_allclose(score[own.beta], response.predictors.X.values.T @ rows, atol=1e-8)
    second, start = variance + np.outer(mean, mean), 0
    for group, matrix, gradient in zip(case.design.groups, point.matrices, point.gradients, strict=True):
        own = start + np.arange(len(group.levels) * len(gradient)).reshape(-1, len(gradient))
        start += own.size
        updated = matrix.axes.basis @ second_moment(matrix.scaled, gradient, len(own)) @ matrix.axes.basis.T
        assert_allclose(updated, second[own[:, :, None], own[:, None, :]].mean(0), atol=1e-8)
    Z = case.Z[70:]
    squares = np.sum((case.sizes - case.offset[70:] - Z @ mean) ** 2) + np.trace(Z.T @ Z @ variance)
    assert_allclose(score[layout.responses[2].family["sigma"]], squares / case.sigma**2 - 20, atol=1e-8)


@pytest.mark.parametrize("name, changes", [("laplace", {}), ("ep", {"nodes": 96})])
def test_score_is_the_gradient_of_the_log_likelihood(case, name, changes):
    direction = np.random.default_rng(0).normal(size=len(case.theta))
    above, below = (evaluate(case, name, case.theta + h * direction, **changes).loglik for h in (1e-5, -1e-5))
    assert evaluate(case, name, **changes).score @ direction == pytest.approx(
        (above - below) / 2e-5, rel=1e-6
    )


def test_laplace_log_likelihood_matches_dense_algebra(case):
    mode, V = appendix_b(case.derivatives, case.Z, case.offset, case.G)[3:]
    constants = -stats.poisson.logpmf(case.counts, 1).sum() - 30
    expected = (
        jax.jit(case.log_density)(mode) - constants + 0.5 * np.linalg.slogdet(V @ np.linalg.inv(case.G))[1]
    )
    assert evaluate(case, "laplace").loglik == pytest.approx(float(expected), abs=1e-8)


def test_draws_approach_the_exact_correction(case):
    exact, plain = evaluate(case, "fully_exponential").score, evaluate(case, "corrected_mean").score
    drawn = evaluate(case, "fully_exponential", variance_correction="draws", draws=2000).score
    assert np.linalg.norm(drawn - exact) < 0.03 * np.linalg.norm(exact - plain)
