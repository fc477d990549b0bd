"""Where arrays live. NumPy stands in for the first CPU device and for no other."""

from functools import cache
from typing import Any

import jax
import numpy as np

from jaxglmm.tiers.internals import setting
from jaxglmm.tiers.split import Split


@cache
def _host_device() -> Any:
    """The first CPU, unless JAX has been confined to other platforms."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def host_is_default() -> bool:
    default = setting("jax_default_device") or jax.local_devices()[0]
    return default == "cpu" or default is _host_device()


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
