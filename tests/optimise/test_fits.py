"""How fits run: compilation, devices, JAX's settings, limits, interruption and restarts."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import jaxglmm as jg
from jaxglmm.marginal.problem import Problem

CROSSED = "y ~ x + (1 | a) + (1 | b)"


def crossed(seed=0, rows=400, levels=(30, 12), sd=1.0):
    rng = np.random.default_rng(seed)
    a, b = (rng.permutation(np.arange(rows) % count) for count in levels)
    x = rng.normal(size=rows)
    eta = 0.5 * x + sd * (rng.normal(size=levels[0])[a] + rng.normal(size=levels[1])[b])
    return pd.DataFrame(
        {"y": rng.random(rows) < special.expit(eta), "z": eta + rng.normal(size=rows), "x": x, "a": a, "b": b}
    )


def run_python(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, env=inherited | environment, capture_output=True, text=True, check=True)


@contextmanager
def counted_traces():
    traces = []

    def listen(event, duration, **details):
        if event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
            traces.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield traces
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("method", ["fully_exponential", "laplace", "ep"])
def test_a_model_of_the_same_shape_traces_nothing(method):
    @jg.family
    def bernoulli(y, eta):
        return y * eta - jax.numpy.logaddexp(0.0, eta)

    with counted_traces() as first:
        jg.fit(CROSSED, crossed(0).astype({"y": int}), family=bernoulli, method=method).summary()
    with counted_traces() as second:
        jg.fit(CROSSED, crossed(1).astype({"y": int}), family=bernoulli, method=method).summary()
    # Only the family itself is read again, in case a value that it takes from outside has changed.
    assert first and {trace["fun_name"] for trace in second} == {"read_afresh"}


def test_fit_on_a_second_device(monkeypatch):
    places, evaluate = set(), Problem.evaluate

    def spy(self, *arguments):
        point = evaluate(self, *arguments)
        for array in jax.tree.leaves(
            (
                self.marginal.data,
                self.marginal.system,
                point.evaluation.conditional,
                point.evaluation.posterior.laplace,
            )
        ):
            places.update(array.devices())
        return point

    expected = jg.fit(CROSSED, crossed(), family="binomial")
    monkeypatch.setattr(Problem, "evaluate", spy)
    fit = jg.fit(CROSSED, crossed(), family="binomial", device="cpu:1")
    assert places == {jax.devices()[1]}
    assert_allclose(fit.coef, expected.coef, rtol=1e-10)
    with pytest.raises(jg.InputError, match=r"no device 'tpu'.*'cpu:1'"):
        jg.fit(CROSSED, crossed(), family="binomial", device="tpu")


def test_importing_and_fitting_leave_jax_alone_and_print_nothing():
    result = run_python(
        """
        import jax
        before = dict(jax.config.values)
        import jaxglmm as jg
        import jaxglmm.progress
        jaxglmm.progress._DELAY = 0
        fit = jg.fit("y ~ 1 + (1 | g)", {"y": [1.0, 1.5, 3.0, 3.5, 7.0, 6.0], "g": [1, 1, 2, 2, 3, 3]})
        assert fit.coef.dtype == "float64" and abs(fit.coef.iloc[0] - 22 / 6) < 1e-9
        assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
        """
    )
    assert result.stdout == result.stderr == ""


def test_progress_shows_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("jaxglmm.progress._DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jg.fit(CROSSED, crossed(), family="binomial", progress=False)
    assert capsys.readouterr().err == ""
    jg.fit(CROSSED, crossed(), family="binomial")
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.slow
def test_compilation_cache_serves_a_new_process(tmp_path):
    code = f"""
        import jax, jaxglmm as jg
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
        jg.enable_compilation_cache({str(tmp_path)!r})
        jg.fit("y ~ 1 + (1 | g)", dict(y=[1.0, 1.5, 3.0, 3.5, 7.0, 6.0], g=[1, 1, 2, 2, 3, 3]))
        print(events.count("cache_misses"), events.count("cache_hits"))
        """
    runs = (run_python(code, JAXGLMM_TIER="xla") for _ in range(2))
    (misses, _), (later_misses, later_hits) = (result.stdout.split() for result in runs)
    assert int(misses) > 0 and later_misses == "0" and later_hits == misses


def test_a_model_too_large_is_refused_before_anything_is_allocated(monkeypatch):
    monkeypatch.setattr(jax, "device_put", lambda *_: pytest.fail("allocated"))
    data = crossed(rows=400_000, levels=(150_000, 100_000))
    with pytest.raises(jg.InputError, match=r"needs about [\d.]+ GB.*'b' \(100,000 levels.*memory_limit="):
        jg.fit(CROSSED, data, family="binomial", solver="direct", memory_limit=100)


def test_nested_levels_need_no_dense_block(float64):
    rows = np.arange(60_000)
    data = {"y": np.sin(rows), "x": np.cos(rows * 3.0), "a": rows // 400, "b": rows // 40, "c": rows // 4}
    problem = Problem.of(jg.Model({"y": jg.Response("y ~ x + (1 + x | a/b/c)", data)})._design, False, 1.0)
    assert (
        problem.marginal.system.solver.layout.n_dense == 0
        and problem.marginal.system.solver.layout.n_entries < 10 * problem.marginal.system.operator.n_effects
    )


def pupils_who_seldom_move(schools):
    rng, pupil = np.random.default_rng(0), np.arange(60 * schools) // 2
    school = np.where(rng.random(len(pupil)) < 0.02, rng.integers(0, schools, len(pupil)), pupil % schools)
    teacher, x = 8 * school + rng.integers(0, 8, len(pupil)), rng.normal(size=len(pupil))
    eta = 0.5 * x + sum(0.6 * rng.normal(size=len(pupil))[level] for level in (pupil, teacher, school))
    return pd.DataFrame({"y": rng.poisson(np.exp(eta)), "x": x, "a": pupil, "b": teacher, "c": school})


def test_nearly_nested_levels_need_only_a_small_dense_block(float64):
    response = jg.Response(CROSSED + " + (1 | c)", pupils_who_seldom_move(2000), family="poisson")
    problem = Problem.of(jg.Model({"y": response})._design, False, 2.0)
    assert problem.marginal.system.solver.layout.n_dense < 0.1 * 18_000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["corrected_mean", "ep"])
def test_a_dissected_remainder_gives_the_fit_of_a_dense_one(method, monkeypatch):
    data, found = pupils_who_seldom_move(70), []
    for is_dissected in (True, False):
        fit = jg.fit(CROSSED + " + (1 | c)", data, family="poisson", method=method)
        assert (fit._record.problem.marginal.system.solver.layout.places is not None) == is_dissected
        found.append([fit.loglik, fit.coef, fit.se, fit.effects["b"], fit.predict(data[::99], interval=0.9)])
        monkeypatch.setattr("jaxglmm.linalg.direct.ordering.dissect", lambda *_: None)
    for dissected, dense in zip(*found, strict=True):
        assert_allclose(dissected, dense, rtol=1e-5, atol=1e-6)


def test_a_response_without_effects_beside_a_large_normal_one_is_its_own_glm():
    data = crossed(rows=600, levels=(200, 2))
    responses = {
        "z": jg.Response("z ~ 1 + (1 | a)", data),
        "y": jg.Response("y ~ 1", data, family="binomial"),
    }
    fit = jg.Model(responses).fit()
    assert_allclose(fit.coef, [data.z.mean(), special.logit(data.y.mean())], atol=1e-6)


def test_many_rows_a_level_are_no_cause_for_a_warning():
    fit = jg.fit(CROSSED, crossed(rows=60_000, levels=(3000, 10)), family="binomial", standard_errors=False)
    assert fit.details["expansion_size"] > 0.3 and not fit.notes


def test_an_unfinished_fit_says_so_and_can_go_on():
    finished = jg.fit(CROSSED, crossed(), family="binomial")
    with pytest.warns(jg.ConvergenceWarning, match="did NOT converge: after 2 iterations"):
        early = jg.fit(CROSSED, crossed(), family="binomial", max_iterations=2)
    assert not early.converged and "NOT CONVERGED" in repr(early) and early.se.isna().all()
    assert_allclose(jg.fit(CROSSED, crossed(), family="binomial", start=early).coef, finished.coef, atol=1e-5)
    assert len(jg.fit(CROSSED, crossed(), family="binomial", start=finished).history) == 1
    smaller = jg.fit("y ~ 1 + (1 | a) + (1 | b)", crossed(), family="binomial")
    assert_allclose(
        jg.fit(CROSSED, crossed(), family="binomial", start=smaller).coef, finished.coef, atol=1e-5
    )


@pytest.mark.parametrize("method", ["laplace", "fully_exponential", "ep"])
def test_a_start_on_the_boundary_is_left_when_it_is_a_saddle(method):
    flat = crossed(sd=0.0).assign(y=lambda rows: rows.groupby("a").cumcount() % 2 == 0)
    at_zero = jg.fit(CROSSED, flat, family="binomial", method=method)
    assert at_zero.at_boundary and at_zero.covariance["a"].iloc[0, 0] == 0
    cold, warm = (
        jg.fit(CROSSED, crossed(), family="binomial", method=method, start=start) for start in (None, at_zero)
    )
    assert not warm.at_boundary
    assert_allclose(warm.covariance["a"], cold.covariance["a"], rtol=1e-4)


def test_separation_is_no_convergence():
    data = crossed().assign(y=lambda rows: rows.x > 0.2)
    with pytest.warns(jg.ConvergenceWarning, match="'x'.*separation"):
        fit = jg.fit(CROSSED, data, family="binomial", method="laplace")
    assert not fit.converged and fit.se.isna().all()


def test_ctrl_c_stops_a_fit_at_once(monkeypatch, ctrl_c):
    calls, evaluate = [], Problem.evaluate

    def interrupted(self, *arguments):
        calls.append(arguments)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return evaluate(self, *arguments)

    monkeypatch.setattr(Problem, "evaluate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jg.fit(CROSSED, crossed(), family="binomial", accelerate=False)
    assert len(calls) == 3 and not jax.config.jax_enable_x64


def test_arrays_give_the_fit_of_the_formula():
    data = crossed()
    Z = {"a": sparse.csr_array(np.eye(30)[data.a]), "b": np.eye(12)[data.b]}
    response = jg.Response.from_arrays(data.y, np.c_[np.ones(400), data.x], Z, family="binomial")
    arrays, formula = jg.Model({"y": response}).fit(), jg.fit(CROSSED, data, family="binomial")
    assert_allclose(arrays.coef, formula.coef, rtol=1e-8)
    assert_allclose(arrays.effects["b"], formula.effects["b"], atol=1e-8)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "Laplace"}, "Did you mean 'laplace'"),
        ({"variance_correction": "none"}, "variance_correction must be one of"),
        ({"max_iterations": 0}, "positive whole number"),
        ({"tolerance": float("nan")}, "positive number"),
        ({"seed": -1}, "seed must be"),
        ({"start": [1.0]}, "an earlier fit or a dict"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit(CROSSED, crossed(), family="binomial", **options)


@pytest.mark.parametrize(
    "formula, family, limit",
    [("y ~ 1 + (0 + C(row) | g)", "normal", "500"), ("row ~ y + (1 | g)", "ordinal", "200")],
)
def test_too_many_dimensions_or_categories_are_refused(formula, family, limit):
    rows = np.arange(1200)
    with pytest.raises(jg.InputError, match=limit):
        jg.fit(formula, {"y": np.sin(rows), "row": rows // 2, "g": rows % 2}, family=family)
