"""A fit as a file: a ZIP archive of one JSON document and NumPy arrays. Reading one runs no code from it.

The members of the archive, and the keys of the document, are part of the file format.
"""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from jaxglmm import limits
from jaxglmm.covariance.base import Structure
from jaxglmm.design import Encoder
from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.solution import Solution
from jaxglmm.storage.design import Plain, from_plain, to_plain
from jaxglmm.storage.paths import checked_path, path_to_write
from jaxglmm.storage.solution import (
    Arrays,
    from_format_1,
    from_format_2,
    options_from_plain,
    options_to_plain,
    solution_arrays,
    solution_from_plain,
    solution_to_plain,
)
from jaxglmm.version import VERSION

_FORMAT, _VERSION = "jaxglmm fit", 3
_DOCUMENT = "fit.json"
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError)
_BROKEN_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError, TokenError)


def save(
    path: str | os.PathLike[str], design: Design, encoder: Encoder, options: Options, solution: Solution
) -> None:
    path = path_to_write(path, "save()")
    model, arrays = to_plain(design, encoder)
    arrays |= solution_arrays(solution)
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": VERSION,
        "model": model,
        "options": options_to_plain(options),
        "solution": solution_to_plain(solution),
    }
    text = json.dumps(document, default=lambda number: number.item()).encode()
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_DOCUMENT, text)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), version=(1, 0), allow_pickle=False)
        _check_size(archive, path)


def load(
    path: str | os.PathLike[str],
    *,
    families: Mapping[str, Family] | None = None,
    structures: Mapping[str, Structure] | None = None,
) -> tuple[Design, Encoder, Options, Solution]:
    for argument, given in (("families", families), ("structures", structures)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{argument}= takes a dict by name, not {type(given).__name__}.")
    with checked_path(path, "load()").open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path)
        with _reporting_damage(path), zipfile.ZipFile(file) as archive:
            document, arrays = _read_archive(archive, path)
            if document["version"] == 1:
                arrays |= from_format_1(arrays["flat"])
            if document["version"] <= 2:
                arrays |= from_format_2(arrays["covariance"])
            design, encoder = from_plain(document["model"], arrays, families, structures)
            solution = solution_from_plain(document["solution"], arrays, design)
            return design, encoder, options_from_plain(document["options"]), solution


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    path = path.resolve()  # write through a link, and do not replace it
    partial = path.with_name(f".jaxglmm-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            if path.exists():  # a fit holds its data, so a private file must stay private
                partial.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _reporting_damage(path: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_BROKEN_ARCHIVE, *_DAMAGE) as error:
        raise InputError(
            f"{str(path)!r} is truncated or damaged ({type(error).__name__}: {error}). Copy or save it again."
        ) from error


def _foreign(path: Any) -> InputError:
    return InputError(f"{str(path)!r} is not a saved fit. jaxglmm.load reads only what Fit.save wrote.")


def _check_size(archive: zipfile.ZipFile, path: Any) -> None:
    """A member never unpacks to more than its declared size, so this bounds the memory of a load."""
    members = archive.infolist()
    for size, limit, what in (
        (len(members) - 1, limits.MAX_SAVED_ARRAYS, "arrays"),
        (archive.getinfo(_DOCUMENT).file_size, limits.MAX_SAVED_TEXT_BYTES, "bytes of text"),
        (sum(member.file_size for member in members), limits.MAX_SAVED_BYTES, "bytes, unpacked"),
    ):
        if size > limit:
            raise InputError(
                f"{str(path)!r} is too large: it has {size:,} {what}, and the limit is {limit:,}."
            )


def _read_archive(archive: zipfile.ZipFile, path: Any) -> tuple[Plain, Arrays]:
    if _DOCUMENT not in archive.namelist():
        raise _foreign(path)
    _check_size(archive, path)
    if {entry.compress_type for entry in archive.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("a member has an unknown compression")
    with archive.open(_DOCUMENT) as member:
        document = json.loads(member.read(archive.getinfo(_DOCUMENT).file_size))
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise _foreign(path)
    if document["version"] > _VERSION:
        raise InputError(
            f"{str(path)!r} is in format {document['version']}, from a newer jaxglmm "
            f"({document.get('written_by')}). This one reads formats up to {_VERSION}: upgrade it."
        )
    members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
    return document, {entry.filename.removesuffix(".npy"): _read_array(archive, entry) for entry in members}


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """NumPy allocates whatever a header asks for, so the header is first held to the member's size."""
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{member.filename} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biuf" or prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise ValueError(f"{member.filename} does not hold the numbers that its header declares")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
