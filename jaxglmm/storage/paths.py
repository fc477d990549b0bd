"""The paths that callers give, checked."""

import os
from pathlib import Path
from typing import Any

from jaxglmm.exceptions import InputError


def checked_path(path: Any, subject: str) -> Path:
    try:
        name = os.fsencode(path)
    except TypeError:
        raise InputError(f"{subject} takes a path, as text or a Path, not {type(path).__name__}.") from None
    except UnicodeEncodeError:
        name = b""
    if not name or b"\0" in name:
        raise InputError(f"{subject} was given {path!r}, which no file or folder can have as its name.")
    return Path(os.fsdecode(name))


def path_to_write(path: Any, subject: str) -> Path:
    file = checked_path(path, subject)
    if not file.resolve().parent.is_dir() or file.is_dir():
        raise InputError(f"{subject} cannot write to {str(file)!r}: name a file in a folder that exists.")
    return file
