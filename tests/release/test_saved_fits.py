"""Fits that release 0.1.0 saved still load, and give the numbers that they gave then."""

import json

import pytest

import jaxglmm as jg
from tests.release import models

KINDS = [
    "joint", "structured", "correlated_errors", "level_covariance", "parameter_formula", "ordinal",
    "user_family", "end_of_range", "undetermined",
]  # fmt: skip


def assert_released_numbers(fit, kind):
    released, found = json.loads((models.FOLDER / f"{kind}.json").read_text()), models.numbers(fit)
    for name, cells in released.items():
        assert found[name] == pytest.approx(cells, rel=1e-6, abs=1e-9, nan_ok=True), name


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_of_format_1_gives_its_numbers(kind):
    assert_released_numbers(models.load(kind), kind)


@pytest.mark.parametrize("kind", KINDS)
def test_saving_it_again_keeps_them(kind, tmp_path):
    models.load(kind).save(tmp_path / "again")
    assert_released_numbers(jg.load(tmp_path / "again", families={"log_logistic": models.log_logistic}), kind)
