"""Wrote interface.json and tests/saved/format_1/, with jaxglmm 0.1.0 (commit b251460) on the path.

They pin that release, so no later version may write them again.
"""

import json
from pathlib import Path

import jaxglmm as jg
from tests.release import interface, models

RESAMPLES = "estimate replicates se bias confint summary n_failed failures n_requested interrupted notes"

# Where the manual makes only some members public.
DOCUMENTED = {
    "families": "lookup",
    "limits": "MAX_SAVED_BYTES MAX_SAVED_TEXT_BYTES MAX_SAVED_ARRAYS",
    "Errors": "structure subject visit",
    "Summary": "_repr_html_",
    "Bootstrap": RESAMPLES,
    "Jackknife": RESAMPLES,
    "Family": "__call__ sample with_derivatives",
    "Functional": "params data index loglik fit constrain",
}


def public_names(label, owner):
    if label in DOCUMENTED:
        return DOCUMENTED[label].split()
    names = getattr(owner, "__all__", None) or {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    return sorted(name for name in names if not name.startswith("_"))


def write(path, entries):
    """One entry on each line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for kind, fit in models.fits():
        fit.save(models.FOLDER / f"{kind}.jaxglmm")
        write(models.FOLDER / f"{kind}.json", models.numbers(fit))
        print(kind, jg.__file__, fit.notes)
    members = {
        f"{label}.{name}": interface.describe(owner, name)
        for label, owner in interface.owners(models.load("parameter_formula")).items()
        for name in public_names(label, owner)
    }
    write(Path(__file__).with_name("interface.json"), members)
