"""The structured factor against dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxglmm.linalg.direct.analysis import analyse
from jaxglmm.linalg.direct.couplings import FullCoupling, SparseCoupling
from jaxglmm.linalg.factor import colour, factorise, solve
from jaxglmm.linalg.direct.ordering import GroupLevels, choose_ordering

ROWS = 700


def draw(rng, levels, dimensions=1, members=1, absent=0.0, precision=None):
    codes = rng.integers(0, levels, (members, ROWS), dtype=np.int32)
    return GroupLevels(np.where(rng.random(codes.shape) < absent, -1, codes), (levels, dimensions), precision)


def parent(group, ratio, dimensions):
    return GroupLevels(group.levels // ratio, (-(-group.shape[0] // ratio), dimensions))


def nested(rng):
    finest = draw(rng, 120, 2)
    return [parent(finest, 30, 3), finest, parent(finest, 5, 1)]


def nested_and_crossed(rng):
    finest = draw(rng, 200)
    return [draw(rng, 6, 2, members=2), finest, parent(finest, 4, 2)]


def related(rng):
    root = rng.normal(size=(15, 30))
    return [draw(rng, 15, 2, precision=root @ root.T / 30), draw(rng, 9), draw(rng, 4)]


def schools(rng):
    """Pupils who have two teachers of one school, but for a few who move."""
    pupil = np.arange(ROWS, dtype=np.int32) // 2
    school = np.where(rng.random(ROWS) < 0.02, rng.integers(0, 30, ROWS), pupil % 30)
    teacher = 5 * school + rng.integers(0, 5, ROWS)
    levels = (pupil, 1000, 1), (teacher, 150, 2), (school, 30, 3)
    return [GroupLevels(codes[None].astype(np.int32), (count, k)) for codes, count, k in levels]


def neighbours(rng):
    """Nothing to eliminate: each row has two members, which lie close on a line."""
    first = rng.integers(0, 396, ROWS, dtype=np.int32)
    return [GroupLevels(np.array([first, first + rng.integers(0, 5, ROWS, dtype=np.int32)]), (400, 1))]


# name: (groups, the couplings expected, the size of the dense remainder)
DESIGNS = {
    "one factor": (lambda rng: [draw(rng, 40, 5)], [FullCoupling], 0),
    "few crossed levels": (lambda rng: [draw(rng, 7, 2), draw(rng, 60, 3, absent=0.2)], [FullCoupling], 14),
    "sparsely crossed": (
        lambda rng: [draw(rng, 300, 2), draw(rng, 530, members=3, absent=0.1)],
        [SparseCoupling],
        530,
    ),
    "nearly nested": (schools, [SparseCoupling, FullCoupling], 32),
    "a chain of members": (neighbours, [FullCoupling], 32),
    "nested": (nested, [SparseCoupling, SparseCoupling, FullCoupling], 0),
    "nested and crossed": (nested_and_crossed, [SparseCoupling, FullCoupling], 12),
    "multiple membership": (lambda rng: [draw(rng, 12, 3, members=3, absent=0.3)], [], 36),
    "wide rows": (lambda rng: [draw(rng, 30, members=25, absent=0.1), draw(rng, 50, 2)], [FullCoupling], 30),
    "related levels": (related, [FullCoupling], 34),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_factor_matches_dense_algebra(name, float64):
    rng = np.random.default_rng(1)
    make, couplings, n_dense = DESIGNS[name]
    ordering = choose_ordering(make(rng), small_remainder=0)
    pattern = analyse(ordering)
    assert [type(coupling) for coupling in pattern.couplings] == couplings
    assert pattern.n_dense == n_dense
    assert (len(pattern.entries) < len(pattern.effects)) == (name == "wide rows")

    present = np.concatenate([np.repeat(g.levels >= 0, g.shape[1], axis=0) for g in ordering.groups])
    loadings = rng.normal(size=present.shape) * present
    weights = rng.uniform(-0.02, 2, ROWS)
    A = np.zeros((ROWS, pattern.n_effects))
    np.add.at(A, (np.arange(ROWS), pattern.effects), loadings)
    prior, start = np.eye(pattern.n_effects), 0
    for group in ordering.groups:
        own = slice(start, start := start + np.prod(group.shape))
        if group.precision is not None:
            prior[own, own] = np.kron(group.precision, np.eye(group.shape[1]))
    H = prior + A.T @ (weights[:, None] * A)
    V = np.linalg.inv(H)

    factor, selected = factorise(pattern, loadings, weights)
    assert_allclose(factor.logdet, np.linalg.slogdet(H)[1], rtol=1e-12)
    assert_allclose(selected.leverage, np.diag(A @ V @ A.T), atol=1e-11)
    assert_allclose(selected.rows * present, (A @ V)[np.arange(ROWS), pattern.effects] * present, atol=1e-11)
    for blocks, index in zip(selected.blocks, pattern.split(np.arange(pattern.n_effects)), strict=True):
        assert_allclose(blocks, V[index[:, :, None], index[:, None, :]], atol=1e-11)
    identity = np.eye(pattern.n_effects)
    assert_allclose(jax.jit(solve)(pattern, factor, identity), V, atol=1e-11)
    columns = rng.normal(size=(pattern.n_effects, 3))
    outer = pattern.rows_times(loadings, pattern.outer(*jax.device_put((columns, columns))))
    assert_allclose(
        outer * present, (A @ columns @ columns.T)[np.arange(ROWS), pattern.effects] * present, atol=1e-10
    )
    root = np.asarray(jax.jit(colour)(pattern, factor, identity))
    assert_allclose(root @ root.T, V, atol=1e-11)


def test_indefinite_matrix_gives_no_number(float64):
    pattern = analyse(choose_ordering([draw(np.random.default_rng(0), 40, 2)], small_remainder=0))
    factor, _ = factorise(pattern, np.ones((2, ROWS)), -np.ones(ROWS))
    assert np.isnan(factor.logdet)
