"""One fit by two real processes. The functions that take a folder run in each of them."""

import json
import os
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from benchmarks import processes
from benchmarks.solvers import estimates
from jaxglmm.design import across_processes
from jaxglmm.optimise import em
from jaxglmm.optimise.steps import accelerated_step
from jaxglmm.storage.checkpoint import Checkpoint, data_sums
from tests.runtime.test_devices import table

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not processes.can_isolate(), reason="no network namespace can be made here"),
    pytest.mark.filterwarnings("ignore::jaxglmm.ApproximationWarning"),
]
UNTIDY = "grade ~ bs(x, df=4) + scale(w) + relevel(kind, 'z') + twin + x2 + (1 | name) + (1 | b)"
OPTIONS = {"family": "ordinal", "method": "laplace"}
SMALL = "z ~ x + (1 | a)"


def whole_table():
    """Only the second part has the reference level, the top grade, and rows where twin is not x2."""
    data = table()
    is_second, rng = data.a % 3 == 1, np.random.default_rng(1)
    data["name"], data["w"], data["x2"] = (
        "id" + data.a.astype(str),
        rng.normal(size=3000) + is_second,
        rng.normal(size=3000),
    )
    data["twin"] = data.x2 + 0.01 * (is_second & (data.index > 2950))
    data["kind"] = np.where(is_second & (data.index % 4 == 0), "z", np.where(data.index % 2, "p", "q"))
    data["grade"] = np.digitize(data.z, [-1, 0.5, 1.5]).clip(max=2 + is_second)
    data.loc[data.index % 50 == 7, "w"] = np.nan
    return data


def own_part():
    data = whole_table()
    return data[(data.a % 3 == 1) == bool(jax.process_index())]


def fit_and_save(folder):
    across_processes._SAMPLE, index = 300, jax.process_index()
    jg.fit(UNTIDY, own_part(), device=jax.devices(), **OPTIONS).save(folder / f"untidy{index}")
    model = jg.Model({"z": jg.Response(SMALL, whole_table()[: 3000 * index])})
    model.fit(reml=True, device=jax.devices()).save(folder / f"empty{index}")

    def refusal(data, formula=SMALL, **options):
        with pytest.raises(jg.InputError) as error:
            jg.fit(formula, data, device=jax.devices(), **options)
        return str(error.value)

    part = own_part()
    spoilt = [
        part.drop(columns="x"),
        part.assign(z=np.where(part.index == part.index[-1], np.inf, part.z)),
        part.assign(x="a"),
    ]
    messages = [refusal(own if index else part) for own in spoilt]
    messages += [
        refusal(whole_table()[index::2]),
        refusal(part, seed=index),
        refusal(part, SMALL + " + w" * index),
    ]
    (folder / f"messages{index}").write_text(json.dumps(messages))


def die_in_the_middle(folder):
    steps = iter([accelerated_step] * 2 + [lambda state: os._exit(9)])
    if jax.process_index():
        em.accelerated_step = lambda state: next(steps)(state)
    resume(folder)


def resume(folder):
    fit = jg.fit(SMALL, own_part(), device=jax.devices(), checkpoint=folder / "iterations")
    fit.save(folder / f"resumed{jax.process_index()}")


def run(function, folder, devices=1):
    codes = processes.run(f"tests.runtime.test_processes:{function.__name__}", 2, folder, 400, devices)
    return codes, [(folder / f"{index}.log").read_text() for index in range(2)]


def test_parts_give_the_fit_of_the_whole_and_fail_together(tmp_path):
    codes, logs = run(fit_and_save, tmp_path, devices=2)
    assert codes == [0, 0], logs
    data = whole_table()
    for name, expected in (
        ("untidy", jg.fit(UNTIDY, data, **OPTIONS)),
        ("empty", jg.fit(SMALL, data, reml=True)),
    ):
        first, second = (jg.load(tmp_path / f"{name}{index}") for index in range(2))
        assert first.summary() == second.summary() and estimates(first).equals(estimates(second))
        assert (first.n_obs, first.n_dropped, list(first.coef.index)) == (
            expected.n_obs,
            expected.n_dropped,
            list(expected.coef.index),
        )
        ours, theirs = estimates(first), estimates(expected)
        assert (abs(ours.estimate - theirs.estimate) / theirs.se).max() < 0.05
        assert_allclose(ours.se, theirs.se, rtol=0.02)
        assert first.loglik == pytest.approx(
            expected.loglik, abs=0.02 + 4 * first.details.get("loglik_error", 0)
        )
        assert_allclose(first.predict(data), expected.predict(data), atol=0.01)
        assert_allclose(first.marginal_means().estimate, expected.marginal_means().estimate, atol=0.005)
        for follow_up in (first.profile, partial(first.bootstrap, 5), first.r_squared, first.influence):
            with pytest.raises(jg.InputError, match="made by several processes"):
                follow_up()
    first, second = (json.loads((tmp_path / f"messages{index}").read_text()) for index in range(2))
    causes = [
        "no column 'x'",
        "must be finite",
        "numbers in some",
        "Split the table by 'a'",
        "different options",
        "different models",
    ]
    assert first == second and all(cause in message for cause, message in zip(causes, first, strict=True))


def test_a_death_ends_the_other_process_and_the_fit_resumes(tmp_path):
    codes, logs = run(die_in_the_middle, tmp_path)
    assert codes[0] != 0 and codes[1] == 9 and "Another process of this fit has died" in logs[0]
    model = jg.Model({"z": jg.Response(SMALL, whole_table())})
    assert Checkpoint(tmp_path / "iterations", model._design, data_sums(model._design)).read() is not None
    codes, logs = run(resume, tmp_path)
    assert codes == [0, 0], logs
    resumed, expected = jg.load(tmp_path / "resumed1"), model.fit()
    assert resumed.loglik == pytest.approx(expected.loglik, abs=1e-5)
    assert resumed.history.distance[0] < expected.history.distance[0] / 3
