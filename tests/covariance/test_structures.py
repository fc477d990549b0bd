"""Covariance structures as functions from parameters to a matrix, against NumPy and SciPy."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize

from jaxglmm import covariance as cov
from jaxglmm.covariance import registry
from jaxglmm.covariance.base import Axes
from jaxglmm.exceptions import InputError
from jaxglmm.storage.structures import structure_from_plain, structure_to_plain

pytestmark = pytest.mark.usefixtures("float64")

CYCLE = [(0, 2), (1, 3)]  # no order of the dimensions makes these zeros of the Cholesky factor


@cov.structure(start=[1.0, 300.0])
def one_factor(theta):
    loadings = jnp.array([theta[0], theta[1], theta[0], 1.0])
    return jnp.outer(loadings, loadings)


class Bound:
    """A structure on the dimensions a, b, ..., with a basis that is far from the identity."""

    def __init__(self, structure, positions=(0, 1, 2, 3)):
        positions, k = np.array(positions, dtype=float), len(positions)
        self.structure = registry.lookup(structure).bind([chr(97 + i) for i in range(k)], positions)
        self.axes = Axes(np.diag(np.linspace(0.5, 2, k)) + 0.2 * np.tri(k, k=-1), positions)
        self.guess = self.axes.basis @ self.axes.basis.T
        self.start = self.structure.start(self.axes)
        self._matrix = jax.jit(self.structure.matrix)

    def __call__(self, theta):
        return np.asarray(self._matrix(np.asarray(theta, dtype=float), self.axes))

    def named(self, theta):
        return jax.device_get(jax.jit(self.structure.named_parameters)(np.asarray(theta), self.axes))

    def is_smooth_at(self, theta):
        hessian = jax.jit(jax.hessian(lambda t, axes: (self.structure.matrix(t, axes) * self.guess).sum()))
        return np.isfinite(hessian(np.asarray(theta, dtype=float), self.axes)).all()

    def reach(self, target):
        found = optimize.least_squares(
            lambda theta: (self(theta) - target).ravel(), self.start, xtol=1e-14, ftol=1e-14, gtol=1e-14
        )
        assert_allclose(self(found.x), target, atol=1e-6)
        return found.x

    def random(self, n=20):
        return np.random.default_rng(1).normal(size=(n, len(self.start))) * 2


def lags(positions):
    return np.abs(np.subtract.outer(positions, positions))


ALWAYS_VALID = {
    "unstructured": "unstructured",
    "arrow": cov.unstructured(zero=[(1, 2), (1, 3), ("c", "d")]),
    "cycle": cov.unstructured(zero=CYCLE),
    "correlation cycle": cov.unstructured(zero=CYCLE, fixed=dict.fromkeys("abcd", 1.0)),
    "held values": cov.unstructured(fixed={"d": 2.0, ("a", "d"): 0.3, ("b", "c"): -5.0}),
    "zero variance": cov.unstructured(fixed={"b": 0.0}),
    "diagonal": cov.diagonal(fixed={"b": 3.0, 2: 0.0}),
    "compound symmetry": "compound_symmetry",
    "compound symmetry, variance": cov.compound_symmetry(variance=2.0),
    "compound symmetry, rho": cov.compound_symmetry(rho=-1 / 3),
    "ar1": "ar1",
    "ar1, rho": cov.ar1(rho=-0.4),
    "toeplitz": "toeplitz",
    "reduced rank": cov.reduced_rank(2),
    "known": cov.known(np.ones((4, 4))),
    "custom": one_factor,
}
every_structure = pytest.mark.parametrize("structure", ALWAYS_VALID.values(), ids=ALWAYS_VALID)


@every_structure
def test_starts_inside_and_stays_positive_semi_definite(structure):
    bound = Bound(structure)
    assert np.linalg.matrix_rank(bound(bound.start)) == bound.structure.rank(4)
    for matrix in map(bound, bound.random()):
        assert_allclose(matrix, matrix.T, rtol=1e-12)
        assert np.linalg.eigvalsh(matrix)[0] > -1e-12 * np.abs(matrix).max()
    if len(bound.start):  # no parameter is redundant
        theta = bound.start + 0.01
        jacobian = optimize.approx_fprime(theta, lambda t: bound(t).ravel()).reshape(16, -1)
        assert np.linalg.svd(jacobian / np.linalg.norm(jacobian, axis=0))[1].min() > 1e-3


@every_structure
def test_survives_json_and_pickle(structure):
    bound = Bound(structure).structure
    stored = json.loads(json.dumps(structure_to_plain(bound), allow_nan=False))
    for copy in structure_from_plain(stored, {"one_factor": one_factor}), pickle.loads(pickle.dumps(bound)):
        assert copy == bound and hash(copy) == hash(bound)
    assert Bound(bound).structure == bound


def test_unstructured_is_a_cholesky_factor_in_the_basis():
    bound = Bound("unstructured")
    assert_allclose(bound(bound.start), bound.guess)
    loadings = np.random.default_rng(0).normal(size=(4, 6))
    for target in loadings @ loadings.T, loadings[:, :2] @ loadings[:, :2].T, np.diag([0.0, 1, 0, 2]):
        assert_allclose(bound(bound.structure.parameters_of(target, bound.axes)), target, atol=1e-12)


@pytest.mark.parametrize("name", ["diagonal", "compound_symmetry"])
def test_closed_form_m_step_is_the_maximum(name):
    bound, sample = Bound(name), np.cov(np.random.default_rng(0).normal(size=(4, 9)))

    def deviance(theta):
        return np.linalg.slogdet(bound(theta))[1] + np.trace(np.linalg.solve(bound(theta), sample))

    best = optimize.minimize(deviance, bound.start).x
    assert_allclose(bound(bound.structure.parameters_of(sample, bound.axes)), bound(best), atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_any_held_entries_are_exact_and_lose_no_matrix(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(5, 5))
    target = loadings @ loadings.T / 5
    pairs = list(zip(*np.triu_indices(5), strict=True))
    zero = [(i, j) for i, j in pairs if i != j and rng.random() < 0.35]
    for i, j in zero:
        target[i, j] = target[j, i] = 0
    target += np.eye(5) * (0.3 - min(np.linalg.eigvalsh(target)[0], 0))
    fixed = {pair: target[pair] for pair in pairs if rng.random() < 0.3}
    bound = Bound(cov.unstructured(zero=zero, fixed=fixed), range(5))
    start = bound(bound.start)
    assert len(bound.start) == 15 - len({*zero, *fixed})
    assert np.linalg.eigvalsh(start)[0] > 0
    assert_array_equal([start[pair] for pair in (*zero, *fixed)], [target[pair] for pair in (*zero, *fixed)])
    bound.reach(target)


def test_start_is_found_when_the_held_correlations_exclude_zero():
    fixed = dict.fromkeys("abcd", 1.0) | dict.fromkeys([(0, 1), (1, 2), (2, 3), (0, 3)], 0.95)
    bound = Bound(cov.unstructured(fixed=fixed))
    assert np.linalg.eigvalsh(bound(bound.start))[0] > 1e-3
    with pytest.raises(InputError, match="No positive definite matrix"):
        Bound(cov.unstructured(fixed=fixed | {(0, 3): -0.95}))


@pytest.mark.parametrize("name", ["arrow", "cycle", "compound symmetry", "ar1", "toeplitz"])
def test_smooth_at_the_zero_matrix(name):
    bound = Bound(ALWAYS_VALID[name])
    assert_array_equal(bound(0 * bound.start), 0)
    assert bound.is_smooth_at(0 * bound.start)


@pytest.mark.parametrize("variance", [None, 2.0])
@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.9])
def test_compound_symmetry(variance, rho):
    bound = Bound(cov.compound_symmetry(variance=variance))
    theta = bound.reach(2.0 * (rho + (1 - rho) * np.eye(4)))
    assert bound.named(theta)["rho"] == pytest.approx(rho, abs=1e-6)
    assert_allclose(np.diag(bound(bound.start)), variance or np.diag(bound.guess).mean())


@pytest.mark.parametrize(
    ("positions", "rho"),
    [
        ([1, 2, 5], 0.6),
        ([1, 2, 3, 5], -0.6),
        ([0.5, 1.5, 2.5], -0.6),
        ([0, 3, 6, 12], -0.9),
        ([0, 2, 4, 8], 0.3),
        ([0, 30, 60, 90], 0.99),
        ([0, 30, 61, 89], 0.95),
        ([0, 365, 730, 1095], -0.999),
        ([0, 0.01, 0.02, 0.04], 1e-20),
        ([0, 1e-7, 0.7, 2.2], 0.4),
        ([0, 10_000_001, 20_000_000], 1 - 1e-7),
    ],
)
def test_ar1_reaches_rho_at_any_spacing(positions, rho):
    bound = Bound("ar1", positions)
    start = bound(bound.start)
    assert 0.2 < start[-1, -2] / start[0, 0] < 0.8
    assert 0.3 < bound.start[1] < 2
    theta = bound.reach(1.5 * rho ** lags(positions))
    assert np.log(bound.named(theta)["rho"] / rho) == pytest.approx(0, abs=1e-4 * abs(np.log(abs(rho))))


@pytest.mark.parametrize("positions", [[0, 1, 2, 5], [0, 2, 4, 6], [0, 0.5, 1.2, 1.7]])
def test_ar1_is_smooth_at_independence(positions):
    bound = Bound(cov.ar1(variance=2.0), positions)
    independent = [np.pi / 2 * (1 if positions[1] == 1 else np.sqrt(2))]
    assert_allclose(bound(independent), 2 * np.eye(4), atol=1e-12)
    assert bound.is_smooth_at(independent)


@pytest.mark.parametrize("rho", [-1.0, -0.5, 0.0, 0.7])
def test_ar1_with_everything_held(rho):
    bound = Bound(cov.ar1(variance=3.0, rho=rho), [1, 2, 5])
    assert_allclose(bound(bound.start), 3 * rho ** lags([1, 2, 5]))


def test_toeplitz_parameters_are_partial_autocorrelations():
    bound, theta = Bound("toeplitz", [0, 7, 14, 21, 28]), np.array([1.0, 0.9, -0.5, 0.3, 0.7])
    rho = bound(theta)[0] / np.diag(bound.guess).mean()
    assert_allclose(bound(theta) / bound(theta)[0, 0], linalg.toeplitz(rho))
    partials = [linalg.solve_toeplitz(rho[:n], rho[1 : n + 1])[-1] for n in range(1, 5)]
    assert_allclose(partials, np.sin(theta[1:]))
    assert bound.named(theta)["rho[14]"] == pytest.approx(rho[2])


def test_toeplitz_has_no_parameter_for_a_lag_that_never_occurs():
    bound = Bound("toeplitz", [1, 2, 5])
    theta = bound.reach(2 * np.array([1, 0.8, np.nan, -0.5, -0.2])[lags([1, 2, 5])])
    assert bound.named(theta) == pytest.approx({"rho[1]": 0.8, "rho[3]": -0.5, "rho[4]": -0.2}, abs=1e-6)


@pytest.mark.parametrize("rank", [1, 2])
def test_reduced_rank_reaches_a_matrix_whose_first_variance_is_zero(rank):
    loadings = np.array([[0, 0], [1.0, 0.5], [-2, 1], [0.5, -1]])[:, :rank]
    bound = Bound(cov.reduced_rank(rank))
    assert len(bound.reach(loadings @ loadings.T)) == 4 * rank - rank * (rank - 1) // 2


def test_known_takes_a_scalar_and_matches_labels():
    assert_array_equal(Bound(cov.known(2.5), [0])([]), [[2.5]])
    frame = pd.DataFrame([[4, 1], [1, 2]], index=["b", "a"], columns=["b", "a"])
    assert_array_equal(Bound(cov.known(frame), [0, 1])([]), [[2, 1], [1, 4]])


def test_a_users_structure_works_in_the_datas_units():
    bound = Bound(one_factor)
    assert_allclose(bound(bound.start), np.outer([1, 300, 1, 1], [1, 300, 1, 1]))
    assert bound.named(bound.start) == {"theta[0]": 1, "theta[1]": 300}
    assert Bound(cov.structure([0.0, 1.0])(lambda theta: jnp.diag(theta**2)), [0, 1]).structure.rank(2) == 2
    with pytest.raises(InputError, match="one_factor"):
        structure_from_plain(structure_to_plain(bound.structure), None)


def test_cloudpickle_carries_a_users_structure():
    cloudpickle = pytest.importorskip("cloudpickle")

    @cov.structure(start=[2.0])
    def local(theta):
        return theta[0] ** 2 * jnp.eye(4)

    assert_allclose(Bound(pickle.loads(cloudpickle.dumps(local)))([1.0]), 4 * np.eye(4))
    assert pickle.loads(cloudpickle.dumps(one_factor)) == one_factor


@pytest.mark.parametrize(
    ("stored", "theta", "expected"),
    [
        ({"kind": "unstructured"}, [1, 2, 3], [[1, 2], [2, 13]]),
        ({"kind": "constrained", "held": [[1, 1, 4.0]]}, [3, 1], [[10, 6], [6, 4]]),
        ({"kind": "diagonal", "held": [[0, 0, 2.0]]}, [3], [[2, 0], [0, 9]]),
        ({"kind": "reduced_rank", "n_factors": 1}, [1, 2], [[1, 2], [2, 4]]),
        ({"kind": "known", "values": [[2, 1], [1, 2]]}, [], [[2, 1], [1, 2]]),
        ({"kind": "compound_symmetry", "variance": None, "rho": None}, [1, 2], [[3, -1], [-1, 3]]),
        ({"kind": "toeplitz", "lags": [1]}, [2, np.pi / 6], [[4, 2], [2, 4]]),
        (
            {"kind": "ar1", "variance": 4.0, "rho": None, "step": 1.0, "gap": 1.0, "signed": True},
            [np.pi / 3],
            [[4, 2], [2, 4]],
        ),
    ],
)
def test_stored_structures_keep_their_meaning(stored, theta, expected):
    structure, axes = structure_from_plain(stored, None), Axes(np.eye(2), np.arange(2.0))
    theta = np.array(theta, dtype=float)
    assert_allclose(jax.jit(structure.matrix)(theta, axes), expected)


def users(function, start=(1.0,)):
    return Bound(cov.structure(start)(function), [0, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cov.diagonal(fixed={1: 9.0}).bind(["1", "2"], np.arange(2.0)), "a name or an index"),
        (lambda: registry.lookup("ar2"), "compound_symmetry"),
        (lambda: registry.lookup("reduced_rank"), "needs its rank"),
        (lambda: registry.lookup(cov.ar1), "not a covariance structure"),
        (lambda: Bound(cov.unstructured(zero=[("a", "x")])), r"'x'.*\['a', 'b', 'c', 'd'\]"),
        (lambda: Bound(cov.unstructured(zero=[(0, 4)])), "from 0 to 3"),
        (lambda: cov.unstructured(zero=("ab", "cd")), "by a pair"),
        (lambda: cov.unstructured(zero=[(1, 1)]), "for covariances"),
        (lambda: cov.unstructured(fixed={"a": np.nan}), "finite number"),
        (lambda: Bound(cov.unstructured(zero=[(0, 1)], fixed={("b", "a"): 0.2})), "held at both"),
        (lambda: Bound(cov.unstructured(fixed={"a": 0, ("a", "b"): 0.2})), "covariances must be 0"),
        (lambda: Bound(cov.unstructured(fixed={"a": 1, "b": 1, ("a", "b"): 1.2})), "too large"),
        (lambda: Bound(cov.diagonal(fixed={"a": -1})), "negative"),
        (lambda: cov.diagonal(fixed={("a", "b"): 1}), "no covariances"),
        (lambda: Bound(cov.compound_symmetry(rho=-0.5)), "-1/3"),
        (lambda: cov.ar1(rho=1.5), "between -1 and 1"),
        (lambda: cov.ar1(variance=0), "positive"),
        (lambda: Bound(cov.ar1(rho=-0.5), [0, 0.5]), "whole numbers"),
        (lambda: Bound("ar1", [0]), "several"),
        (lambda: Bound("toeplitz", [0, 0.5, 1]), "whole numbers"),
        (lambda: cov.reduced_rank(1.5), "whole number"),
        (lambda: Bound(cov.reduced_rank(5)), "at most 4"),
        (lambda: cov.known([[1, 2], [2, 1]]), "semi-definite"),
        (lambda: cov.known([1, 2]), "square"),
        (lambda: Bound(cov.known(1.0)), "1 x 1"),
        (lambda: cov.structure(lambda theta: theta), "starting values"),
        (lambda: users(lambda theta: theta), r"must be \(2, 2\)"),
        (lambda: users(lambda theta: theta * jnp.tri(2)), "not symmetric"),
        (lambda: users(lambda theta: jnp.eye(2).at[1, 0].set(theta[0]), [0.0]), "both triangles"),
        (lambda: users(lambda theta: 2 * theta - jnp.eye(2)), "semi-definite"),
        (lambda: users(lambda theta: jnp.sqrt(theta) * jnp.eye(2), [0.0]), "derivatives"),
        (lambda: users(lambda theta: np.exp(theta) * np.eye(2)), "jax.numpy"),
        (lambda: users(lambda theta: theta[1] * jnp.eye(2)), "IndexError"),
        (lambda: structure_from_plain({"kind": "matern"}, None), "newer version"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()
