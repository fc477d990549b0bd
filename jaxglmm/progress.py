"""A progress bar that shows only on long runs, and only to a terminal or a notebook."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY = 2.0  # seconds


def progress_bar(description: str, enabled: bool = True, **options: Any) -> tqdm:
    watched = type(sys.stderr).__module__.startswith("ipykernel") or (
        sys.stderr is not None and sys.stderr.isatty()
    )
    return tqdm(desc=description, delay=_DELAY, leave=False, disable=not (enabled and watched), **options)
