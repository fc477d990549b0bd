"""Every library's tables and columns give the same arrays."""

import numpy as np
import pandas as pd
import pytest

from jaxglmm.exceptions import InputError
from jaxglmm.tables.table import Table
from tests.design.examples import arrays, assert_same, small_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    return small_table()


def as_polars(table, categorical=False):
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(table.convert_dtypes())
    return frame.with_columns(pl.col("arm").cast(pl.Categorical)) if categorical else frame


def as_arrow(table, encoded=False):
    arrow = pytest.importorskip("pyarrow").Table.from_pandas(table.convert_dtypes())
    return arrow.set_column(4, "arm", arrow["arm"].dictionary_encode()) if encoded else arrow


KINDS = {
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda table: table.astype(object),
    "float32": lambda table: table.astype({"x": "float32", "g": "float32", "count": "uint8"}),
    "unused categories": lambda table: table.astype({"arm": pd.CategoricalDtype(["0", "a", "b", "c", "d"])}),
    "arrays": lambda table: {name: values.to_numpy() for name, values in table.items()},
    "lists": lambda table: table.to_dict("list"),
    "polars": as_polars,
    "polars categorical": lambda table: as_polars(table, categorical=True),
    "arrow": as_arrow,
    "arrow from polars": lambda table: as_polars(table, categorical=True).to_arrow(),
    "arrow views": lambda table: pytest.importorskip("pyarrow").table(as_polars(table)),
    "arrow view dictionary": lambda table: pytest.importorskip("pyarrow").table(as_polars(table, True)),
    "arrow arrays": lambda table: {name: as_arrow(table)[name].combine_chunks() for name in table},
    "polars series": lambda table: as_polars(table).to_dict(),
    "arrow dictionary": lambda table: as_arrow(table, encoded=True),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_arrays(table, kind):
    for row, name in enumerate(["x", "arm", "g"]):
        table[name] = table[name].mask(table.index == row)
    formula = "y ~ x + arm + count + (1 | g)"
    assert_same(arrays(formula, KINDS[kind](table)), arrays(formula, table.dropna()))


@pytest.mark.parametrize("route", ["polars", "to_arrow", "stream", "pandas"])
def test_an_enum_keeps_its_order(route):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    frame = pl.DataFrame({"dose": pl.Series(["high", None, "low"], dtype=pl.Enum(["low", "mid", "high"]))})
    routes = {
        "polars": lambda: frame,
        "to_arrow": frame.to_arrow,
        "stream": lambda: pa.table(frame),
        "pandas": lambda: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    }
    column = Table(routes[route]())["dose"]
    assert column.ordered and list(column.labels) == ["low", "mid", "high"]
    assert list(column.values) == [2, -1, 0]


def test_large_ids_and_booleans_stay_exact_beside_a_null():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"id": [2**62 + 1, None, 2**62], "flag": [True, None, False]})
    for table in map(Table, (frame, frame.to_arrow())):
        assert list(table["id"].coded().labels) == [2**62, 2**62 + 1]
        assert table["flag"].values.dtype == bool and list(table["flag"].missing) == [False, True, False]
    wide = pl.DataFrame({"id": pl.Series([2**70 + 1, None, 2**70], dtype=pl.Int128)})
    assert list(Table(wide)["id"].coded().labels) == [2**70, 2**70 + 1]


def test_a_polars_table_is_captured_and_a_lazy_one_refused():
    frame = pytest.importorskip("polars").DataFrame({"x": [1.0, 2.0]})
    table = Table(frame)
    frame[0, "x"] = 9.0
    assert list(table["x"].numbers()) == [1, 2]
    with pytest.raises(InputError, match="not LazyFrame"):
        Table(frame.lazy())


def test_a_repeated_name_in_an_arrow_table_matters_only_if_it_is_used():
    table = Table(pytest.importorskip("pyarrow").table([[1], [2], [3]], names=["a", "a", "b"]))
    assert list(table["b"].numbers()) == [3]
    with pytest.raises(InputError, match="several columns"):
        table["a"]


@pytest.mark.parametrize("container", [dict, pd.DataFrame])
@pytest.mark.parametrize("id_type", [">i2", ">u4", ">i8", ">f4", ">f8", ">U2", ">M8[s]", ">m8[s]"])
def test_big_endian_columns(table, container, id_type):
    types = {"y": ">f8", "x": ">f4", "count": ">i4", "g": id_type}
    swapped = {name: table[name].to_numpy().astype(kind) for name, kind in types.items()}
    formula = "y ~ x + C(count) + (1 | g)"
    assert_same(arrays(formula, container(swapped)), arrays(formula, table))


def test_a_big_endian_index(table):
    table.loc[0, "y"] = np.nan
    swapped = table.set_axis(pd.Index(np.arange(100, 124, dtype=">i4")))
    assert list(arrays("y ~ x", swapped).predictors.index) == list(range(101, 124))
