"""Runs a function in several processes of `jax.distributed`, in a namespace with only loopback."""

import fcntl
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
from importlib import import_module
from pathlib import Path

_NAMESPACE = ["unshare", "--map-root-user", "--net", "--uts"]
_SET_FLAGS, _UP = 0x8914, 0x1  # of Linux's network interfaces


def can_isolate() -> bool:
    return (
        bool(shutil.which("unshare"))
        and subprocess.run([*_NAMESPACE, "true"], capture_output=True).returncode == 0
    )


def run(target: str, count: int, folder: Path, seconds: float, devices: int = 1) -> list[int]:
    """Calls "module:function" with the folder in each process, and gives their exit codes.

    Process i writes its output to the file i.log there.
    """
    flags = [flag for flag in os.environ.get("XLA_FLAGS", "").split() if "device_count" not in flag]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"XLA_FLAGS": " ".join(flags), "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [*_NAMESPACE, sys.executable, "-m", __spec__.name, target, str(folder), str(count)]
    with subprocess.Popen(
        command,
        cwd=Path(__file__).parents[1],
        env=environment,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as leader:
        try:
            return list(map(int, leader.communicate(timeout=seconds)[0].split()))
        finally:
            if leader.poll() is None:
                os.killpg(leader.pid, signal.SIGKILL)


def _lead(count: int, folder: Path) -> None:
    socket.sethostname("localhost")
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    workers = []
    for index in range(count):
        with (folder / f"{index}.log").open("w") as log:
            command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], str(index)]
            workers.append(subprocess.Popen(command, stdout=log, stderr=log))
    print(*(worker.wait() for worker in workers))


def _work(target: str, folder: Path, count: int, index: int) -> None:
    import jax

    if count > 1:
        address = "127.0.0.1:7000"
        jax.distributed.initialize(
            address, count, index, coordinator_bind_address=address, heartbeat_timeout_seconds=10
        )
    module, function = target.split(":")
    getattr(import_module(module), function)(folder)


if __name__ == "__main__":
    target, folder, count, *index = sys.argv[1:]
    if index:
        _work(target, Path(folder), int(count), int(index[0]))
    else:
        _lead(int(count), Path(folder))
