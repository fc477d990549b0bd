"""Usage: `python -m tests.release.record N`, with release N on the path and not today's code.

It wrote interface_N.json and tests/saved/format_N/. They pin that release, so nothing may write them again.
Release 1 is jaxglmm 0.1.0 (commit b251460), and release 2 is 0.2.0 (47d6696).
"""

import json
import sys
from importlib import import_module
from pathlib import Path

import jaxglmm as jg
from tests.release import interface, saved

RESAMPLES = "estimate replicates se bias confint summary n_failed failures n_requested interrupted notes"

# Where the manual makes only some members public.
DOCUMENTED = {
    1: {
        "families": "lookup",
        "limits": "MAX_SAVED_BYTES MAX_SAVED_TEXT_BYTES MAX_SAVED_ARRAYS",
        "Errors": "structure subject visit",
        "Summary": "_repr_html_",
        "Bootstrap": RESAMPLES,
        "Jackknife": RESAMPLES,
        "Family": "__call__ sample with_derivatives",
        "Functional": "params data index loglik fit constrain",
    }
}
DOCUMENTED[2] = DOCUMENTED[1] | {
    "families": "lookup zero_inflated hurdle truncated censored",
    "Errors": "structure subject visit by",
    "Pedigree": "inbreeding",
}


def public_names(version, label, owner):
    if label in DOCUMENTED[version]:
        return DOCUMENTED[version][label].split()
    names = getattr(owner, "__all__", None) or {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    plug_ins = "__maketables_"
    return sorted(name for name in names if not name.startswith("_") or name.startswith(plug_ins))


def write(path, entries):
    """One entry on each line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(version):
    for kind, fit in import_module(f"tests.release.models_{version}").fits():
        path = saved.path_of(version, kind)
        fit.save(path)
        write(path.with_suffix(".json"), saved.numbers(fit, version))
        print(kind, fit.notes)
    members = {
        f"{label}.{name}": interface.describe(owner, name)
        for label, owner in interface.owners(version).items()
        for name in public_names(version, label, owner)
    }
    write(Path(__file__).with_name(f"interface_{version}.json"), members)
    if version >= 2:
        write(Path(__file__).with_name(f"choices_{version}.json"), interface.choices())


if __name__ == "__main__":
    if jg.__version__ != f"0.{sys.argv[1]}.0":
        sys.exit(__doc__)
    record(int(sys.argv[1]))
