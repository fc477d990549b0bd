"""A progress bar that shows only on long runs, and only to a terminal or a notebook."""

import sys
from typing import Any

from tqdm.std import TqdmDefaultWriteLock, tqdm

_DELAY = 2.0  # seconds


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor is a thread that outlives the bar


# tqdm's default adds a lock between processes, and making one fixes multiprocessing's start method.
_Bar.set_lock(TqdmDefaultWriteLock.th_lock)


def progress_bar(description: str, enabled: bool = True, **options: Any) -> tqdm:
    return _Bar(
        desc=description, delay=_DELAY, leave=False, disable=not (enabled and _is_watched()), **options
    )


def _is_watched() -> bool:
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # stderr may be None, closed, or only able to write
        return False
