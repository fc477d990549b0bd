"""Where arrays live. NumPy stands in for the first CPU device and for no other."""

from functools import cache
from typing import Any

import jax
import numpy as np

from jaxglmm.tiers.split import Split


@cache
def _host_device() -> Any:
    """The first device, if it is a CPU."""
    first = jax.local_devices()[0]
    return first if first.platform == "cpu" else None


def host_is_default() -> bool:
    default, host = jax.config.jax_default_device, _host_device()  # type: ignore[attr-defined]
    return host is not None and (default is None or default is host or default == "cpu")


def is_on_host(leaf: Any) -> bool:
    return (
        isinstance(leaf, np.ndarray) or not isinstance(leaf, jax.Array) or leaf.devices() == {_host_device()}
    )


def to_device(tree: Any) -> Any:
    """Data that many calls will take. On a CPU, both tiers read the result in place."""
    return jax.device_put(tree)


def to_host(tree: Any) -> Any:
    """The tree with NumPy arrays, which are read-only, for its JAX arrays."""
    if not host_is_default():
        tree = jax.device_get(tree)  # which overlaps the copies
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array | Split) else leaf, tree)
