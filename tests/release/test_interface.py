"""Every name and signature of each release still exists."""

import json
from pathlib import Path

import pytest

from tests.release import interface


def pinned(name):
    return json.loads(Path(__file__).with_name(f"{name}.json").read_text())


RELEASED = {
    (version, path): member for version in (1, 2) for path, member in pinned(f"interface_{version}").items()
}
# "auto" gives the released numbers unless they were wrong: see tests/optimise/test_automatic.py.
NEW_DEFAULTS = {(1, path): ["method changed its default"] for path in ("jaxglmm.fit", "Model.fit")}


@pytest.fixture(scope="module")
def owners():
    return interface.owners(2)


@pytest.mark.parametrize(("version", "path"), RELEASED)
def test_a_released_name_is_kept(owners, version, path):
    label, name = path.split(".")
    released, current = RELEASED[version, path], interface.describe(owners[label], name)
    assert current is not None and current["kind"] == released["kind"]
    assert set(released.get("bases", ())) <= set(current.get("bases", ()))
    faults = interface.broken_calls(released.get("arguments", []), current.get("arguments", []))
    assert faults == NEW_DEFAULTS.get((version, path), [])


def test_released_methods_structures_and_families_are_kept():
    current = interface.choices()
    for name, released in pinned("choices_2").items():
        assert set(released.pop("columns", ())) <= set(current[name].pop("columns", ())), name
        assert current[name] == released, name


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a, b=1, d=0, *, e=0, c=2: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b moved"]),
        (lambda a, *, b=1, c=2: 0, ["b changed its kind"]),
        (lambda a, b, *, c=3: 0, ["b changed its default", "c changed its default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_only_new_optional_arguments_pass(changed, faults):
    released = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert interface.broken_calls(released, interface.arguments(changed)) == faults
