"""Every index and label that can be saved loads again."""

import datetime
import enum
import json
import uuid
from decimal import Decimal
from fractions import Fraction

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import jaxglmm as jg
from jaxglmm.exceptions import InputError
from jaxglmm.storage.saved_labels import index_from_plain, index_to_plain


class HalfPast(datetime.tzinfo):
    def utcoffset(self, _):
        return datetime.timedelta(minutes=30)

    def dst(self, _):
        return datetime.timedelta(0)

    def tzname(self, _):
        return "half past"


class Arm(enum.IntEnum):
    CONTROL = 1
    TREATED = 2


def round_trip(index):
    arrays = {}

    def store(values):
        assert values.dtype.kind in "biuf"
        arrays[key := str(len(arrays))] = values
        return key

    plain = json.dumps(index_to_plain(index, store), allow_nan=False)
    return index_from_plain(json.loads(plain), arrays.__getitem__)


def objects(*labels):
    return pd.Index(labels, dtype=object, tupleize_cols=False)


SEASONS = pd.date_range("2021-01-15", periods=3, freq="120D", tz="UTC")
ZONES = {
    "dateutil UTC": dateutil.tz.tzutc(),
    "dateutil file": dateutil.tz.gettz("America/New_York"),
    "dateutil offset": dateutil.tz.tzoffset("IST", 19800),
    "dateutil local": dateutil.tz.tzlocal(),
    "zoneinfo": "Europe/Berlin",
    "offset": datetime.timezone(-datetime.timedelta(hours=3, minutes=30)),
    "named offset": datetime.timezone(datetime.timedelta(hours=2), "summer"),
    "offset named like a zone": datetime.timezone(datetime.timedelta(hours=1), "CET"),
}


@pytest.mark.parametrize("zone", ZONES)
def test_a_time_zone_keeps_its_instants_and_its_clock(zone):
    times = SEASONS.tz_convert(ZONES[zone])
    for index in (
        times,
        pd.CategoricalIndex(times),
        pd.MultiIndex.from_arrays([times, [1, 2, 3]]),
        objects(*times),
    ):
        loaded = round_trip(index).get_level_values(0)
        assert [each.isoformat() for each in loaded] == [each.isoformat() for each in times]
    spans = pd.IntervalIndex.from_breaks(times)
    assert list(round_trip(spans)) == list(spans)


def test_a_zone_that_has_no_name_keeps_its_instants():
    odd = datetime.timezone(datetime.timedelta(seconds=3615))
    assert list(round_trip(SEASONS.tz_convert(odd))) == list(SEASONS)
    clock = datetime.datetime(2020, 1, 1, tzinfo=HalfPast())
    assert round_trip(objects(clock))[0] == clock


@pytest.mark.parametrize("zone", ["tzutc()", "tzfile('/usr/share/zoneinfo/Asia/Tokyo')", "Mars/Olympus"])
def test_a_file_with_a_zone_that_is_unknown_here_keeps_its_instants(zone):
    plain = {"names": [None], "kind": "times", "ticks": "ticks", "unit": SEASONS.unit, "zone": zone}
    assert list(index_from_plain(plain, {"ticks": SEASONS.asi8}.__getitem__)) == list(SEASONS)


INDEXES = {
    "range": pd.RangeIndex(9, 0, -2, name=("a", 1)),
    "unsigned": pd.Index([2**64 - 1, 0], dtype="uint64"),
    "floats": pd.Index([np.nan, np.inf, 0.1], dtype="float32"),
    "booleans": pd.Index([True, False]),
    "nullable": pd.Index([2**62 + 1, None], dtype="Int64"),
    "nullable floats": pd.Index([0.1, None], dtype="Float32"),
    "nullable booleans": pd.Index([True, None], dtype="boolean"),
    "text": pd.Index(["a\0", "", None]),
    "nullable text": pd.Index(["a", None], dtype="string"),
    "surrogates": objects("\udcff", "a"),
    "mixed": objects(1, "a", 2.5, None, b"\xff", (1, ("b", 2.0)), 2**80, uuid.UUID(int=1), Decimal("1.10")),
    "dates and times": objects(datetime.date(1, 1, 1), datetime.time(1, 2, 3, 4, datetime.UTC)),
    "distant times": objects(datetime.datetime(9999, 1, 1), pd.Timestamp("2020-01-01 00:00:00.000000001")),
    "missing times": pd.DatetimeIndex(["2020-01-01", None]).as_unit("s"),
    "durations": pd.to_timedelta([1, None], unit="ns"),
    **{
        f"periods {freq}": pd.period_range("2020-01-06", periods=2, freq=freq).insert(0, pd.NaT)
        for freq in ("Y-JUN", "Q-NOV", "2M", "W-WED", "D", "h", "15min", "ns")
    },
    "early periods": pd.PeriodIndex.from_ordinals([-900, -400], freq="Y"),
    "intervals": pd.IntervalIndex.from_tuples([(0, np.inf), None], closed="left"),
    "intervals of durations": pd.interval_range(pd.Timedelta(0), periods=2),
    "categories": pd.CategoricalIndex(pd.cut([1, 9, 20], [0, 5, 10])),
    "tuples": pd.MultiIndex.from_tuples([("a", 1), (None, 2)], names=["x", 0]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_comes_back_as_it_was(name):
    pd.testing.assert_index_equal(round_trip(INDEXES[name]), INDEXES[name], exact=True)


def test_labels_of_other_types_come_back_equal():
    sparse = pd.Index(pd.arrays.SparseArray([0, 1, 0]))
    scalars = objects(np.str_("a"), np.float32(0.5), np.datetime64("2020-01-01"), np.timedelta64(1, "D"))
    for index in (objects(*Arm), sparse, scalars):
        assert list(round_trip(index)) == list(index)


def test_arrow_backed_labels_come_back_equal():
    pa = pytest.importorskip("pyarrow")
    for array in (
        pa.array([1, 2]),
        pa.array(["a", "b"]),
        pa.array(["a", "b"]).dictionary_encode(),
        pa.array([b"a", b"b"], pa.binary(1)),
        pa.array([Decimal("1.5"), Decimal("2.5")]),
        pa.array(SEASONS),
        pa.array(SEASONS.date),
        pa.array(SEASONS.time),
        pa.array(SEASONS - SEASONS[0]),
    ):
        index = pd.Index(pd.arrays.ArrowExtensionArray(array))
        assert list(round_trip(index)) == list(index)


@pytest.mark.parametrize(
    "label",
    [
        1j,
        Fraction(1, 3),
        frozenset(),
        np.longdouble(1),
        np.datetime64("20000-01-01"),
        np.timedelta64(10**12, "s"),
    ],
)
def test_a_label_that_would_not_load_is_not_saved(label):
    with pytest.raises(InputError, match="cannot be saved"):
        round_trip(objects(label, "a"))


def test_a_fit_on_dateutil_times_predicts_after_loading(tmp_path):
    days = SEASONS.tz_convert(ZONES["dateutil file"]).repeat(4)
    table = pd.DataFrame({"y": np.arange(12.0) ** 2, "day": days}, index=days)
    jg.fit("y ~ C(day)", table).save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(table), table.groupby("day").y.transform("mean"))
    assert list(loaded.fitted().index) == list(days)
