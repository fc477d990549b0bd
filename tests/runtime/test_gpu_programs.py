"""What a GPU would be given: no loop cut to a CPU's cache, and no rows to send while a fit iterates."""

import re
from types import SimpleNamespace
from unittest.mock import patch

import jax
import numpy as np
import pytest

import jaxglmm as jg
from benchmarks.cases import crossed
from jaxglmm.marginal.methods.fully_exponential import FullyExponential
from jaxglmm.optimise import run
from jaxglmm.optimise.options import Options
from jaxglmm.runtime import devices
from jaxglmm.tiers import dispatch

FORMULA = "y ~ x + (1 | a) + (1 | b)"


def counted_loops(text):
    """The trips of each loop that runs a fixed number of times."""
    limit, test = r"%\w+ = stablehlo.constant dense<(\d+)>.+", r".+compare\s+LT.+"
    return list(map(int, re.findall(rf"cond \{{\s+{limit}\n{test}\n\s+stablehlo.return", text)))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_no_loop_is_cut_to_a_cache(solver, float64):
    """An E step and an information, traced on the shapes of a large model and never run."""
    design = jg.Model({"y": jg.Response(FORMULA, crossed(300_000, 15_000, 1200), family="binomial")})._design
    problem, trips = Options(solver=solver).problem(design), {"cpu": [], "cuda": []}
    method = FullyExponential.of(problem, "draws", 0)

    def lowered(self, args, kwargs, leaves):
        if not dispatch.policy.numpy_may_run([]):  # inside another kernel
            return self._jitted(*args, **kwargs)
        traced = self._jitted.trace(*args, **kwargs)
        for platform, found in trips.items():
            text = traced.lower(lowering_platforms=(platform,)).as_text()
            found += counted_loops(text)
            assert not re.search("callback|outfeed|stablehlo.send", text)
        return jax.tree.map(lambda result: np.ones(result.shape, result.dtype), traced.out_info)

    with patch.object(dispatch._Specialised, "run", lowered):
        problem.information(problem.evaluate(problem.coordinates.start, method, None, 1.0))
    assert max(trips["cpu"]) > 30
    assert trips["cuda"] == []


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("method", ["fully_exponential", "ep"])
def test_no_rows_cross_between_host_and_device_while_a_fit_iterates(solver, method):
    rows, sizes, iterate = 5000, {"to the host": [0], "to the device": [0]}, run.iterate
    array_type, launch = type(jax.numpy.zeros(())), dispatch._Specialised.run
    read = array_type.__array__

    def reading(array, *args, **kwargs):
        sizes["to the host"].append(array.size)
        return read(array, *args, **kwargs)

    def launching(self, args, kwargs, leaves):
        sizes["to the device"] += [leaf.size for leaf in leaves if isinstance(leaf, np.ndarray)]
        return launch(self, args, kwargs, leaves)

    def watched(*args):
        with (
            patch.object(array_type, "__array__", reading),
            patch.object(dispatch._Specialised, "run", launching),
        ):
            return iterate(*args)

    def fetch(tree):
        return jax.tree.map(lambda leaf: leaf.__array__() if isinstance(leaf, jax.Array) else leaf, tree)

    with patch.object(run, "iterate", watched), patch.object(jax, "device_get", fetch):
        options = {"solver": solver, "method": method, "variance_correction": "draws", "device": "cpu:1"}
        assert jg.fit(FORMULA, crossed(rows, 300, 200), family="binomial", **options).converged
    for found in sizes.values():
        assert 0 < max(found) < rows


@pytest.mark.parametrize(
    ("stats", "expected"),
    [({"bytes_limit": 30e9, "bytes_in_use": 10e9}, 15), (None, 12)],
    ids=["pool", "no pool"],
)
def test_the_memory_limit_is_a_share_of_what_is_left_of_jaxs_pool(stats, expected, monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(devices, "find_device", lambda device: card)
    assert devices.default_memory_gb() == expected
