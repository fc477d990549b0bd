"""Labels that are distinct, but were probably meant to be one."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, warn
from jaxglmm.messages import show
from jaxglmm.tables.labels import LARGEST_EXACT_FLOAT, warn_of_merged


def warn_of_look_alikes(labels: pd.Index, where: str) -> None:
    if labels.dtype.kind == "f":
        _warn_of_inexact(np.sort(labels.to_numpy()), where)
    if labels.dtype.kind != "O":
        return
    first_seen: dict[str, Any] = {}
    for label in labels.tolist():
        other = first_seen.setdefault(unicodedata.normalize("NFC", str(label)).strip().casefold(), label)
        if other is not label:
            warn(
                f"Some labels of {where} differ only in case, outer spaces, encoding or type, such as "
                f"{show(other)} and {show(label)}. They are kept apart; "
                "clean the column if they are one level.",
                DataWarning,
            )
            break
    for gap in ("", "nan", "<NA>"):  # what files and astype(str) make of a missing value
        if (found := first_seen.get(gap.casefold())) is not None and str(found).strip() == gap:
            warn(
                f"A label of {where} is {f'the text {gap!r}' if gap else 'blank'}. It counts as a level; "
                "make it None if it means missing.",
                DataWarning,
            )


def _warn_of_inexact(ascending: np.ndarray, where: str) -> None:
    if np.any(np.abs(ascending) > LARGEST_EXACT_FLOAT):
        warn_of_merged(where)
    elif (near := np.diff(ascending) < 1e-15 * np.abs(ascending[1:])).any():
        first, second = ascending[near.argmax() :][:2]
        warn(
            f"Some labels of {where} differ only by rounding, such as {first} and {second}. "
            "They are kept apart; round the column if they are one level.",
            DataWarning,
        )
