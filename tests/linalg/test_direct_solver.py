"""The structured factor against dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxglmm.covariance.fields.known import KnownLevels
from jaxglmm.linalg.direct.analysis import direct_system
from jaxglmm.linalg.direct.couplings import FullCoupling, SparseCoupling
from jaxglmm.linalg.direct.ordering import choose_ordering
from jaxglmm.linalg.levels import GroupLevels
from jaxglmm.linalg.prior import INDEPENDENT
from jaxglmm.linalg.system import factorise

ROWS = 700


def draw(rng, levels, dimensions=1, members=1, absent=0.0, prior=INDEPENDENT):
    codes = rng.integers(0, levels, (members, ROWS), dtype=np.int32)
    count = levels if prior.links_levels else None
    return GroupLevels(
        np.where(rng.random(codes.shape) < absent, -1, codes), (levels, dimensions), prior, count
    )


def parent(group, ratio, dimensions):
    return GroupLevels(group.levels // ratio, (-(-group.shape[0] // ratio), dimensions))


def nested(rng):
    finest = draw(rng, 120, 2)
    return [parent(finest, 30, 3), finest, parent(finest, 5, 1)]


def nested_and_crossed(rng):
    finest = draw(rng, 200)
    return [draw(rng, 6, 2, members=2), finest, parent(finest, 4, 2)]


def related(rng, rank=30):
    root = rng.normal(size=(15, rank))
    return [draw(rng, 15, 2, prior=KnownLevels(root @ root.T / 30)), draw(rng, 9), draw(rng, 4)]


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
    "a singular relationship": (lambda rng: related(rng, rank=9), [FullCoupling], 34),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_factor_matches_dense_algebra(name, float64):
    rng = np.random.default_rng(1)
    make, couplings, n_dense = DESIGNS[name]
    ordering = choose_ordering(make(rng), small_remainder=0)
    system = jax.device_put(direct_system(ordering))
    operator, solver, layout = system.operator, system.solver, system.solver.layout
    assert [type(coupling) for coupling in layout.couplings] == couplings
    assert layout.n_dense == n_dense
    assert (len(layout.shared) < len(operator.effects)) == (name == "wide rows")

    present = np.concatenate([np.repeat(g.levels >= 0, g.shape[1], axis=0) for g in ordering.groups])
    values, weights = rng.normal(size=present.shape) * present, rng.uniform(-0.02, 2, ROWS)
    A, at_slots = np.zeros((ROWS, operator.n_effects)), (np.arange(ROWS), np.asarray(operator.effects))
    np.add.at(A, at_slots, values)
    identity = np.eye(operator.n_effects)
    K = block_diag(*(np.kron(g.prior.times(np.eye(g.shape[0])), np.eye(g.shape[1])) for g in ordering.groups))
    relative = identity + K @ A.T @ (weights[:, None] * A)  # K H, which a singular K has too
    V = np.linalg.solve(relative, K)

    factor, selected = factorise(system, values, weights)
    assert_allclose(factor.logdet, np.linalg.slogdet(relative)[1], rtol=1e-12)
    assert_allclose(selected.leverage, np.diag(A @ V @ A.T), atol=1e-11)
    assert_allclose(selected.rows * present, (A @ V)[at_slots] * present, atol=1e-11)
    for blocks, index in zip(selected.blocks, operator.split(np.arange(operator.n_effects)), strict=True):
        assert_allclose(blocks, V[index[:, :, None], index[:, None, :]], atol=1e-11)
    solve, draw, times = (jax.jit(f) for f in (type(solver).solve, type(solver).draw, type(system).times))
    assert_allclose(solve(solver, factor, identity), V, atol=1e-11)
    assert_allclose(V @ times(system, values, weights, V), V, atol=1e-10)
    columns = jax.device_put(rng.normal(size=(operator.n_effects, 3)))
    outer = jax.jit(
        lambda: solver.select_change(operator, values, factor, 0, solver.outer(columns, columns))
    )()
    assert_allclose(outer.rows * present, (A @ columns @ columns.T)[at_slots] * present, atol=1e-10)
    root = np.asarray(draw(solver, factor, identity))
    assert_allclose(root @ root.T, V, atol=1e-11)


def test_indefinite_matrix_gives_no_number(float64):
    system = direct_system(choose_ordering([draw(np.random.default_rng(0), 40, 2)], small_remainder=0))
    factor, _ = factorise(system, np.ones((2, ROWS)), -np.ones(ROWS))
    assert np.isnan(factor.logdet)
