"""How messages quote labels and suggest names."""

import difflib
from collections.abc import Iterable
from typing import Any


def show(label: Any) -> str:
    """A label as a message quotes it."""
    if isinstance(label, tuple):
        return f"({', '.join(map(show, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def show_some(labels: Iterable[Any], limit: int = 8) -> str:
    items = list(labels)
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(map(show, items[:limit])) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest name, or else lists the names."""
    names = [str(other) for other in known]
    folded = {other.casefold(): other for other in names}
    if nearest := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"The choices are {show_some(names, 20)}." if names else "There are none."
