"""How messages quote labels and suggest names."""

import difflib
from collections.abc import Iterable, Mapping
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


def nearest(name: Any, known: Iterable[Any]) -> str | None:
    """The known name that this may be a misspelling of, whatever its case."""
    folded = {str(other).casefold(): str(other) for other in known}
    matches = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest name, or else lists the names."""
    names = [str(other) for other in known]
    if close := nearest(name, names):
        return f"Did you mean {close!r}?"
    return f"The choices are {show_some(names, 20)}." if names else "There are none."


def require_keywords(
    function: str, given: Iterable[str], known: list[str], from_r: Mapping[str, str]
) -> None:
    """`from_r` says what to use in place of an argument that R has."""
    for name in given:
        if name not in known:
            hint = f"Use {from_r[name]}." if name in from_r else suggestion(name, known)
            raise TypeError(f"{function}() has no argument {name!r}. {hint}")
