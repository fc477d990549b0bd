"""The door for other libraries' tables and columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.tables.columns import ABSENT, Column, from_numbers, recode
from jaxglmm.tables.labels import sort_order, tidy


def read_column(name: str, source: Any) -> Column:
    """A private copy of a pandas, polars, pyarrow or NumPy column, or of a list."""
    library = type(source).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(name, source)
    if library == "pyarrow":
        return _from_arrow(name, source)
    if isinstance(source, np.ma.MaskedArray):
        source = _from_list(source.tolist())
    elif not hasattr(source, "dtype"):
        source = _from_list(list(source))
    if source.ndim != 1:
        raise InputError(f"Column {name!r} must be one-dimensional, but has the shape {source.shape}.")
    dtype = source.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(source).codes.astype(np.intp)
        labels = tidy(dtype.categories)
        return Column(name, codes, codes == ABSENT, labels, labels, bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(name, pd.array(source).__arrow_array__())
    if dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers. Use their real parts or moduli.")
    if dtype.kind not in "biuf":
        return _from_labels(name, source)
    if not hasattr(dtype, "numpy_dtype"):
        return from_numbers(name, np.asarray(source))
    column = from_numbers(name, source.to_numpy(dtype=dtype.numpy_dtype, na_value=0))
    return replace(column, missing=column.missing | np.asarray(pd.isna(source)))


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


def _from_polars(name: str, series: Any) -> Column:
    kind = type(series.dtype).__name__
    nulls = series.is_null().to_numpy()
    if kind == "Enum":
        labels = tidy(pd.Index(series.dtype.categories.to_list()))
        codes = series.to_physical().cast(int).fill_null(ABSENT).to_numpy().astype(np.intp)
        return Column(name, codes, nulls, labels, labels, ordered=True)
    if kind in ("String", "Categorical"):
        text = series.cast(str)
        uniques = text.drop_nulls().unique().sort()
        codes = (text.rank("dense").cast(int) - 1).fill_null(ABSENT).to_numpy()
        return _sorted(name, codes, uniques.to_list())
    if kind == "Boolean" or series.dtype.is_float() or (series.dtype.is_integer() and "128" not in kind):
        return _with_nulls(name, series.fill_null(strategy="zero").to_numpy(), nulls)
    return _from_labels(name, _from_list(series.to_list()))


def _from_arrow(name: str, array: Any) -> Column:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_dictionary(kind) and not kind.ordered:
        return _from_arrow(name, array.cast(kind.value_type))  # its labels are in order of appearance
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        filled = array.fill_null(pa.scalar(0).cast(kind))
        return _with_nulls(name, np.asarray(filled), np.asarray(array.is_null()))
    return read_column(name, array.to_pandas())
