"""Each rule against XLA, at ordinary values and at the edges."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxglmm.tiers import force_tier, kernel
from jaxglmm.tiers.graph import Graph
from jaxglmm.tiers.rules import RULES

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error::RuntimeWarning")]

rng = np.random.default_rng(0)
SIZES = np.array([0.0, 1e-30, 0.3, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 40.25, 800.0, 1e30, np.inf])
FLOATS = np.concatenate([SIZES, -SIZES, [np.nan]])
INTEGERS = np.array([-(2**31), -7, -2, -1, 0, 1, 2, 7, 2**31 - 1], np.int32)
BOOLEANS = np.array([False, True])
CUBE, SQUARE = rng.normal(size=(3, 4, 5)), rng.normal(size=(2, 4, 4))
DEFINITE = SQUARE @ SQUARE.swapaxes(1, 2) + np.eye(4)
SPOILT = np.array([[1.0, np.nan, 3.0, np.nan], [2.0, np.inf, -0.0, 2.0], [0.0, -np.inf, 5.0, -0.0]])
INSIDE, OUTSIDE = np.array([2, 0, 2, 1], np.int32), np.array([1, -1, 3, 9, -9, 1])
MODES = ["clip", "fill", "promise_in_bounds"]


def pairs(values):
    return np.meshgrid(values, values)


def at(method, mode, pattern):
    """`pattern` places the indices among the axes."""

    def update(x, index):
        place, options = x.at[pattern(index)], {"mode": mode, "wrap_negative_indices": False}
        if method == "get":
            return place.get(**options)
        shape = jax.eval_shape(place.get).shape
        return getattr(place, method)(jnp.cos(jnp.arange(np.prod(shape))).reshape(shape), **options)

    return update


def windows(x, starts, mode):
    """Windows of several elements, which can lie partly outside."""
    read = lax.gather(x, starts, lax.GatherDimensionNumbers((0, 2), (1,), (2, 0)), (2, 1, 3), mode=mode)
    return read, lax.scatter_add(
        x, starts, read, lax.ScatterDimensionNumbers((0, 2), (1,), (2, 0)), mode=mode
    )


def doubling(x):
    return lax.while_loop(lambda state: state[0].sum() < 50, lambda s: (2 * s[0] + x, s[1] + 1), (x, 0))


def running_total(x, reverse):
    return lax.scan(lambda total, row: (total + row * x[0], (total, row.sum())), x[1], x, reverse=reverse)


@jax.custom_vjp
def with_own_gradient(x):
    return jnp.sin(x)


with_own_gradient.defvjp(lambda x: (with_own_gradient(x), x), lambda x, cotangent: (x * cotangent,))

UNARY = """neg abs sign floor ceil is_finite square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin
cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv digamma"""
ORDERED = "add sub mul div rem max min eq ne lt le gt ge"
LOGICAL = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lambda x, _: ~x]
PATTERNS = {
    "first": lambda i: i,
    "middle": lambda i: (slice(None), i[:, None]),
    "two": lambda i: (i, slice(1, 3), i[::-1]),
    "single": lambda i: (i[2], i[0]),
}
PRODUCTS = "abc,abd->cd abc,abc->a abc,ade->adebc abc,dbc->ad abc,abc-> abc,def->abcdef abc,dbc->bda"

CASES = {
    **{name: (getattr(lax, name), FLOATS) for name in UNARY.split()},
    **{name: (getattr(lax, name), *pairs(FLOATS)) for name in [*ORDERED.split(), "pow", "atan2"]},
    **{f"integer {name}": (getattr(lax, name), *pairs(INTEGERS)) for name in ORDERED.split()},
    "unsigned": (lambda x, y: (lax.div(x, y), lax.rem(x, y), x - y), *pairs(INTEGERS.astype(np.uint32))),
    "integer signs": (lambda x: (-x, abs(x), lax.sign(x), x**3, x // 2, x % 3), INTEGERS),
    "scalars": (lambda x, n: (x / 0, x**-2, n * n, lax.div(n, 0 * n), ~(x > 0)), 0.0, INTEGERS[-1]),
    "logic": (lambda x, y: [f(x, y) for f in LOGICAL], *pairs(BOOLEANS)),
    "bits": (lambda x, y: [f(x, y) for f in LOGICAL], *pairs(INTEGERS)),
    "round": (lambda x: [lax.round(x, method) for method in lax.RoundingMethod], FLOATS),
    "integer_pow": (lambda x: [lax.integer_pow(x, n) for n in (-3, -1, 0, 1, 2, 5, 6)], FLOATS),
    "pow by scalars": (lambda x, half, n: (x**half, x**n), FLOATS, 0.5, np.int32(3)),
    # Left out: versions of XLA differ at inf and -0, and all are wrong between the poles below -9.
    "polygamma": (lax.polygamma, *np.meshgrid(np.arange(5.0), [*SIZES[:-1], *-SIZES[1:9], np.nan])),
    "lgamma": (lambda x: lax.lgamma(x) + 1, FLOATS),  # near its zeros the error is absolute
    "bessel": (lambda x: (lax.bessel_i0e(x), lax.bessel_i1e(x)), FLOATS),
    "clamp": (lax.clamp, *np.meshgrid(*[np.array([-1.0, 0.5, 2.0, np.nan])] * 3)),
    "where": (lambda x, flag: (jnp.where(x > 0, x, 1.0), jnp.where(flag, x, 2.0)), FLOATS, True),
    "select_n": (lambda which, x: lax.select_n(which, x, 2 * x, 3 * x), INSIDE, CUBE[0, :, 0]),
    "convert": (lambda x: [x.astype(to) for to in ("?", "i1", "i4", "i8", "u4", "u8", "f4")], FLOATS),
    "convert integers": (lambda x: [x.astype(to) for to in ("?", "i1", "u4", "f4", "f8")], INTEGERS),
    "single precision": (lambda x: (jnp.exp(x) * 2 + 1, lax.lgamma(x), x**x, x.sum()), np.float32([0.5, 3])),
    "reshape": (lambda x: (x.reshape(6, 10), lax.reshape(x, (60,), (2, 0, 1)), x[:1].squeeze()), CUBE),
    "transpose and reverse": (lambda x: (x.transpose(1, 2, 0), jnp.flip(x, (0, 2))), CUBE),
    "broadcast": (lambda x: lax.broadcast_in_dim(x[0, :, :1], (2, 4, 3, 5), (1, 3)), CUBE),
    "broadcast twice": (
        lambda x: jnp.broadcast_to(jnp.full((3, 2), x[0, 0, :2])[..., None], (3, 2, 4)),
        CUBE,
    ),
    "arithmetic on broadcasts": (lambda x: jnp.exp(jnp.full((5, 5), x[0, 0])) * jnp.ones((2, 5, 5)), CUBE),
    "slice": (lambda x: (lax.slice(x, (1, 0, 1), (3, 4, 5), (1, 3, 2)), x[:0]), CUBE),
    "split": (lambda x: (jnp.split(x, [1, 1, 4], 2), jnp.split(x, 1), jnp.unstack(x, axis=1)), CUBE),
    "join": (
        lambda x: (jnp.concatenate([x, x[:, :1]], 1), jnp.stack([x, -x], 2), jnp.tile(x, (2, 1, 2))),
        CUBE,
    ),
    "iota": (lambda: (lax.broadcasted_iota(float, (2, 3, 9000), 1), jnp.eye(3)),),
    "pad": (lambda x: lax.pad(x, 7.0, [(1, 2, 0), (-1, 1, 2), (2, -3, 1)]), CUBE),
    "empty": (lambda x: lax.empty((3,), float).at[:].set(x), np.ones(3)),
    "pad nothing": (lambda x: lax.pad(x[:0], 7.0, [(1, 2, 3), (0, 0, 0), (0, -5, 0)]), CUBE),
    "reduce": (
        lambda x: [f(x, a) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for a in (0, 1, None)],
        SPOILT,
    ),
    "reduce flags": (lambda x: ((x > 0).all(0), (x > 2).any(1), x[:0].sum(0), (x[:0] > 0).all()), SPOILT),
    "reduce integers": (lambda x: (x[1:].sum(dtype=x.dtype), lax.reduce_and(x, (0,))), abs(INTEGERS)),
    "accumulate": (
        lambda x: [
            f(x, 1, back) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin) for back in (False, True)
        ],
        SPOILT,
    ),
    "positions": (lambda x: [f(x, axis) for f in (jnp.argmax, jnp.argmin) for axis in (0, 1)], SPOILT),
    "sort": (lambda x: (jnp.sort(x), jnp.argsort(x, 0), jnp.argsort(x), jnp.lexsort(x)), SPOILT),
    **{
        f"{method} {name} {mode}": (
            lambda x, *indices, f=at(method, mode, pattern): [f(x, index) for index in indices],  # noqa: B008
            CUBE,
            INSIDE,
            OUTSIDE.astype(np.int32),
        )
        for method in ("get", "add")
        for name, pattern in PATTERNS.items()
        for mode in MODES
    },
    **{
        method: (at(method, "drop", PATTERNS["first"]), CUBE, OUTSIDE)
        for method in ("set", "subtract", "multiply", "min", "max")
    },
    **{
        f"windows {mode}": (
            partial(windows, mode=mode),
            CUBE,
            np.array([[0, 0], [2, 1], [3, 1], [1, 2], [-1, 0]]),
        )
        for mode in MODES
    },
    "wrapped indices": (lambda x, i: (x[i], x.at[i].add(1.0), jnp.take(x, i, 1)), CUBE, OUTSIDE),
    "no indices": (lambda x, i: (x[i], x.at[i].add(1.0)), CUBE, INSIDE[:0]),
    "batched indices": (
        jax.vmap(lambda x, i: (x[i], x.at[i].add(1.0), x[i[0]]), (2, 1)),
        CUBE,
        rng.integers(-4, 5, (2, 5)),
    ),
    "take_along_axis": (
        jax.value_and_grad(lambda x, i: jnp.take_along_axis(x, i, 1).prod()),
        CUBE,
        rng.integers(0, 4, (3, 2, 5)),
    ),
    "dynamic slices": (
        lambda x, starts: [
            (lax.dynamic_slice(x, (i, i, i), (2, 1, 3)), lax.dynamic_update_slice(x, -x[:2, :1], (i, i, i)))
            for i in starts
        ],
        CUBE,
        OUTSIDE,
    ),
    **{product: (partial(jnp.einsum, product), CUBE, CUBE[::-1]) for product in PRODUCTS.split()},
    "matmul": (lambda x, v: (x @ x.T, x @ v, v @ x.T, v @ v, x[:, :0] @ v[:0]), CUBE[0], CUBE[0, 0]),
    "matmul with NaN": (lambda x, zeros: (x @ zeros, x @ zeros[:, 0]), SPOILT, np.zeros((4, 2))),
    "cholesky": (jnp.linalg.cholesky, DEFINITE),
    "failed cholesky": (jnp.linalg.cholesky, np.stack([DEFINITE[0], -DEFINITE[1], 0 * DEFINITE[0]])),
    "cholesky of NaN": (jnp.linalg.cholesky, np.diag([1.0, np.nan, 1.0])),
    "triangular_solve": (
        lambda a, b: [
            lax.linalg.triangular_solve(
                a, b, left_side=left, lower=lower, transpose_a=turned, unit_diagonal=unit
            )
            for left, lower, turned, unit in np.array(list(np.ndindex(2, 2, 2, 2)), bool).tolist()
        ],
        DEFINITE,
        SQUARE,
    ),
    "singular triangle": (
        partial(lax.linalg.triangular_solve, left_side=True),
        np.zeros((1, 1)),
        np.ones((1, 2)),
    ),
    "lu": (lambda x: (lax.linalg.lu(x), lax.linalg.lu(x[0, :3]), lax.linalg.lu(0 * x[0])), SQUARE),
    "eigh": (lambda x: [jnp.linalg.eigh(x, side, symmetrize_input=False) for side in "LU"], SQUARE),
    "eigh of NaN": (jnp.linalg.eigh, np.full((3, 3), np.nan)),
    "slogdet and its solve": (jax.value_and_grad(lambda x: jnp.linalg.slogdet(x)[1]), SQUARE[0]),
    "while": (doubling, np.array([0.5, 1.0])),
    "while never": (doubling, np.array([99.0])),
    "batched while": (jax.vmap(jax.vmap(doubling)), abs(CUBE) * 4),
    "scan": (lambda x: (running_total(x, False), running_total(x, True)), CUBE),
    "scan's gradient": (jax.grad(lambda x: running_total(x, False)[1][0].prod(0).sum()), CUBE),
    "scan of nothing": (lambda x: lax.scan(lambda c, row: (c + 1, row), 0, x[:0]), CUBE),
    "fori_loop": (lambda x, n: [lax.fori_loop(0, k, lambda i, x: x * i + 1, x) for k in (3, n)], CUBE, 4),
    "cond": (
        lambda x: [lax.cond(flag, jnp.sin, jnp.cos, x) for flag in (x.sum() > 0, x.sum() < 0, True)],
        CUBE,
    ),
    "switch": (lambda x, ks: [lax.switch(k, [jnp.sin, jnp.cos, jnp.exp], x) for k in ks], CUBE, OUTSIDE),
    "calls": (
        jax.value_and_grad(lambda x: jax.checkpoint(jax.jit(jax.nn.relu))(with_own_gradient(x) * x).sum()),
        CUBE,
    ),
    "custom rules": (
        lambda x: (with_own_gradient(x), jax.nn.relu(x), lax.stop_gradient(x), jnp.copy(x)),
        CUBE,
    ),
    "constants that are equal but not the same": (lambda x: (1 / (x * 0.0), 1 / (x * -0.0)), 1.0),
}


@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_xlas_result(name):
    function, *arguments = CASES[name]
    frozen = [np.array(argument) for argument in arguments]
    with force_tier("numpy"):
        found = kernel(function)(*arguments)
    expected = jax.jit(function)(*arguments)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(ours) is np.ndarray and (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=5000 * np.finfo(ours.dtype).eps, atol=1e-300)
        else:
            np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_equal(arguments, frozen)


def test_every_rule_has_a_case():
    def primitives(function, *arguments):
        jaxpr = jax.make_jaxpr(function)(*arguments)
        return {step.primitive for step in Graph(jaxpr).operations} | {e.primitive.name for e in jaxpr.eqns}

    covered = set().union(*(primitives(*case) for case in CASES.values()))
    # The oldest JAX lacks the first two, and only its own transformations make the third.
    assert set(RULES) - covered <= {"stack", "unstack", "empty2"}


def test_the_graph_keeps_nothing_repeated_constant_or_unused():
    def wasteful(x):
        jnp.fft.fft(x)
        return jnp.sin(x) * jnp.ones(3) + jax.jit(jnp.sin)(x) * jnp.exp(jnp.arange(3.0))

    graph = Graph(jax.make_jaxpr(wasteful)(np.ones(3)))
    assert [operation.primitive for operation in graph.operations] == ["sin", "mul", "add"]
