"""One fit on four simulated devices, against the same on one."""

import re
from math import prod
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from benchmarks.solvers import estimates
from jaxglmm.tiers import split
from tests.families_data import DISTINCT, simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning")
slow = pytest.mark.slow
CROSSED = "y ~ x + (1 | a) + (1 | b)"


def table(rows=3000, levels=(320, 290)):
    """One level of a has a third of the rows, so the devices' shares are uneven."""
    rng = np.random.default_rng(0)
    a, b, c = (rng.integers(count, size=rows) for count in (*levels, levels[1]))
    data = pd.DataFrame({"a": a * (np.arange(rows) % 3 > 0), "b": b, "c": c, "x": rng.normal(size=rows)})
    eta = 0.5 * data.x + rng.normal(0, 0.8, levels[0])[data.a] + rng.normal(0, 0.6, levels[1])[b]
    eta += rng.normal(0, 0.4, 12)[b % 12]
    return data.assign(y=1 * (rng.logistic(size=rows) < eta), z=eta + rng.normal(size=rows), few=b % 12)


def assert_as_on_one_device(model, allowed=0.05, **options):
    fit, expected = (model.fit(device=device, **options) for device in (jax.devices(), None))
    ours, theirs = estimates(fit), estimates(expected)
    assert fit.converged and fit.method == expected.method and len(fit.notes) == len(expected.notes)
    assert (abs(ours.estimate - theirs.estimate) / theirs.se).max() < allowed
    assert_allclose(ours.se, theirs.se, rtol=0.02)
    assert fit.loglik == pytest.approx(expected.loglik, abs=0.02 + 4 * fit.details.get("loglik_error", 0))
    for name, effects in expected.effects.items():
        errors = expected.effect_se[name].to_numpy() + 1e-12
        assert (abs(fit.effects[name] - effects) / errors).max(axis=None) < 0.1
        assert np.sqrt(np.mean(((fit.effect_se[name].to_numpy() + 1e-12) / errors - 1) ** 2)) < 0.02
    return fit, expected


def model_of(formula, data=None, **options):
    return jg.Model({"y": jg.Response(formula, table() if data is None else data, **options)})


@pytest.mark.parametrize(
    "method", ["laplace", *(pytest.param(name, marks=slow) for name in ("fully_exponential", "ep"))]
)
def test_crossed_effects_by_the_iterative_solver(method):
    fit, expected = assert_as_on_one_device(model_of(CROSSED, family="binomial"), method=method)
    assert fit.details["solver"] == "iterative"
    assert fit.details.get("relative_error", 0) == pytest.approx(
        expected.details.get("relative_error", 0), abs=0.01
    )


@slow
@pytest.mark.parametrize("method", ["first_order", "corrected_mean", "ep"])
def test_a_joint_model_with_slopes_is_exact_where_the_shared_effects_are_few(method):
    data = table()
    responses = {
        "y": jg.Response("y ~ x + (1 |a| a) + (1 | few)", data, family="binomial"),
        "z": jg.Response("z ~ x + (x |a| a)", data[:700]),
        "other": jg.Response("z ~ (1 | few)", data[700:1000]),
    }
    assert_as_on_one_device(jg.Model(responses), 1e-3, method=method)


@slow
@pytest.mark.parametrize(
    ("formula", "rows", "options"),
    [
        ("z ~ x + (1 | a) + (1 | b)", 3000, {"reml": True}),
        ("z ~ x + (1 | mm(b, c))", 3000, {}),  # with no group to split
        ("z ~ x + (1 | I2)", 300, {"reml": True}),  # two levels leave two devices empty
        ("z ~ x", 3, {}),
    ],
)
def test_normal_models(formula, rows, options):
    assert_as_on_one_device(model_of(formula, table()[:rows].assign(I2=lambda own: own.z > 0)), **options)


@slow
def test_several_predictors():
    assert_as_on_one_device(model_of("z ~ x + (1 | a)", params={"sigma": "~ (1 | few)"}), method="laplace")


@slow
@pytest.mark.parametrize("name", ["ordinal", "zero_inflated_negative_binomial"])
def test_families_with_parameters(name):
    data, options = simulate(name, dict(reversed(DISTINCT))[name], 0)
    assert_as_on_one_device(model_of("y ~ x + (1 | g)", data, **options), 1e-3, method="laplace")


@slow
def test_separation_is_found():
    data = table().assign(rare=lambda own: own.y * (own.index % 100 == 0) * own.x.abs())
    with pytest.warns(jg.ConvergenceWarning, match="'rare' grow without bound"):
        jg.fit("y ~ x + rare + (1 | a)", data, family="binomial", method="laplace", device=jax.devices())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "quadrature"}, "method='quadrature' cannot be split"),
        ({"method": "monte_carlo"}, "method='monte_carlo' cannot be split"),
        ({"variance_correction": "exact"}, "variance_correction='exact' cannot be split"),
        (
            {"family": "normal", "errors": jg.Errors("compound_symmetry", "b")},
            "errors= of 'y' cannot be split",
        ),
        ({"device": ["cpu:0", "cpu:0"]}, "different devices"),
    ],
)
def test_refusals(options, message):
    mesh = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("x", "y"))
    with pytest.raises(jg.InputError, match=message):
        jg.fit("y ~ x + (1 | a)", table(), **{"family": "binomial", "device": mesh} | options)


@slow
def test_on_cuda_no_collective_carries_rows():
    """Each device has over 10,000 rows and 1,000 levels of its own, and 300 levels are shared."""
    programs, program = {}, split.program

    def recorded(*key):
        def call(*arguments):
            programs[key] = program(*key), arguments
            return program(*key)(*arguments)

        return call

    with patch.object(split, "program", recorded):
        fit = model_of(
            CROSSED, table(45_000, (6000, 300)).assign(a=lambda own: own.index % 6000), family="binomial"
        )
        for method in ("fully_exponential", "ep"):
            fit.fit(method, device=jax.devices(), standard_errors=False, tolerance=1.0)
    shapes = set()
    with jax.enable_x64(True):
        for jitted, arguments in programs.values():
            text = jitted.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
            assert "mhlo.num_partitions = 4" in text
            assert not re.search("all_gather|all_to_all|collective_permute|reduce_scatter|callback", text)
            for types in re.findall(r"(?s)stablehlo.all_reduce.*?\}\) : \((.*?)\)", text):
                shapes |= {tuple(map(int, re.findall(r"(\d+)x", own))) for own in types.split(",")}
    assert len(shapes) > 3 and max(max(shape, default=1) for shape in shapes) < 400
    assert max(map(prod, shapes)) < 10_000


def test_a_fit_goes_on_from_its_checkpoint(tmp_path):
    model, path = model_of("y ~ x + (1 | a)", family="binomial"), tmp_path / "fit.json"
    with pytest.warns(jg.ConvergenceWarning):
        stopped = model.fit("laplace", checkpoint=path, max_iterations=2)
    resumed, whole = model.fit("laplace", checkpoint=path), model.fit("laplace")
    assert resumed.history.loglik[0] == pytest.approx(stopped.loglik, abs=1e-3)
    assert resumed.converged and resumed.loglik == pytest.approx(whole.loglik, abs=1e-5)
    before = path.read_bytes()
    with pytest.raises(jg.InputError, match="not a checkpoint of this model"):
        model_of("z ~ x").fit(checkpoint=path)
    assert path.read_bytes() == before
