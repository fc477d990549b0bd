"""Fits that the releases saved still load, and give the numbers that they gave then."""

import json
import zipfile

import pytest

from tests.release import saved

FILES = sorted(saved.FOLDER.glob("format_*/*.jaxglmm"))
pytestmark = pytest.mark.filterwarnings("ignore:.*not estimable")
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))["version"]


def test_no_pinned_file_is_lost():
    versions = list(map(version_of, FILES))
    assert (versions.count(1), versions.count(2)) == (9, 38)


@each_file
def test_a_saved_fit_gives_its_numbers_also_once_saved_again(path, tmp_path):
    released, fit = json.loads(path.with_suffix(".json").read_text()), saved.load(path)
    fit.save(tmp_path / "again")
    for loaded in (fit, saved.load(tmp_path / "again")):
        found = saved.numbers(loaded, version_of(path))
        for name, cells in released.items():
            assert found[name] == pytest.approx(cells, rel=1e-6, abs=1e-9, nan_ok=True), name
