"""What an executor's workers are sent, where they run, and which executors are refused."""

import multiprocessing
import os
import pickle
import signal
import tempfile
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxglmm as jg
from jaxglmm.results.resampling import delivery
from jaxglmm.results.resampling.replicate import Job

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(autouse=True)
def time_limit():
    def expire(*_):
        raise TimeoutError("the executor hangs")

    earlier = signal.signal(signal.SIGALRM, expire)
    signal.alarm(120)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, earlier)


@pytest.fixture(scope="module")
def fit():
    """A model of three columns, from a table of 16 MB."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(1000, 2000))).add_prefix("v")
    g = np.arange(1000) % 20
    table = table.assign(g=g, site=g % 3, y=table.v0 + rng.normal(size=20)[g] + rng.normal(size=1000))
    return jg.fit("y ~ v0 + (1 | g)", table)


@pytest.fixture
def pickled_jobs(monkeypatch):
    """The size of each copy of a job that this process pickles."""
    sizes = []

    def reduce(job):
        fields = tuple(vars(job).values())
        sizes.append(len(pickle.dumps(fields)))
        return Job, fields

    monkeypatch.setattr(Job, "__reduce__", reduce, raising=False)
    return sizes


class Measured(ProcessPoolExecutor):
    sent = 0

    def submit(self, *task):
        self.sent += len(pickle.dumps(task))
        return super().submit(*task)


@contextmanager
def spawned(*arguments, **options):
    executor = Measured(*arguments, mp_context=SPAWN, **options)
    try:
        yield executor
    finally:
        processes = list(executor._processes.values())
        executor.shutdown(wait=False, cancel_futures=True)
        for process in processes:
            process.kill()
            process.join(10)


def slope_and_process(fit):
    return {"slope": fit.coef["v0"], "process": os.getpid()}


def test_processes_get_the_model_once_without_its_table(fit, pickled_jobs, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    # The first worker retires after a chunk, so the second joins late.
    with spawned(1, max_tasks_per_child=1) as executor:
        result = fit.bootstrap(2, statistic=slope_and_process, executor=executor)
    assert len(pickled_jobs) == 1 and pickled_jobs[0] < 100_000 and executor.sent < 2 * 500
    assert result.replicates.process.nunique() == 2 and not list(tmp_path.glob("jaxglmm-*"))
    assert result.replicates.slope.equals(fit.bootstrap(2, statistic=slope_and_process).replicates.slope)


class Elsewhere(Executor):
    """Runs each task as a process would that shares neither memory nor files with the caller."""

    def __init__(self, spoil=Path.unlink):
        self.spoil = spoil

    def submit(self, *task):
        function, ticket, *rest = pickle.loads(pickle.dumps(task))
        with suppress(FileNotFoundError):
            self.spoil(Path(ticket.file[0]))
        future = Future()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delivery, "_jobs", {})
            future.set_result(function(ticket, *rest))
        return future


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(pickle.dumps("another file"))])
def test_a_worker_that_cannot_read_the_job_is_sent_it(fit, spoil):
    assert_frame_equal(fit.bootstrap(3, executor=Elsewhere(spoil)).replicates, fit.bootstrap(3).replicates)


def jackknife_by_site(fit):
    return fit.jackknife("site").se["v0"]


def test_a_statistic_that_needs_the_table_gets_it(fit):
    there, here = (
        fit.bootstrap(1, statistic=jackknife_by_site, executor=where) for where in (Elsewhere(), None)
    )
    assert there.n_failed == 0 and there.replicates.equals(here.replicates)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forking_executor_is_refused_before_it_forks(fit):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        with pytest.raises(jg.InputError, match=r"fork.*spawn"):
            fit.bootstrap(2, executor=executor)
        assert not executor._processes


def test_a_fork_behind_another_executor_is_refused_by_its_worker(fit):
    class Forked(Executor):
        def submit(self, function, *arguments):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(os, "getpid", lambda: -1)
                return function(*arguments)

    with pytest.raises(jg.InputError, match=r"fork.*spawn"):
        fit.bootstrap(2, executor=Forked())


def device_in_use(fit):
    return jnp.zeros(1).device.id


@pytest.mark.parametrize("executor", [ThreadPoolExecutor(1), Elsewhere()], ids=["threads", "pickled"])
def test_replicates_keep_the_callers_device(fit, executor):
    with executor, jax.default_device(jax.devices()[1]):
        result = fit.bootstrap(2, statistic=device_in_use, executor=executor)
    assert result.replicates["statistic"].tolist() == [1, 1]


@pytest.mark.slow
def test_dask_is_sent_the_model_once_and_outlives_its_worker(fit, tmp_path):
    distributed, caller, marker = pytest.importorskip("distributed"), os.getpid(), tmp_path / "died"

    def slope(fit):
        if os.getpid() != caller and not marker.exists():
            marker.touch()
            os._exit(1)
        return fit.coef["v0"]

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        pytest.MonkeyPatch.context() as patch,
    ):
        sent, submit = [], client.submit
        patch.setattr(
            client, "submit", lambda *task, **options: sent.append(task) or submit(*task, **options)
        )
        result = fit.bootstrap(30, statistic=slope, executor=client.get_executor())
    (job,) = [argument for task in sent for argument in task if isinstance(argument, Job)]
    assert marker.exists() and len(pickle.dumps(job.fit)) < 100_000
    assert_frame_equal(result.replicates, fit.bootstrap(30, statistic=slope).replicates)
