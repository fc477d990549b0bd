"""Structures by name, and as plain data for saved fits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxglmm.covariance.base import Structure
from jaxglmm.covariance.constrained import Constrained
from jaxglmm.covariance.custom import Custom
from jaxglmm.covariance.general import Diagonal, Known, ReducedRank, Unstructured
from jaxglmm.covariance.homogeneous import AR1, CompoundSymmetry, Toeplitz
from jaxglmm.exceptions import InputError

_BY_NAME = {each.name: each for each in (Unstructured(), Diagonal(), CompoundSymmetry(), AR1(), Toeplitz())}
_NEEDS_ARGUMENT = {"reduced_rank": "rank", "known": "matrix"}


def lookup(name_or_structure: str | Structure) -> Structure:
    if isinstance(name_or_structure, Structure):
        return name_or_structure
    name = name_or_structure
    if isinstance(name, str) and name in _BY_NAME:
        return _BY_NAME[name]
    if isinstance(name, str) and name in _NEEDS_ARGUMENT:
        argument = _NEEDS_ARGUMENT[name]
        raise InputError(
            f"The structure {name!r} needs its {argument}: jaxglmm.covariance.{name}({argument})."
        )
    raise InputError(
        f"{name!r} is not a covariance structure. Give one of the names {list(_BY_NAME)}, a call such as "
        "jaxglmm.covariance.reduced_rank(1), or a function decorated with jaxglmm.covariance.structure."
    )


def _optional(value: Any) -> float | None:
    return None if value is None else float(value)


def _numbers(values: Any) -> tuple[float, ...]:
    return tuple(map(float, values))


def _entries(entries: Any) -> tuple[tuple[int, int, float], ...]:
    return tuple((int(i), int(j), float(value)) for i, j, value in entries)


# The file format: each kind's class, and a reader for each stored field. Saved fits rely on these
# names, and on what each class means by theta.
_KINDS: dict[str, tuple[type[Structure], dict[str, Any]]] = {
    "unstructured": (Unstructured, {}),
    "constrained": (Constrained, {"held": _entries}),
    "diagonal": (Diagonal, {"held": _entries}),
    "reduced_rank": (ReducedRank, {"n_factors": int}),
    "known": (Known, {"values": lambda rows: tuple(map(_numbers, rows))}),
    "compound_symmetry": (CompoundSymmetry, {"variance": _optional, "rho": _optional}),
    "ar1": (AR1, {"variance": _optional, "rho": _optional, "step": float, "gap": float, "signed": bool}),
    "toeplitz": (Toeplitz, {"lags": lambda lags: tuple(map(int, lags))}),
    "custom": (Custom, {"name": str, "initial": _numbers, "generic_rank": int}),
}


def to_json(structure: Structure) -> dict[str, Any]:
    """A bound structure as data that `json` can write. Of a user's function only the name is kept."""
    for kind, (cls, fields) in _KINDS.items():
        if type(structure) is cls:
            return {"kind": kind} | {field: _as_lists(getattr(structure, field)) for field in fields}
    raise InputError(f"The structure {structure.name!r} cannot be saved. Make it with covariance.structure.")


def from_json(data: Mapping[str, Any], custom: Mapping[str, Structure] | None = None) -> Structure:
    """The inverse of `to_json`. `custom` holds users' structures by name."""
    try:
        cls, readers = _KINDS[data["kind"]]
        fields = {field: read(data[field]) for field, read in readers.items()}
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            "A stored covariance structure cannot be read: the file is damaged, or from a newer version "
            f"({type(error).__name__}: {error})."
        ) from error
    if cls is not Custom:
        return cls(**fields)
    name, given = fields["name"], (custom or {}).get(fields["name"])
    if not isinstance(given, Custom):
        raise InputError(
            f"The fit uses your covariance structure {name!r}, and files hold no code. "
            "Pass the decorated function back in when you load it."
        )
    if len(given.initial) != len(fields["initial"]):
        raise InputError(
            f"The structure {name!r} was saved with {len(fields['initial'])} parameters, "
            f"but the one passed in has {len(given.initial)}. Pass the one that was fitted."
        )
    return replace(given, **fields)


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value
