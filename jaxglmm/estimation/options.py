"""The options of a fit, checked."""

import os
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import jax

from jaxglmm.estimation.methods import METHODS
from jaxglmm.exceptions import InputError


@dataclass(frozen=True)
class Options:
    """See `Model.fit`."""

    method: str = "fully_exponential"
    reml: bool = False
    standard_errors: bool = True
    accelerate: bool = True
    max_iterations: int | None = None
    tolerance: float | None = None
    variance_correction: str = "auto"
    seed: int = 0
    memory_limit: float | None = None

    def __post_init__(self) -> None:
        _require_choice("method", self.method, METHODS)
        _require_choice("variance_correction", self.variance_correction, ("auto", "exact", "draws"))
        for name in ("reml", "standard_errors", "accelerate"):
            _require_choice(name, getattr(self, name), (True, False))
        for name, kind in (("max_iterations", Integral), ("tolerance", Real), ("memory_limit", Real)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, kind) and float(value) > 0):
                raise InputError(
                    f"{name} must be a positive {'whole ' * (kind is Integral)}number, not {value!r}."
                )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0 up, not {self.seed!r}.")

    @property
    def iteration_limit(self) -> int:
        return self.max_iterations or (200 if self.accelerate else 10_000)

    def memory_gb(self, device: Any) -> float:
        """The limit asked for, or three quarters of the device's memory."""
        if self.memory_limit is not None:
            return self.memory_limit
        total = (device.memory_stats() or {}).get("bytes_limit")
        if total is None and hasattr(os, "sysconf"):
            total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return 0.75 * (total or 16e9) / 1e9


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


def _require_choice(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        close = get_close_matches(str(value).lower(), list(map(str, choices)), n=1)
        hint = f" Did you mean {close[0]!r}?" if close and isinstance(choices[0], str) else ""
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")
