"""A fit leaves its process as it found it, and assumes little of it."""

import contextlib
import io
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import threadpoolctl

import jaxglmm as jg
from jaxglmm.runtime.devices import find_device
from jaxglmm.runtime.processes import naming_lost_processes
from jaxglmm.runtime.threads import blas_threads_for

ROOT, DATA = Path(__file__).parents[2], {"y": [1, 3, 2, 5], "x": [1, 2, 3, 4]}
PRELUDE = """
import sys, threadpoolctl, jaxglmm as jg
def threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
"""


def run_fresh(code):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + code],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_fit_and_a_threaded_bootstrap_change_nothing():
    lazy, before, after, method = run_fresh(f"""
print("scipy.stats" not in sys.modules)
import multiprocessing, concurrent.futures
print(threads())
fit = jg.fit("y ~ x", {DATA})
with concurrent.futures.ThreadPoolExecutor(2) as executor:
    fit.bootstrap(30, executor=executor)
    print(threads())
print(multiprocessing.get_start_method(allow_none=True))
""")
    assert (lazy, after, method) == ("True", before, "None")


def test_a_library_that_loads_later_is_limited_and_restored():
    before, within, after = run_fresh("""
from jaxglmm.runtime.threads import blas_threads_for
print(threads())
with blas_threads_for(0):
    import scipy.linalg
with blas_threads_for(0):
    print(threads())
print(threads())
""")
    assert (within, after) == ("{1}", before)


def test_overlapping_fits_restore_blas_though_the_first_ends_first():
    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with blas_threads_for(0):
            entered.set()
            may_leave.wait(30)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = threadpoolctl.threadpool_info(), threading.Thread(target=second)
        with blas_threads_for(0):
            thread.start()
            assert entered.wait(30)
        may_leave.set()
        thread.join(30)
        assert threadpoolctl.threadpool_info() == before


class OnlyWrites:
    def write(self, text): ...


def closed_stream():
    with io.StringIO() as stream:
        return stream


@pytest.mark.parametrize("stream", [OnlyWrites(), None, closed_stream()], ids=["writer", "none", "closed"])
def test_any_stderr_will_do(stream):
    with contextlib.redirect_stderr(stream):
        assert jg.fit("y ~ x", DATA).converged


def test_the_message_and_the_manual_name_the_same_cuda_extra():
    with pytest.raises(jg.InputError) as caught:
        find_device("gpu:99")
    (extra,) = re.findall(r"jax\[\w+\]", str(caught.value))
    assert set(re.findall(r"jax\[\w+\]", (ROOT / "docs" / "gpu.md").read_text())) == {extra}


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (jg.InputError("The table has no column 'motor_coordination'."), jg.InputError),
        (ValueError("could not convert 'igloo coordination'"), ValueError),
        (ValueError("UNKNOWN: Gloo all-reduce failed: Connection reset by peer"), RuntimeError),
    ],
)
def test_only_xlas_own_error_means_a_lost_process(error, raised):
    with pytest.raises(raised), naming_lost_processes():
        raise error
