"""Keeps BLAS from fighting XLA for the cores.

After each call, however small, OpenBLAS's idle threads spin for milliseconds. A fit alternates BLAS
calls with XLA's own threads, and on two cores the spinning doubles its time.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 1000  # the size of a dense factorisation

# Only the thread that set a limit can lift it, and limits that overlap would restore each other's values.
# So one caller at a time holds the limit, and the others leave BLAS alone.
_holder = threading.Lock()


@lru_cache(maxsize=1)
def _blas(n_modules: int) -> ThreadpoolController:
    """The search for libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads_for(n_dense: int) -> Iterator[None]:
    if not _holder.acquire(blocking=False):
        yield
        return
    try:
        blas = _blas(len(sys.modules))
        wanted = 1 if n_dense < _WORTH_THREADS else max((os.cpu_count() or 1) // 2, 1)
        allowed = [library["num_threads"] or 1 for library in blas.info()]
        limit = min([wanted, *allowed])
        with blas.limit(limits=limit) if max(allowed, default=0) > limit else nullcontext():
            yield
    finally:
        _holder.release()
