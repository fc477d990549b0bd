"""Choosing a device, and how much of its memory a fit may take."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxglmm.exceptions import InputError
from jaxglmm.runtime.host_memory import host_bytes
from jaxglmm.tiers.internals import setting
from jaxglmm.tiers.split import AXIS, local_devices

_ASSUMED_BYTES = 16e9  # where neither the device nor the system tells


def find_device(device: Any) -> Any:
    """A JAX device from itself, a platform such as "gpu", or "gpu:1". None is JAX's default."""
    device = setting("jax_default_device") if device is None else device
    if device is None:
        return jax.local_devices()[0]
    if isinstance(device, jax.Device):
        return device
    platform, _, index = str(device).partition(":")
    try:
        return jax.local_devices(backend=platform)[int(index or 0)]
    except (RuntimeError, IndexError, ValueError):
        found = ", ".join(repr(_name(local)) for local in jax.local_devices())
        raise InputError(
            f'JAX has no device {device!r}; it has {found}. A GPU needs `pip install "jax[cuda13]"`, '
            "or JAX's build for your driver."
        ) from None


def find_mesh(device: Any) -> tuple[Any, Mesh | None]:
    """From a device, a list or a Mesh: this process's first device, and all if they are several."""
    if not isinstance(device, Mesh | list | tuple | np.ndarray):
        return find_device(device), None
    given = device.devices.flat if isinstance(device, Mesh) else np.array(device, dtype=object).flat
    devices = sorted(map(find_device, given), key=lambda found: found.process_index)
    if not devices or len(set(devices)) < len(devices) or len({found.platform for found in devices}) > 1:
        raise InputError(f"device= takes different devices of one platform, not {devices}.")
    mesh = Mesh(np.array(devices), (AXIS,))
    processes = {found.process_index for found in devices}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise InputError(
            "device= needs this process's devices alone, or some of every process's, as in jax.devices()."
        )
    return local_devices(mesh)[0], mesh if len(devices) > 1 else None


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def chosen_device_name() -> str | None:
    """The device that `jax.default_device` has set in this thread, as `find_device` reads it elsewhere."""
    return None if setting("jax_default_device") is None else _name(find_device(None))


def default_memory_gb() -> float:
    """Three quarters of the memory that this process may still use on JAX's default device.

    On a GPU that is JAX's own pool, less what is in use, and not the whole card.
    """
    device = find_device(None)
    stats = device.memory_stats() or {}
    if stats.get("bytes_limit"):
        total = stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    else:
        total = host_bytes() if device.platform == "cpu" else None
    return 0.75 * (_ASSUMED_BYTES if total is None else total) / 1e9


def _name(device: Any) -> str:
    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"
