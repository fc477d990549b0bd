"""Choosing a device, and how much of its memory a fit may take."""

import os
from typing import Any

import jax

from jaxglmm.exceptions import InputError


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
        found = ", ".join(f"'{own.platform}:{own.id}'" for own in jax.local_devices())
        raise InputError(
            f"JAX has no device {device!r}; it has {found}. A GPU needs `pip install 'jax[cuda]'`."
        ) from None


def default_memory_gb() -> float:
    """Three quarters of the memory of JAX's default device."""
    total = (find_device(None).memory_stats() or {}).get("bytes_limit")
    if total is None and hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 0.75 * (total or 16e9) / 1e9
