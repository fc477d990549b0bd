"""Labels that were probably meant to be one get a warning, and those meant to differ do not."""

import uuid

import numpy as np
import pandas as pd
import pytest

from jaxglmm.design import Response, build_design
from jaxglmm.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


def build(formula, labels):
    data = {"y": np.arange(2.0 * len(labels)), "g": list(labels) * 2, "h": [1, 2] * len(labels)}
    return build_design({"y": Response(formula, data)})


@pytest.mark.parametrize(
    "pair",
    [
        ("Male", "Male."), ("Male", "'Male'"), ("Male", "\uff2d\uff41\uff4c\uff45"), ("Male", "Ma\x07le"),
        ("Male", "\ufeffMale"), ("Male", "Ma\u200ble"), ("Male", b"Male"), ("St. Louis", "St Louis"),
        ("New York", "New-York"), ("New York", "NewYork"), ("New York", "New\xa0 York"), ("site_1", "site 1"),
        ("O'Neil", "O\u2019Neil"), ("1-5", "1\u20135"), ("1-5", "1 - 5"), ("A+", "A+."), ("12", "12,"),
    ],
    ids=ascii,
)  # fmt: skip
@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ (1 | g)"])
def test_a_slip_gets_a_warning(formula, pair):
    with pytest.warns(DataWarning, match="'.*g.*' differ only in"):
        build(formula, pair)


@pytest.mark.parametrize(
    "labels",
    [
        ("A+", "A-", "A", "A*", "A'"), ("1.5", "15", "1-5", "1/5", "1 5"), ("1-11", "11-1", "111"),
        ("<5", ">5", "5", "-5", ".5", "5%", "5+"), ("C", "C#", "C++"), ("(0, 5]", "[0, 5)"), ("T-1", "T1"),
        ("ER+/PR-", "ER-/PR+", "ER-/PR-"), ("CD4- CD8", "CD4 CD8"), ("a_bc", "ab_c"), ("?", "-", "."),
        ("\u0915\u093f", "\u0915\u0940"), (b"\xff", b"\xfe"),
    ],
    ids=ascii,
)  # fmt: skip
def test_labels_that_are_meant_to_differ_get_none(labels):
    assert len(build("y ~ (1 | g)", labels)[0].groups[0].levels) == len(labels)


IDS = [uuid.UUID(int=number) for number in (1, 2)]


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ([b"k1", b"k2"], ["k1", "k2"]),
        (["k1", "k2"], [b"k1  ", b"k2  "]),
        (["k1", "k2"], ["k1 ", "k2 "]),
        (["k1", "k2"], ["k1", "K2"]),
        ([1, 2], [b"1", b"2"]),
        (IDS, list(map(str, IDS))),
        (IDS, [each.bytes for each in IDS]),
        (pd.period_range("2020", periods=2, freq="M"), pd.date_range("2020", periods=2, freq="MS")),
        (pd.to_timedelta([1, 2], unit="D"), [1, 2]),
    ],
)
@pytest.mark.parametrize("grouping", ["g", "h:g"])
def test_ids_that_miss_by_their_type_or_spelling_get_a_warning(grouping, fitted, new):
    _, encoder = build(f"y ~ (1 | {grouping})", fitted)
    with pytest.warns(DataWarning, match=f"new data's group '{grouping}'"):
        encoder.locate("y", {"g": list(new), "h": [1, 2]})


@pytest.mark.parametrize(("fitted", "new"), [(["k1", "k2"], "k3"), ([1, 2], 2.5), (["1-11", "2"], "11-1")])
def test_a_level_that_is_plainly_new_gets_none(fitted, new):
    _, encoder = build("y ~ (1 | g)", fitted)
    assert encoder.locate("y", {"g": [new]})[0].memberships["g"].levels[0, 0] == 2


def test_a_comparison_that_misses_by_type_gets_a_warning():
    _, encoder = build("y ~ I(g == 'a')", ["a", "b"])
    with pytest.warns(DataWarning, match="'a' does not match b'a'"):
        encoder.locate("y", {"g": [b"a", b"b"]})
    assert encoder.locate("y", {"g": ["b"]})[0].X.values[0, 1] == 0
