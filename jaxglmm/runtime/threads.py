"""Keeps BLAS from fighting XLA for the cores.

After each call, however small, OpenBLAS's idle threads spin for milliseconds. A fit alternates BLAS
calls with XLA's own threads, and on two cores the spinning doubles its time.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 1000  # the size of a dense factorisation

# The limit holds for the whole process, so the first fit to start sets it and the last to end lifts it.
_lock = threading.Lock()
_limits = ExitStack()
_running = 0


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads_for(n_dense: int) -> Iterator[None]:
    global _running
    with _lock:
        if not _running:
            wanted = 1 if n_dense < _WORTH_THREADS else max((os.cpu_count() or 1) // 2, 1)
            allowed = [library["num_threads"] for library in _blas().info()]
            _limits.enter_context(_blas().limit(limits=min([wanted, *allowed])))
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limits.close()
