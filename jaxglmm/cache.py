"""The switch for JAX's persistent compilation cache."""

import os
from pathlib import Path

import jax

from jaxglmm.storage.paths import checked_path
from jaxglmm.tiers.internals import reset_cache


def enable_compilation_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled kernels on disk, so that later processes skip their compilation.

    This changes JAX's settings for the whole process, which nothing else in the package does. The
    default folder is jaxglmm in the user's cache. JAX runs what it finds there: keep it private.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = home / "jaxglmm" if folder is None else checked_path(folder, "folder=").expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)  # each kernel takes under a second
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    if reset_cache:
        reset_cache()  # JAX decides once whether it has a cache
    return path
