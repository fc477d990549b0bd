"""The bootstrap and the jackknife, against refits from tables and closed forms."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxglmm as jg

FORMULA = "Reaction ~ Days + (1 | Subject)"


@pytest.fixture(scope="module")
def fit(sleep):
    return jg.fit(FORMULA, sleep)


@pytest.fixture(scope="module")
def twelve(fit):
    return fit.bootstrap(12, seed=5)


class Slope:
    """A statistic that counts its calls, and can raise in one of them. The first is for the fit itself."""

    def __init__(self, failing_call=None, error=KeyboardInterrupt):
        self.calls, self.failing_call, self.error = 0, failing_call, error

    def __call__(self, fit):
        self.calls += 1
        if self.calls == self.failing_call:
            raise self.error
        return {"Days": fit.coef["Days"]}


@pytest.mark.slow
def test_the_bootstrap_finds_the_known_spread_and_bias(fit):
    result = fit.bootstrap(200)
    assert_allclose(result.se[["Intercept", "Days"]], fit.se, rtol=0.15)
    # The subjects' means have a variance of tau^2 + sigma^2 / 10, and ML divides their squares by 18, not 17.
    total = result.replicates["Subject: sd(Intercept)"] ** 2 + result.replicates["sigma"] ** 2 / 10
    truth = fit.covariance["Subject"].iloc[0, 0] + fit.family_params["sigma"] ** 2 / 10
    assert total.mean() / truth == pytest.approx(17 / 18, abs=3 * np.sqrt(34 / 200) / 18)
    assert_allclose(result.confint(0.9).T, np.percentile(result.replicates, [5, 95], axis=0))
    assert result.n_failed == 0 and "200 replicates, 0 failed" in repr(result)


def test_replicates_leave_the_boundary_at_which_they_start(r_data):
    def estimate_and_closed_form(fit):
        batches = fit._record.design.responses[0].y.reshape(6, 5)
        between = batches.mean(1).var() - batches.var(1, ddof=1).mean() / 5
        return [fit.covariance["Batch"].iloc[0, 0], max(between, 0.0)]

    fit = jg.fit("Yield ~ 1 + (1 | Batch)", r_data("lme4", "Dyestuff2"))
    found, expected = fit.bootstrap(30, statistic=estimate_and_closed_form).replicates.to_numpy().T
    assert 3 < np.count_nonzero(expected) < 27
    assert_allclose(found, expected, atol=1e-3)


def test_weights_for_too_many_rows_are_refused(sleep, monkeypatch):
    monkeypatch.setattr("jaxglmm.limits.MAX_SIMULATED_ROWS", 300)
    with pytest.raises(jg.InputError, match="stand for 360 rows"):
        jg.fit(FORMULA, sleep.assign(w=2), weights="w").bootstrap(3)


def test_a_weighted_row_is_simulated_as_that_many_rows(sleep):
    weighted = jg.fit(FORMULA, sleep.assign(w=2), weights="w").bootstrap(3)
    repeated = jg.fit(FORMULA, sleep.loc[sleep.index.repeat(2)]).bootstrap(3)
    assert_allclose(weighted.replicates, repeated.replicates, rtol=1e-4)


def test_replicates_compile_nothing(fit, twelve, caplog):
    with jax.log_compiles():
        other = fit.bootstrap(3, seed=6)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert not np.isin(other.replicates, twelve.replicates).any()


def test_threads_give_the_same_replicates(fit, twelve):
    with ThreadPoolExecutor(2) as threads:
        result = fit.bootstrap(12, seed=5, executor=threads)
    assert_frame_equal(result.replicates, twelve.replicates, check_exact=True)


def test_an_interrupted_run_keeps_its_replicates_and_resumes(fit, twelve, tmp_path):
    path = tmp_path / "run.jsonl"
    with pytest.warns(jg.ConvergenceWarning, match="interrupted after 4 of 12"):
        partial = fit.bootstrap(12, seed=5, statistic=Slope(failing_call=6), checkpoint=path)
    assert partial.interrupted
    assert_frame_equal(partial.replicates, twelve.replicates[["Days"]].iloc[:4], check_index_type=False)
    path.write_bytes(path.read_bytes() + b"[4, [10.")
    for expected_calls in (1 + 8, 1):
        statistic = Slope()
        resumed = fit.bootstrap(12, seed=5, statistic=statistic, checkpoint=path)
        assert statistic.calls == expected_calls
        assert_frame_equal(resumed.replicates, twelve.replicates[["Days"]], check_exact=True)


def test_a_checkpoint_refuses_any_other_run(fit, sleep, tmp_path):
    path, notes = tmp_path / "run.jsonl", tmp_path / "notes.txt"
    fit.bootstrap(1, checkpoint=path)
    notes.write_text("my notes")
    runs = {
        "different scheme or seed": lambda: fit.bootstrap(2, seed=1, checkpoint=path),
        "different model or data": lambda: jg.fit(FORMULA, sleep.iloc[1:]).bootstrap(2, checkpoint=path),
        "different statistic": lambda: fit.bootstrap(2, statistic=Slope(), checkpoint=path),
        "not a checkpoint": lambda: fit.bootstrap(2, checkpoint=notes),
    }
    for message, run in runs.items():
        with pytest.raises(jg.InputError, match=message):
            run()
    assert notes.read_text() == "my notes"


def test_failed_replicates_are_counted_with_their_reasons(fit):
    with pytest.warns(jg.ConvergenceWarning, match="1 of 4 replicates failed"):
        result = fit.bootstrap(4, statistic=Slope(failing_call=3, error=ZeroDivisionError))
    assert result.failures.index.tolist() == [1] and "ZeroDivisionError" in result.failures[1]
    assert result.replicates["Days"].isna().tolist() == [False, True, False, False]
    assert result.summary().loc["Days", "n"] == 3


def test_the_jackknife_of_a_balanced_slope_is_the_spread_of_the_subjects_slopes(fit, sleep):
    result = fit.jackknife("Subject")
    own = np.polyfit(np.arange(10), sleep["Reaction"].to_numpy().reshape(18, 10).T, 1)[0]
    assert result.se["Days"] == pytest.approx(own.std(ddof=1) / np.sqrt(18), rel=1e-4)
    assert result.bias["Days"] == pytest.approx(0, abs=1e-4)
    without = jg.fit(FORMULA, sleep[sleep["Subject"] != 309]).confint()["estimate"]
    assert_allclose(result.replicates.loc[309], without, rtol=1e-4)


@pytest.mark.parametrize(
    "terms, errors", [("(0 + C(t) || Subject)", None), ("1", jg.Errors("unstructured", "Subject", "t"))]
)
def test_a_jackknife_reports_a_variance_that_loses_its_rows(sleep, terms, errors):
    data = (
        sleep.assign(t=sleep["Days"] // 4)
        if errors is None
        else sleep[sleep["Days"] < 3].assign(t=sleep["Days"])
    )
    with pytest.warns(jg.ConvergenceWarning, match="3 of 3 replicates failed"):
        result = jg.fit(f"Reaction ~ {terms}", data, errors=errors).jackknife("t")
    assert "do not determine" in result.failures[0] and result.bias.isna().all()


def test_a_jackknife_by_a_column_reports_a_coefficient_that_loses_its_rows(sleep):
    data = sleep.assign(site=sleep["Subject"] % 3, special=sleep["Subject"] == 309)
    formula = "Reaction ~ special + (1 | Subject)"
    with pytest.warns(jg.ConvergenceWarning, match="1 of 3 replicates failed"):
        result = jg.fit(formula, data).jackknife("site")
    assert "do not determine 'special" in result.failures[0] and result.bias.isna().all()
    without = jg.fit(formula, data[data["site"] != 1]).confint()["estimate"]
    assert_allclose(result.replicates.loc[1], without, rtol=1e-4)


def test_bad_arguments_are_refused(fit):
    calls = {
        "n must be": lambda: fit.bootstrap(0),
        "seed must be": lambda: fit.bootstrap(2, seed=None),
        "get_executor": lambda: fit.bootstrap(2, executor=4),
        "must return a number": lambda: fit.bootstrap(2, statistic=lambda fit: fit.vcov),
        "none of the model's groups": lambda: fit.jackknife("subject"),
    }
    for message, call in calls.items():
        with pytest.raises(jg.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_team_leaves_every_response_of_a_joint_model():
    rng = np.random.default_rng(0)
    games = pd.DataFrame([(a, b) for a in range(8) for b in range(8) if a != b] * 3, columns=["home", "away"])
    strength = rng.normal(size=(8, 2)) @ [[1.0, 0.3], [0.0, 0.5]]
    lead = strength[games["home"]] - strength[games["away"]]
    games = games.assign(margin=rng.normal(lead[:, 0]), shots=rng.poisson(np.exp(1 + lead[:, 1])))

    def fit(games):
        teams = "1 + (1 |team| mm(home, away, weights=[1, -1]))"
        margin, shots = (
            jg.Response(f"margin ~ {teams}", games),
            jg.Response(f"shots ~ {teams}", games, family="poisson"),
        )
        return jg.Model({"margin": margin, "shots": shots}).fit("laplace")

    whole = fit(games)
    result, without = whole.jackknife("team"), fit(games[(games["home"] != 3) & (games["away"] != 3)])
    assert_allclose(result.replicates.loc[3], without.confint()["estimate"], atol=1e-4)
    assert "several levels" in result.notes[0]
    difference = whole.contrast("margin: Intercept - shots: Intercept")["estimate"].item()
    assert difference == pytest.approx(whole.coef.iloc[0] - whole.coef.iloc[1])


@pytest.mark.slow
def test_spawned_processes_give_the_same_replicates(fit, twelve):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        result = fit.bootstrap(12, seed=5, executor=processes)
    assert_frame_equal(result.replicates, twelve.replicates, check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_runs_a_family_that_its_workers_cannot_import():
    distributed = pytest.importorskip("distributed")

    @jg.family(sample=lambda rng, eta: rng.exponential(np.exp(eta)))
    def waiting(y, eta):
        return -eta - y * jnp.exp(-eta)

    rng = np.random.default_rng(0)
    agent = np.repeat(np.arange(20), 10)
    calls = pd.DataFrame({"agent": agent, "wait": rng.exponential(np.exp(rng.normal(size=20)[agent]))})
    fit = jg.fit("wait ~ 1 + (1 | agent)", calls, family=waiting, method="laplace")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, processes=True
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = fit.bootstrap(8, seed=1, executor=client.get_executor())
    assert_frame_equal(result.replicates, fit.bootstrap(8, seed=1).replicates, check_exact=True)
