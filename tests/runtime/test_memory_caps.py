"""The default memory limit under a container's caps and under ulimit, on a mock of /proc."""

import pytest

from jaxglmm.runtime import host_memory
from jaxglmm.runtime.devices import default_memory_gb

resource = pytest.importorskip("resource")
UNLIMITED = (resource.RLIM_INFINITY, resource.RLIM_INFINITY)


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(host_memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(host_memory, "_physical", lambda: [64e9])
    monkeypatch.setattr(resource, "getrlimit", lambda kind: UNLIMITED)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text.format(tmp_path) + "\n")

    return write


V2 = {"cgroup": "0::/jobs/mine", "mountinfo": "42 32 0:39 / {}/fs rw shared:4 - cgroup2 cgroup2 rw"}
V1 = {
    "cgroup": "5:cpu:/\n4:memory:/docker/abc",
    "mountinfo": "36 32 0:33 / {}/fs rw - cgroup cgroup rw,memory",
}
V1_INSIDE = V1 | {"mountinfo": "36 32 0:33 /docker/abc {}/fs rw - cgroup cgroup rw,memory"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 48),
        (V2 | {"fs/jobs/mine/memory.max": "max"}, 48),
        (V2 | {"fs/jobs/mine/memory.max": "4000000000", "fs/jobs/other/memory.max": "1"}, 3),
        (V2 | {"fs/jobs/mine/memory.max": "4000000000", "fs/jobs/memory.max": "2000000000"}, 1.5),
        (V1 | {"fs/docker/abc/memory.limit_in_bytes": "9223372036854771712"}, 48),
        (V1 | {"fs/docker/abc/memory.limit_in_bytes": "8000000000"}, 6),
        (V1_INSIDE | {"fs/memory.limit_in_bytes": "8000000000"}, 6),
    ],
)
def test_the_tightest_control_group_counts(system, files, expected):
    system(files)
    assert default_memory_gb() == pytest.approx(expected)


@pytest.mark.parametrize(("capped", "used"), [(resource.RLIMIT_AS, 2.048), (resource.RLIMIT_DATA, 1.024)])
def test_ulimit_counts_less_what_is_mapped(system, monkeypatch, capped, used):
    system({"status": "Name:\tpython\nVmSize:\t 2000000 kB\nVmData:\t 1000000 kB"})
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (6 * 10**9,) * 2 if kind == capped else UNLIMITED)
    assert default_memory_gb() == pytest.approx(0.75 * (6 - used))
