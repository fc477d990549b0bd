"""Reads the tables and columns of any library.

pandas, NumPy and lists are read directly, so that the index and extension types survive. Other
libraries come through narwhals, which is imported only when one of them is met.
"""

import copy
from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.tables.columns import ABSENT, Column, from_numbers, recode
from jaxglmm.tables.labels import sort_order, tidy

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def read_table(data: Any) -> tuple[Any, list[Any], pd.Index]:
    """A private copy that gives each column by its key, the keys with any repeats, and the rows' labels."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPIES_ON_WRITE), list(data.columns), _native_index(data.index)
    if isinstance(data, Mapping):
        index = _native_index(_common_index(data))
        return {key: copy.copy(values) for key, values in data.items()}, list(data), index
    import narwhals.stable.v2 as nw

    if nw.dependencies.is_pyarrow_table(data) and len(set(data.column_names)) < data.num_columns:
        # narwhals refuses repeated names, which do no harm unless the model uses them.
        columns = dict(zip(data.column_names, data.columns, strict=True))
        return columns, data.column_names, pd.RangeIndex(len(data))
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame) or frame.implementation.is_pandas_like():
        raise InputError(
            "The data must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return frame.clone().to_native(), frame.columns, pd.RangeIndex(len(frame))


def _common_index(columns: Mapping[Any, Any]) -> pd.Index:
    lengths = {}
    for name, values in columns.items():
        if not isinstance(values, Sized) or isinstance(values, str | Mapping | set) or _is_scalar(values):
            raise InputError(f"Column {name!r} must be an array or a list, not {type(values).__name__}.")
        lengths[name] = len(values)
    if len(set(lengths.values())) > 1:
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        raise InputError(
            f"The columns differ in length: {short!r} has {lengths[short]} rows "
            f"and {long!r} has {lengths[long]}."
        )
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The columns are Series with different indexes. Align them, or pass plain arrays.")
    return indexes[0] if indexes else pd.RangeIndex(max(lengths.values(), default=0))


def _is_scalar(values: Any) -> bool:
    return getattr(values, "ndim", 1) == 0


def _native_index(index: pd.Index) -> pd.Index:
    return index.copy() if _is_native(index.dtype) else index.astype(index.dtype.newbyteorder("="))


def _is_native(dtype: Any) -> bool:
    """FITS, netCDF and HDF5 files hold big-endian numbers, which pandas can neither hash nor take."""
    return not isinstance(dtype, np.dtype) or dtype.isnative


def read_column(name: str, source: Any) -> Column:
    """A private copy of a column of any library, or of a list."""
    if isinstance(source, np.ma.MaskedArray):
        source = source.tolist()
    if isinstance(getattr(source, "dtype", None), pd.ArrowDtype):
        source = pd.array(source).__arrow_array__()
    if not isinstance(source, pd.Series | np.ndarray | list) and (series := _as_narwhals(source)) is not None:
        return _from_narwhals(name, series)
    return _from_pandas(name, source if hasattr(source, "dtype") else _from_list(list(source)))


def _from_pandas(name: str, source: Any) -> Column:
    """Takes a NumPy array too."""
    if source.ndim != 1:
        raise InputError(f"Column {name!r} must be one-dimensional, but has the shape {source.shape}.")
    dtype = source.dtype
    if not _is_native(dtype):
        source = np.asarray(source).astype(dtype.newbyteorder("="))
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(source).codes.astype(np.intp)
        labels = tidy(dtype.categories)
        return Column(name, codes, codes == ABSENT, labels, labels, bool(dtype.ordered))
    if dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers. Use their real parts or moduli.")
    if dtype.kind not in "biuf":
        return _from_labels(name, source)
    if not hasattr(dtype, "numpy_dtype"):
        return from_numbers(name, np.asarray(source))
    filled = source.to_numpy(dtype=dtype.numpy_dtype, na_value=0)
    return _with_nulls(name, filled, np.asarray(pd.isna(source)))


def _from_list(items: list[Any]) -> Any:
    # Left to guess, pandas would round large ids to floats beside a None.
    return pd.Series(items, dtype=object)


def _from_labels(name: str, source: Any) -> Column:
    try:
        codes, uniques = pd.factorize(source)
    except TypeError as error:
        raise InputError(f"Column {name!r} must hold one number or label in each cell ({error}).") from None
    return _sorted(name, codes, uniques)


def _sorted(name: str, codes: np.ndarray, uniques: Any) -> Column:
    labels = tidy(pd.Index(uniques, tupleize_cols=False))
    order = sort_order(labels)
    return Column(name, recode(codes, np.argsort(order)), codes == ABSENT, labels[order])


def _with_nulls(name: str, filled: np.ndarray, nulls: np.ndarray) -> Column:
    column = from_numbers(name, filled)
    return replace(column, missing=column.missing | nulls)


def _as_narwhals(source: Any) -> Any:
    """The column as a narwhals Series, or None if its library is none of narwhals'."""
    import narwhals.stable.v2 as nw

    if type(source).__module__.startswith("pyarrow"):
        source = _plain_arrow(source)
    series = nw.from_native(source, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _plain_arrow(array: Any) -> Any:
    """A ChunkedArray without the string views that polars exports, for which pyarrow lacks most kernels.

    An unordered dictionary is decoded, since its labels are merely in order of appearance.
    """
    import pyarrow as pa

    def without_views(kind: Any) -> Any:
        return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)

    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    kind = array.type
    if not pa.types.is_dictionary(kind):
        return array.cast(without_views(kind))
    label_type = without_views(kind.value_type)
    array = array.cast(pa.dictionary(pa.int32(), label_type, kind.ordered))  # pandas needs signed codes
    return array if kind.ordered else array.cast(label_type)


def _from_narwhals(name: str, series: Any) -> Column:
    import narwhals.stable.v2 as nw

    kind = series.dtype
    if kind.is_float():
        return from_numbers(name, series.to_numpy())
    if kind == nw.Boolean or (kind.is_integer() and kind not in (nw.Int128, nw.UInt128)):
        filled = series.fill_null(False if kind == nw.Boolean else 0)  # or large ids would become floats
        return _with_nulls(name, filled.to_numpy(), series.is_null().to_numpy())
    if series.implementation.is_pyarrow():
        return _from_pandas(name, series.to_native().to_pandas())
    if kind == nw.Enum:
        levels = tidy(pd.Index(list(kind.categories)))
        codes = series.to_native().to_physical().cast(int).fill_null(ABSENT).to_numpy().astype(np.intp)
        return Column(name, codes, codes == ABSENT, levels, levels, ordered=True)
    if kind in (nw.String, nw.Categorical):
        text = series.cast(nw.String)
        codes = (text.rank("dense").cast(nw.Int64) - 1).fill_null(ABSENT).to_numpy()
        return _sorted(name, codes, text.drop_nulls().unique().sort().to_list())
    return _from_labels(name, _from_list(series.to_list()))
