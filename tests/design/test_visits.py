"""Visits at dates, and AR(1) errors at times that subjects do not share."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxglmm import covariance, limits
from jaxglmm.covariance.base import Axes
from jaxglmm.design import Errors, Response, build_design
from jaxglmm.exceptions import InputError
from tests.design.examples import arrays

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.DatetimeIndex(["2024-03-29", "2024-03-30", "2024-04-02", "2024-04-08"])  # the clocks change


def panel(visits):
    rows = np.tile([2, 0, 3, 1], 3)
    return pd.DataFrame(
        {"y": np.arange(12.0) ** 2, "s": np.repeat([1, 2, 3], 4), "v": pd.Series(visits).array[rows]}
    )


def layout(table, structure="ar1"):
    return arrays("y ~ 1", table, errors=Errors(structure, "s", "v")).errors


@pytest.mark.parametrize(
    "visits",
    [
        DATES,
        DATES.as_unit("s"),
        DATES.tz_localize("Europe/Berlin"),
        list(DATES.date),
        [datetime.timedelta(days) for days in (0, 1, 4, 10)],
        DATES.to_period("D"),
        pd.PeriodIndex(["2023-12", "2024-01", "2024-04", "2024-10"], freq="M"),
    ],
)
@pytest.mark.parametrize("structure", ["ar1", "toeplitz"])
def test_dates_lie_days_apart(visits, structure):
    table = panel(visits)
    errors = layout(table, structure)
    assert list(errors.positions[errors.visits[:4]]) == [4, 0, 10, 1]
    assert errors.structure == layout(panel([0, 1, 4, 10]), structure).structure
    design, _ = build_design({"y": Response("y ~ (0 + C(v) | s)", table)}, {"s": structure})
    assert list(design.groups[0].positions) == [0, 1, 4, 10]


def test_times_of_day_are_elapsed_fractions_of_a_day():
    night = pd.date_range("2024-03-31", periods=4, freq="6h", tz="Europe/Berlin")
    assert list(layout(panel(night)).positions) == [0, 0.25, 0.5, 0.75]
    with pytest.raises(InputError, match="whole numbers apart"):
        layout(panel(night), "toeplitz")


def test_a_categorical_of_dates_lies_one_step_apart():
    assert list(layout(panel(pd.Categorical(DATES, ordered=True))).positions) == [0, 1, 2, 3]


@pytest.fixture
def irregular():
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(200), np.tile([2, 5, 1, 5], 50))
    table = pd.DataFrame({"s": subjects, "v": rng.uniform(0, 10, 650), "y": rng.normal(size=650)})
    return table.sample(frac=1, random_state=0)


def test_each_subject_may_have_its_own_times(irregular):
    errors = layout(irregular)
    np.testing.assert_array_equal(errors.times, irregular.v)
    np.testing.assert_array_equal(errors.subjects, irregular.s)
    np.testing.assert_array_equal(errors.visits, irregular.groupby("s").v.rank() - 1)
    shown = sorted(irregular.v[irregular.s == 1])
    assert list(errors.positions) == shown == list(map(float, errors.visit_labels))
    gaps = irregular.sort_values("v").groupby("s").v.diff()
    assert errors.structure.gap == gaps.median() and not errors.structure.signed


@pytest.mark.usefixtures("float64")
def test_the_structure_gives_rho_to_the_lag_at_any_subjects_times(irregular):
    structure, times = layout(irregular).structure, np.sort(irregular.v[irregular.s == 7])
    theta, axes = np.array([2.0, 0.8]), Axes(np.eye(5), times)
    rho = float(structure.named_parameters(theta, axes)["rho"])
    assert 0.1 < rho < 0.9
    np.testing.assert_allclose(structure.matrix(theta, axes), 4 * rho ** abs(times[:, None] - times))


def test_rho_may_be_negative_if_each_subjects_gaps_are_whole(irregular):
    days = irregular.groupby("s").v.rank() + 7.3 * irregular.s
    assert layout(irregular.assign(v=days)).structure.signed
    dated = layout(irregular.assign(v=DATES[0] + pd.to_timedelta(np.floor(days), unit="D")))
    np.testing.assert_array_equal(dated.times, np.floor(days) - 1)
    with pytest.raises(InputError, match="negative rho"):
        layout(irregular, covariance.ar1(rho=-0.5))


def test_few_enough_times_are_shared_visits(irregular):
    errors = layout(irregular.head(limits.MAX_DIMENSIONS))
    assert errors.times is None and len(errors.positions) == limits.MAX_DIMENSIONS


def test_what_subjects_own_times_cannot_do(irregular):
    with pytest.raises(InputError, match="650 distinct visits"):
        layout(irregular, "unstructured")
    with pytest.raises(InputError, match="s 0 has 650 distinct visits"):
        layout(irregular.assign(s=0))
    with pytest.raises(InputError, match="has one row"):
        layout(irregular.assign(s=np.arange(650)))
    irregular.loc[[0, 1], "v"] = [0.3, 0.1 + 0.2]
    with pytest.raises(InputError, match="twice, but for rounding"):
        layout(irregular)
