"""What the names of a table's columns tell of a file that was read wrongly."""

import re
from collections.abc import Iterable
from typing import Any

from jaxglmm.messages import show

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_UNNAMED = re.compile(r"\s*|Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+")  # of pyarrow, pandas and polars
_SKIP = "Skip the lines above the header, as with pandas.read_csv(..., skiprows=1)."


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def misreading(columns: Iterable[Any]) -> str:
    """Sentences on the likely cause, for a message about an absent column. Empty if there is no sign."""
    names = [str(name) for name in columns]
    if names and names[0].lstrip("\ufeff").startswith("sep="):
        return f"The file's first line only names its separator. {_SKIP}"
    if 2 * sum(map(is_unnamed, names)) >= len(names) > 1:
        return f"Many columns are unnamed, so the file may have a title row or empty rows at its top. {_SKIP}"
    if len(names) != 1:
        return ""
    only = f"The only column is {show(names[0])}, so the file"
    separator = max(_SEPARATORS, key=names[0].count)
    if separator in names[0]:
        return (
            f"{only}'s separator is probably {_SEPARATORS[separator]}. Read it again, as with "
            f"pandas.read_csv(..., sep={separator!r})."
        )
    if len(names[0].split()) > 1:
        return f"{only} may have spaces as its separator, or a title row. {_SKIP}"
    return ""
