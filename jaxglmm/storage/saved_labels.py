"""Labels and indexes as JSON and numeric arrays, with their types kept. Part of the file format."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError

Store = Callable[[np.ndarray], str]  # keeps an array, and gives its key
Fetch = Callable[[str], np.ndarray]

_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "period": lambda parts: pd.Period(*parts),
    "interval": lambda parts: pd.Interval(*map(label_from_plain, parts)),
    "tuple": lambda parts: tuple(map(label_from_plain, parts)),
}


def label_to_plain(label: Any) -> Any:
    """JSON's own types stand for themselves. Any other is {type: value}."""
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    match label:
        case bool() | int() | str():
            return label
        case float():
            return {"float": repr(label)}  # JSON has no NaN or infinity
        case Decimal():
            return {"decimal": str(label)}
        case UUID():
            return {"uuid": str(label)}
        case bytes():
            return {"bytes": label.hex()}
        case datetime.datetime() | np.datetime64():
            return {"timestamp": pd.Timestamp(label).isoformat()}
        case datetime.date():
            return {"date": label.isoformat()}
        case datetime.time():
            return {"time": label.isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return {"timedelta": pd.Timedelta(label).value}
        case pd.Period():
            return {"period": [str(label), label.freqstr]}
        case pd.Interval():
            return {"interval": [label_to_plain(label.left), label_to_plain(label.right), label.closed]}
        case tuple():
            return {"tuple": [label_to_plain(part) for part in label]}
    raise InputError(
        f"A label of type {type(label).__name__} cannot be saved. Use text or numbers as labels."
    )


def label_from_plain(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return plain
    ((kind, value),) = plain.items()
    return _READERS[kind](value)


def index_to_plain(index: pd.Index, store: Store) -> dict[str, Any]:
    plain: dict[str, Any] = {"names": [label_to_plain(name) for name in index.names]}
    if isinstance(index, pd.MultiIndex):
        parts = [index_to_plain(part, store) for part in index.levels]
        return plain | {"kind": "tuples", "parts": parts, "codes": store(np.array(index.codes))}
    if isinstance(index, pd.RangeIndex):
        return plain | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories = index_to_plain(index.categories, store)
        coding = {"categories": categories, "codes": store(index.codes), "ordered": bool(index.ordered)}
        return plain | {"kind": "categorical", **coding}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        return plain | {"kind": "times", "ticks": store(index.asi8), "unit": index.unit, "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return plain | {"kind": "numbers", "values": store(index.to_numpy())}
    labels = [label_to_plain(label) for label in index.tolist()]
    return plain | {"kind": "labels", "labels": labels, "dtype": str(index.dtype)}


def index_from_plain(plain: dict[str, Any], fetch: Fetch) -> pd.Index:
    match plain["kind"]:
        case "tuples":
            parts = [index_from_plain(part, fetch) for part in plain["parts"]]
            index = pd.MultiIndex(parts, fetch(plain["codes"]))
        case "range":
            index = pd.RangeIndex(*plain["range"])
        case "categorical":
            categories = index_from_plain(plain["categories"], fetch)
            index = pd.Index(pd.Categorical.from_codes(fetch(plain["codes"]), categories, plain["ordered"]))
        case "times":
            index = pd.DatetimeIndex(fetch(plain["ticks"]).view(f"datetime64[{plain['unit']}]"))
            if plain["zone"] is not None:
                index = index.tz_localize("UTC").tz_convert(plain["zone"])
        case "numbers":
            index = pd.Index(fetch(plain["values"]))
        case _:
            labels = [label_from_plain(label) for label in plain["labels"]]
            try:
                index = pd.Index(labels, dtype=plain["dtype"], tupleize_cols=False)
            except (TypeError, ImportError):  # a dtype of a library that is not installed here
                index = pd.Index(labels, tupleize_cols=False)
    return index.set_names([label_from_plain(name) for name in plain["names"]])
