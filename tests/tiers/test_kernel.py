"""The decorator: which tier runs a call, and what is kept afterwards."""

import _thread
import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxglmm.tiers import force_tier, kernel, to_device, to_host
from jaxglmm.tiers.dispatch import MOST_SIGNATURES
from jaxglmm.tiers.rules import Operation, Unsupported, Value, numpy_function

X = np.arange(3.0)


@pytest.fixture(autouse=True)
def automatic_tier(float64):
    with force_tier("auto"):
        yield


def tier_of(result):
    return "xla" if isinstance(result, jax.Array) else "numpy"


def waves(x):
    return jnp.sin(x).sum()


def calls_before_compilation(function, x):
    return next(count for count in range(5000) if tier_of(function(x)) == "xla")


def test_arguments_of_any_kind_share_one_trace_with_a_later_compilation():
    traces = []

    @kernel(static_argnums=0)
    def scale(power, parts, *, factor):
        traces.append(power)
        return {"result": factor * (parts["a"] + parts["b"]) ** power, "nothing": None}

    first = scale(2, {"a": X, "b": to_device(X)}, factor=0.5)
    second = scale(2, {"a": to_device(X), "b": X}, factor=1.0)
    with force_tier("xla"):
        third = scale(2, {"a": X, "b": X}, factor=2.0)
    assert [tier_of(found["result"]) for found in (first, second, third)] == ["numpy", "numpy", "xla"]
    assert_array_equal([found["result"] for found in (first, second, third)], np.outer([2, 4, 8], X**2))
    assert traces == [2] and first["nothing"] is None
    assert_array_equal(scale(3, {"a": X, "b": X}, factor=1.0)["result"], 8 * X**3)


def test_types_follow_jax():
    add, single = kernel(jnp.add), np.ones(3, np.float32)
    for other in (1, 1.0, True, np.float64(1), jnp.asarray(1.0), jnp.ones(()), np.ones(())):
        assert add(single, other).dtype == jnp.add(single, other).dtype
    with jax.enable_x64(False):
        assert add(X, X).dtype == np.float32
    assert add(X, X).dtype == np.float64


def test_transformations_see_a_jitted_function():
    function = kernel(waves)
    assert_allclose(jax.grad(function)(X), np.cos(X))
    assert_allclose(jax.vmap(function)(X), np.sin(X))
    # A NumPy result could not be indexed by a tracer.
    assert jax.jit(lambda index: kernel(jnp.negative)(X)[index])(2) == -2


def test_results_cannot_change():
    x = X.copy()
    same, part = kernel(lambda x: (x, x[1:]))(x)
    x[:] = -1
    assert_array_equal(np.concatenate([same, part]), [0, 1, 2, 1, 2])
    with pytest.raises(ValueError, match="read-only"):
        same += 1


def test_use_earns_compilation_after_the_same_number_of_calls_each_time():
    x = np.ones(200_000)
    first, second = (calls_before_compilation(kernel(lambda x: waves(x)), x) for _ in range(2))
    assert first == second > 10


def test_the_turns_of_a_loop_count_as_use():
    loop = kernel(lambda x, turns: lax.fori_loop(0, turns, lambda _, x: jnp.exp(-x), x))
    assert [tier_of(loop(np.ones(100_000), turns)) for turns in (1, 1, 1000, 1)] == 3 * ["numpy"] + ["xla"]


def test_the_persistent_cache_brings_compilation_forward(tmp_path):
    counts, before = [], jax.config.jax_compilation_cache_dir
    try:
        for folder in (None, before or str(tmp_path)):
            jax.config.update("jax_compilation_cache_dir", folder)
            counts.append(calls_before_compilation(kernel(lambda x: waves(x)), np.ones(200_000)))
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert counts[1] < counts[0] / 3


def test_large_data_are_compiled_at_once():
    assert tier_of(kernel(lambda x: x[0])(np.zeros(20_000_000, bool))) == "xla"


def test_other_devices_are_left_to_xla():
    function, other = kernel(waves), jax.devices()[-1]
    assert tier_of(function(X)) == "numpy"
    assert function(jax.device_put(X, other)).devices() == {other}
    with jax.default_device(other):
        assert function(X).devices() == to_device(X).devices() == {other}
        assert type(to_host([function(X)])[0]) is np.ndarray
    assert tier_of(function(X)) == "numpy"


def test_jax_can_still_debug_nans():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        kernel(jnp.log)(-1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.scipy.special.zeta(2.0, 1 + x * x),
        lambda x: jnp.abs(x + 1j),
        lambda x: x.astype(jnp.bfloat16).astype(float),
        lambda x: x + jax.random.normal(jax.random.key(0)),
        lambda x: x.at[jnp.array([1])].apply(jnp.sin),
        lambda x: lax.fori_loop(0, 2, lambda _, x: jax.scipy.special.zeta(2.0, 1 + x * x), x),
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), np.float32), x.astype(np.float32)),
    ],
)
def test_what_numpy_cannot_run_is_compiled(function):
    with force_tier("numpy"):
        found = kernel(function)(X)
    assert tier_of(found) == "xla"
    assert_array_equal(found, jax.jit(function)(X))


def test_side_effects_happen():
    seen = []
    kernel(lambda x: jax.debug.callback(seen.append, x))(1.0)
    jax.effects_barrier()
    assert seen == [1.0]


@pytest.mark.parametrize("parameters", [{"from_a_later_jax": None}, {"accuracy": "low"}])
def test_an_unknown_parameter_is_refused(parameters):
    value = Value((3,), X.dtype)
    with pytest.raises(Unsupported, match="exp with"):
        numpy_function(Operation("exp", parameters, (value,), (value,)))


def test_errors_in_the_function_reach_the_caller_each_time():
    function = kernel(lambda x: x if x > 0 else -x)
    for _ in range(2):
        with pytest.raises(jax.errors.TracerBoolConversionError):
            function(1.0)


def test_ctrl_c_stops_an_endless_loop_and_the_kernel_still_works(ctrl_c):
    count_down = kernel(lambda x: lax.while_loop(lambda x: x > 0, lambda x: x - 1, x))
    count_down(1.0)
    with force_tier("numpy"), pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
        count_down(np.inf)
    assert count_down(2.5) == -0.5


def test_threads_share_a_kernel_while_it_changes_tier():
    function = kernel(lambda x: lax.fori_loop(0, 20, lambda _, x: jnp.sqrt(x * x), x).sum())

    def call(number):
        with jax.enable_x64(True), force_tier("auto"):
            return function(np.full(20_000, float(number)))

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(call, range(200)))
    assert_array_equal(results, 20_000 * np.arange(200))
    assert {*map(tier_of, results)} == {"numpy", "xla"}


def test_old_signatures_are_freed_and_the_users_own_are_not():
    traces = []
    users = jax.jit(lambda x: traces.append(1) or x)
    users(X)
    function, client = kernel(lambda x: x + 1), jax.devices()[0].client
    with force_tier("xla"):
        function(X)
    compiled = len(client.live_executables())
    for size in range(4, 4 + MOST_SIGNATURES):
        function(np.zeros(size))
    gc.collect()
    users(X)
    assert len(client.live_executables()) < compiled and traces == [1]


def test_the_environment_forces_a_tier():
    code = "from jaxglmm.tiers import kernel; print(type(kernel(abs)(1.0)).__module__)"
    options = {"capture_output": True, "text": True, "cwd": Path(__file__).parents[2]}
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | {"JAXGLMM_TIER": "xla"}, **options)
    assert result.stdout.startswith("jax")


def test_an_unknown_tier_is_refused():
    with pytest.raises(ValueError, match="must be one of"), force_tier("gpu"):
        pass


@pytest.mark.parametrize("tier", ["numpy", "xla"])
def test_a_large_argument_that_is_handed_back_is_shared_unless_it_could_change(tier):
    handing_back = kernel(lambda x, y: {"sum": x + y, "x": x, "y": y})
    x, y = jnp.ones(2**16), np.ones(2**16)
    with force_tier(tier):
        result = handing_back(x, y)
    assert result["x"] is x and result["y"] is not y
    assert (np.asarray(result["sum"]) == 2).all()
