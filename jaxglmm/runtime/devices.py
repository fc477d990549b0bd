"""Choosing a device, and how much of its memory a fit may take."""

from typing import Any

import jax

from jaxglmm.exceptions import InputError
from jaxglmm.runtime.host_memory import host_bytes

_ASSUMED_BYTES = 16e9  # where neither the device nor the system tells


def find_device(device: Any) -> Any:
    """A JAX device from itself, a platform such as "gpu", or "gpu:1". None is JAX's default."""
    device = jax.config.values["jax_default_device"] if device is None else device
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


def chosen_device_name() -> str | None:
    """The device that `jax.default_device` has set in this thread, as `find_device` reads it elsewhere."""
    return None if jax.config.values["jax_default_device"] is None else _name(find_device(None))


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
