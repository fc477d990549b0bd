"""Covariance structures as JSON. Part of the file format."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxglmm.covariance.base import Structure
from jaxglmm.covariance.constrained import Constrained
from jaxglmm.covariance.custom import Custom
from jaxglmm.covariance.general import Diagonal, Known, ReducedRank, Unstructured
from jaxglmm.covariance.heterogeneous import Heterogeneous
from jaxglmm.covariance.homogeneous import AR1, CompoundSymmetry, Toeplitz
from jaxglmm.covariance.moving_average import ARMA
from jaxglmm.covariance.spatial import KINDS, Spatial
from jaxglmm.exceptions import InputError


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
    "toeplitz": (Toeplitz, {"lags": lambda lags: tuple(map(int, lags)), "variance": _optional}),
    "arma": (ARMA, {"p": int, "q": int, "step": int, "longest": int, "variance": _optional}),
    "heterogeneous": (Heterogeneous, {"correlation": lambda plain: structure_from_plain(plain)}),
    "spatial": (
        Spatial,
        {
            "name": lambda name: KINDS[KINDS.index(name)],
            "nugget": bool,
            "smoothness": _optional,
            "variance": _optional,
            "typical": float,
        },
    ),
    "custom": (Custom, {"name": str, "initial": _numbers, "generic_rank": int}),
}


def structure_to_plain(structure: Structure) -> dict[str, Any]:
    """A bound structure as data that `json` can write. Of a user's function only the name is kept."""
    for kind, (cls, fields) in _KINDS.items():
        if type(structure) is cls:
            return {"kind": kind} | {field: _as_lists(getattr(structure, field)) for field in fields}
    raise InputError(f"The structure {structure.name!r} cannot be saved. Make it with covariance.structure.")


def structure_from_plain(data: Mapping[str, Any], custom: Mapping[str, Structure] | None = None) -> Structure:
    """The inverse of `structure_to_plain`. `custom` holds users' structures by name."""
    try:
        cls, readers = _KINDS[data["kind"]]
        data = {"variance": None, **data} if cls is Toeplitz else data  # format 1 cannot hold it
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
    if isinstance(value, Structure):
        return structure_to_plain(value)
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value
