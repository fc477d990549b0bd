"""Structures by name."""

from jaxglmm.covariance.base import Structure
from jaxglmm.covariance.general import Diagonal, Unstructured
from jaxglmm.covariance.heterogeneous import Heterogeneous
from jaxglmm.covariance.homogeneous import AR1, CompoundSymmetry, Toeplitz
from jaxglmm.covariance.spatial import KINDS, Spatial
from jaxglmm.exceptions import InputError

_SERIAL = (CompoundSymmetry(), AR1(), Toeplitz())
_PLAIN = (Unstructured(), Diagonal(), *_SERIAL, *map(Heterogeneous.of, _SERIAL), *map(Spatial, KINDS))
_BY_NAME = {structure.name: structure for structure in _PLAIN}
_NEEDS_ARGUMENT = {"reduced_rank": "rank", "known": "matrix", "arma": "p, q"}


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
