"""A later JAX may lack one of its internals, or give a primitive a parameter that changes its meaning."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxglmm.linalg.tools import in_pieces_on_cpu
from jaxglmm.tiers import force_tier, kernel, transfer
from jaxglmm.tiers.graph import Graph
from jaxglmm.tiers.rules import Unsupported

SCRIPT = """
import warnings
import jax, jax.extend.core, numpy as np, scipy.special
from jax.experimental.compilation_cache import compilation_cache
from jax.interpreters import ad, batching, mlir
{removal}
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    import jaxglmm as jg
    fit = jg.fit("y ~ 1", dict(y=[1, 0, 0, 0, 1]), family="binomial")
assert ["XLA compiles every kernel" in str(one.message) for one in seen] == [True], list(map(str, seen))
np.testing.assert_allclose([fit.coef.item(), fit.se.item()], [np.log(2 / 3), (5 / 6) ** 0.5], rtol=1e-5)
with jax.enable_x64(True):
    x = np.array([-1.0, 2.0])
    p, curvature = scipy.special.expit(x), jax.vmap(jax.grad(jax.grad(jg.special.softplus)))
    np.testing.assert_allclose(jax.jit(curvature)(x), p * (1 - p))
    assert isinstance(jg.tiers.kernel(jax.numpy.sin)(x), jax.Array)
"""
EVERYTHING = """
core = jax.extend.core
del batching.primitive_batchers, ad.Zero, ad.primitive_jvps, mlir.lower_fun, mlir.register_lowering
del core.ClosedJaxpr, core.Literal, core.Primitive, core.get_opaque_trace_state
del jax.core.Tracer, jax.core.eval_context, compilation_cache.reset_cache
"""


@pytest.mark.slow
@pytest.mark.parametrize("removal", ["del batching.primitive_batchers", EVERYTHING], ids=["one", "all"])
def test_xla_takes_over_with_one_warning_when_internals_are_gone(removal):
    command = [sys.executable, "-c", SCRIPT.format(removal=removal)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "function",
    [
        jax.jit(jnp.sin),
        jax.checkpoint(jnp.sin),
        jnp.copy,
        lambda x: lax.reshape(x, (2, 2)),
        lambda x: lax.broadcast(x, (3,)),
        lambda x: lax.mul(x, np.float32(1)),
        lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    ],
)
def test_an_unknown_parameter_is_refused(function):
    closed = jax.make_jaxpr(function)(np.ones(4, np.float32))
    Graph(closed)
    closed.jaxpr.eqns[-1].params["novelty"] = 1
    with pytest.raises(Unsupported, match="novelty"):
        Graph(closed)


@pytest.mark.parametrize(("tier", "ours"), [("numpy", 2), ("xla", 1)])
def test_both_tiers_take_a_users_branch_for_the_cpu(tier, ours):
    def choices(x):
        theirs = lax.platform_dependent(cuda=lambda: x, cpu=lambda: x + 1, default=lambda: x + 2)
        return theirs, in_pieces_on_cpu(lambda: x + 1, lambda: x + 2)

    with force_tier(tier):
        assert kernel(choices)(0.0) == (1, ours)


def test_numpy_stands_in_for_the_cpu_beside_a_gpu(monkeypatch):
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend else ["a card"])
    transfer._host_device.cache_clear()
    assert not transfer.host_is_default()
    with jax.default_device(cpus[0]):
        assert transfer.host_is_default()
