"""Paths, levels and tolerances that no one should give get a plain answer."""

import io

import pytest

import jaxglmm as jg

DATA = {"y": [1, 3, 2, 5], "x": [1, 2, 3, 4]}


@pytest.fixture(scope="module")
def fit():
    return jg.fit("y ~ x", DATA)


@pytest.mark.parametrize(
    "path",
    [3.5, 999, io.BytesIO(), "", "a\0b", "\ud800"],
    ids=["float", "int", "file", "empty", "nul", "text"],
)
def test_what_is_no_path_is_refused(fit, path):
    for call in (
        fit.save,
        jg.load,
        jg.enable_compilation_cache,
        lambda path: jg.fit("y ~ x", DATA, checkpoint=path),
        lambda path: fit.bootstrap(2, checkpoint=path),
    ):
        with pytest.raises(jg.InputError, match=r"takes a path|as its name"):
            call(path)


def test_an_absent_file_is_the_systems_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        jg.load(tmp_path / "absent")


@pytest.mark.parametrize("level", [1 - 1e-16, 1e-300])
def test_a_level_within_rounding_of_an_end_is_refused(fit, level):
    with pytest.raises(jg.InputError, match=r"level=.* within rounding"):
        fit.confint(level, method="profile")
    with pytest.raises(jg.InputError, match=r"interval=.* within rounding"):
        fit.predict(interval=level)


def test_a_huge_tolerance_does_not_overflow():
    assert jg.fit("y ~ x", DATA, tolerance=1e300).coef["x"] == pytest.approx(1.1)


def test_a_tolerance_must_be_a_number():
    with pytest.raises(jg.InputError, match="tolerance must be a number"):
        jg.check_family("poisson", y=[1], tolerance="1e-6")
