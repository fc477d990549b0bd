"""Labels and indexes as JSON and numeric arrays, with their types kept. Part of the file format."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError

Store = Callable[[np.ndarray], str]  # keeps an array, and gives its key
Fetch = Callable[[str], np.ndarray]

# What pandas raises for a value, a type or a time zone that it cannot build.
_UNREADABLE = (ValueError, TypeError, LookupError, OverflowError, NotImplementedError, ImportError, OSError)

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
    "interval": lambda parts: _interval(*map(label_from_plain, parts)),
    "tuple": lambda parts: tuple(map(label_from_plain, parts)),
}


def label_to_plain(label: Any) -> Any:
    """JSON's types stand for themselves. Any other is {type: value}, and is refused unless it reads back."""
    with suppress(*_UNREADABLE):
        plain = _written(label)
        if not isinstance(plain, dict):
            return plain
        loaded = label_from_plain(plain)
        if _written(loaded) == plain or loaded == label:
            return plain
    raise InputError(f"The {type(label).__name__} {label!r} cannot be saved as a label. Use text or numbers.")


def _written(label: Any) -> Any:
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
            return {"interval": [_written(label.left), _written(label.right), label.closed]}
        case tuple():
            return {"tuple": [_written(part) for part in label]}
    raise TypeError(type(label).__name__)


def label_from_plain(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return plain
    ((kind, value),) = plain.items()
    return _READERS[kind](value)


def _interval(left: Any, right: Any, closed: Any) -> pd.Interval:
    if isinstance(left, pd.Timestamp) and left.tz is not None:
        right = right.tz_convert(left.tz)  # the clocks may change in between, and pandas needs one zone
    return pd.Interval(left, right, closed)


def _zone_name(times: pd.DatetimeIndex) -> str:
    """A name under which pandas gives these instants the same clock times; failing that, UTC."""
    names = [str(times.tz)]
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", names[0]):
        names.append(f"dateutil/{path[1]}")
    if (offset := times.tz.utcoffset(None)) is not None:
        names.append(str(datetime.timezone(offset)))
    for name in names:
        with suppress(*_UNREADABLE):
            if times.tz_convert(name).tz_localize(None).equals(times.tz_localize(None)):
                return name
    return "UTC"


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
        zone = None if index.tz is None else _zone_name(index)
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
                index = index.tz_localize("UTC")
                with suppress(*_UNREADABLE):  # the instants are right even if this machine lacks the zone
                    index = index.tz_convert(plain["zone"])
        case "numbers":
            index = pd.Index(fetch(plain["values"]))
        case _:
            index = _typed_index([label_from_plain(label) for label in plain["labels"]], plain["dtype"])
    return index.set_names([label_from_plain(name) for name in plain["names"]])


def _typed_index(labels: list[Any], dtype: str) -> pd.Index:
    """A dtype's name may not suffice to rebuild it, or its library may not be installed here."""
    for attempt in (dtype, None):
        with suppress(*_UNREADABLE):
            return pd.Index(labels, dtype=attempt, tupleize_cols=False)
    return pd.Index(labels, dtype=object, tupleize_cols=False)
