"""The iterative solver against dense algebra."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxglmm.covariance.fields.known import KnownLevels
from jaxglmm.linalg.direct.ordering import choose_ordering
from jaxglmm.linalg.iterative import krylov
from jaxglmm.linalg.iterative.analysis import iterative_system
from jaxglmm.linalg.levels import GroupLevels
from jaxglmm.linalg.system import factorise
from tests.linalg.test_direct_solver import ROWS, draw, neighbours, parent, schools
from tests.pedigrees import random_pedigree


def nested_and_crossed(rng):
    finest = draw(rng, 200)
    return [draw(rng, 60, 2, members=2), finest, parent(finest, 4, 2), draw(rng, 5, 2)]


def related(rng):
    root = rng.normal(size=(110, 300))
    return [draw(rng, 110, prior=KnownLevels(root @ root.T / 300)), draw(rng, 150)]


DESIGNS = {
    "crossed": lambda rng: [draw(rng, 150), draw(rng, 120)],
    "crossed slopes": lambda rng: [draw(rng, 90, 2, absent=0.1), draw(rng, 60, 2, absent=0.1)],
    "three large groups and a small one": lambda rng: [draw(rng, n) for n in (130, 7, 140, 110)],
    "only a small remainder": lambda rng: [draw(rng, 150), draw(rng, 12, 2)],
    "nested and crossed": nested_and_crossed,
    "nearly nested": schools,
    "a chain of members": neighbours,
    "related levels": related,
    "a pedigree": lambda rng: [draw(rng, 120, 2, 2, prior=random_pedigree(rng, 120)), draw(rng, 130)],
}


class Example:
    def __init__(self, name, scales=None):
        rng = np.random.default_rng(1)
        ordering = choose_ordering(DESIGNS[name](rng), small_remainder=0)
        self.first, self.neighbourhood = iterative_system(ordering, 0)
        self.operator, groups = self.first.operator, ordering.groups
        self.present = np.concatenate([np.repeat(g.levels >= 0, g.shape[1], axis=0) for g in groups])
        self.values = (0.5 + 0.3 * rng.normal(size=self.present.shape)) * self.present
        self.values *= 1.0 if scales is None else np.array(scales)[:, None]
        self.weights = rng.uniform(-0.02, 2, ROWS)
        self.A, self.at_slots = (
            np.zeros((ROWS, self.operator.n_effects)),
            (np.arange(ROWS), self.operator.effects),
        )
        np.add.at(self.A, self.at_slots, self.values)
        K = block_diag(*(np.kron(g.prior.times(np.eye(g.shape[0])), np.eye(g.shape[1])) for g in groups))
        relative = np.eye(len(K)) + K @ self.A.T @ (self.weights[:, None] * self.A)
        self.V, self.logdet = np.linalg.solve(relative, K), np.linalg.slogdet(relative)[1]
        self.rows = (self.A @ self.V)[self.at_slots] * self.present

    def system(self, count, replicate=0):
        probes = self.neighbourhood.probes(count, 0, replicate)
        return replace(
            self.first, solver=replace(self.first.solver, probes=probes, tolerance=np.float64(1e-12))
        )

    def factorise(self, count, replicate=0):
        return factorise(self.system(count, replicate), self.values, self.weights)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_probe_for_each_effect_matches_dense_algebra(name, float64):
    example = Example(name)
    V, A, operator = example.V, example.A, example.operator
    factor, selected = example.factorise(max(len(example.neighbourhood.effects), 3))
    assert_allclose(factor.logdet, example.logdet, rtol=1e-6)
    assert_allclose(selected.leverage, np.diag(A @ V @ A.T), atol=1e-9)
    assert_allclose(selected.rows * example.present, example.rows, atol=1e-9)
    for blocks, index in zip(selected.blocks, operator.split(np.arange(operator.n_effects)), strict=True):
        assert_allclose(blocks, V[index[:, :, None], index[:, None, :]], atol=1e-9)

    solver, identity = example.system(3).solver, np.eye(len(V))
    solve, sample, rough = (
        jax.jit(getattr(type(solver), name)) for name in ("solve", "draw", "precondition")
    )
    assert_allclose(solve(solver, factor, identity), V, atol=1e-9)
    root = np.asarray(sample(solver, factor, identity))
    assert_allclose(np.linalg.eigvals(np.linalg.solve(V, root @ root.T)).real, 1, atol=0.01)
    assert np.linalg.eigvalsh(rough(solver, factor, identity))[0] > 0


@pytest.mark.parametrize("name", ["crossed slopes", "nested and crossed", "a pedigree"])
def test_few_probes_are_unbiased(name, float64):
    example, count = Example(name), 100
    results = [example.factorise(3, replicate) for replicate in range(count)]
    found = np.array([[factor.logdet, *(each.rows * example.values).sum(1)] for factor, each in results])
    expected = [example.logdet, *(example.rows * example.values).sum(1)]
    assert np.all(np.abs(found.mean(0) - expected) < 4 * found.std(0) / count**0.5 + 1e-9)


def test_the_noise_vanishes_with_a_variance(float64):
    """A score for a standard deviation is divided by it, so noise that stayed would hide a boundary."""
    example = Example("three large groups and a small one", scales=[1, 1e-7, 1, 1])
    rows = example.factorise(3)[1].rows
    assert np.abs(rows[1] - example.rows[1]).max() < 1e-6


def test_a_small_group_is_exact_with_few_probes(float64):
    example = Example("three large groups and a small one")
    place = example.operator.shapes.index((7, 1))
    expected = example.operator.split(np.diag(example.V))[place]
    assert_allclose(example.factorise(3)[1].blocks[place][:, 0], expected, rtol=1e-9)


def test_a_solve_that_does_not_converge_is_nan(float64, monkeypatch):
    matrix, right = np.diag(np.geomspace(1e-3, 2, 50)), np.ones((50, 2))
    assert_allclose(krylov.solve(lambda x: matrix @ x, right, 1e-12).solution, np.linalg.solve(matrix, right))
    assert np.isnan(krylov.solve(lambda x: (matrix - 0.01 * np.eye(50)) @ x, right, 1e-12).solution).all()
    monkeypatch.setattr("jaxglmm.linalg.iterative.krylov._MOST_STEPS", 5)
    assert np.isnan(krylov.solve(lambda x: matrix @ x, right, 1e-12).solution).all()
    assert np.isnan(krylov.inverse_root_times(lambda x: matrix @ x, right, 1e-12)).all()


def test_a_matrix_that_is_not_positive_definite_has_no_logdet(float64):
    levels = np.random.default_rng(0).integers(0, 200, (2, ROWS), dtype=np.int32)
    system, _ = iterative_system(choose_ordering([GroupLevels(levels, (200, 1))]), 0)
    A = np.ones((2, ROWS))
    dense = np.zeros((ROWS, 200))
    np.add.at(dense, (np.arange(ROWS), levels), A)
    weight = -1.1 / np.linalg.eigvalsh(dense.T @ dense)[-1]
    assert 1 + weight * np.square(dense).sum(0).max() > 0  # each level's own block is fine
    assert np.isnan(factorise(system, A, np.full(ROWS, weight))[0].logdet)
