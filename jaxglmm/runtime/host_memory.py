"""How much of the host's memory this process may use: the machine's, a container's, and `ulimit`'s."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_CAP_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}  # by the type of the mount


def host_bytes() -> int | None:
    """The tightest cap, or None if the system states none."""
    return min([*_physical(), *_container_caps(), *_room_under_ulimit()], default=None)


def _physical() -> Iterator[int]:
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()) and (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
        yield pages * os.sysconf("SC_PAGE_SIZE")


def _container_caps() -> Iterator[int]:
    """Those of this process's control group and of each group above it, in versions 1 and 2."""
    groups = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) not in groups:
            continue
        root, folder = mount.split()[3:5]
        # A container may see its own group as the root of the mount, under the host's name for it.
        below = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
        for group in (below, *below.parents):
            cap = _read(Path(folder, group, _CAP_FILES[kind])).strip()
            if cap.isdigit():  # no cap is "max"
                yield int(cap)


def _room_under_ulimit() -> Iterator[int]:
    """These caps count what is mapped already, and JAX maps gigabytes before any fit."""
    if sys.platform == "win32":
        return
    import resource

    status = dict(line.partition(":")[::2] for line in _read(_PROCESS / "status").splitlines())
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            yield max(cap - 1024 * int(status.get(field, "0 kB").split()[0]), 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
