"""A fit as a file: a ZIP archive of one JSON document and NumPy arrays. Reading one runs no code from it.

This is a file format, so every key is written out here: renaming a field elsewhere must not change it.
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
from typing import IO, TYPE_CHECKING, Any

import numpy as np

import jaxglmm
from jaxglmm import limits
from jaxglmm.covariance.base import Structure
from jaxglmm.design.arrays import Design
from jaxglmm.estimation.coordinates import Estimates
from jaxglmm.estimation.layout import Layout
from jaxglmm.estimation.options import Options
from jaxglmm.estimation.solution import Iteration, Solution
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.storage.design import Plain, from_plain, to_plain

if TYPE_CHECKING:
    from jaxglmm.results.fit import Fit

Arrays = dict[str, np.ndarray]

_FORMAT, _VERSION = "jaxglmm fit", 1
_DOCUMENT = "fit.json"
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError)
_BROKEN_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError, TokenError)


def save(fit: "Fit", path: str | os.PathLike[str]) -> None:
    """Write the fit and its data's arrays for `jaxglmm.load`. Only a whole file replaces an old one."""
    model, arrays = to_plain(fit._design, fit._encoder)
    arrays |= _solution_arrays(fit._solution)
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": jaxglmm.__version__,
        "model": model,
        "options": _options_to_plain(fit._options),
        "solution": _solution_to_plain(fit._solution),
    }
    text = json.dumps(document, default=lambda number: number.item()).encode()
    with _replacing(Path(path)) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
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
) -> "Fit":
    """Read a fit that `Fit.save` wrote.

    A file holds no code, so pass your own families and covariance structures back in, by their names.
    A family may also go by the name of its response.
    """
    from jaxglmm.results.fit import Fit

    for argument, given in (("families", families), ("structures", structures)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{argument}= takes a dict by name, not {type(given).__name__}.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path)
        with _reporting_damage(path), zipfile.ZipFile(file) as archive:
            document, arrays = _read_archive(archive, path)
            design, encoder = from_plain(document["model"], arrays, families, structures)
            solution = _solution_from_plain(document["solution"], arrays, design)
            return Fit(design, encoder, _options_from_plain(document["options"]), solution)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    path = path.resolve()  # write through a link, and do not replace it
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot save to {str(path)!r}: give the name of a file in a folder that exists.")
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
    if any(own.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for own in archive.infolist()):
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
    return document, {own.filename.removesuffix(".npy"): _read_array(archive, own) for own in members}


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


def _options_to_plain(options: Options) -> Plain:
    """The memory limit belongs to a machine and not to a fit, so it is left out."""
    return {
        "method": options.method,
        "reml": options.reml,
        "standard_errors": options.standard_errors,
        "accelerate": options.accelerate,
        "max_iterations": options.max_iterations,
        "tolerance": options.tolerance,
        "variance_correction": options.variance_correction,
        "seed": options.seed,
    }


def _options_from_plain(plain: Plain) -> Options:
    return Options(
        method=plain["method"],
        reml=plain["reml"],
        standard_errors=plain["standard_errors"],
        accelerate=plain["accelerate"],
        max_iterations=plain["max_iterations"],
        tolerance=plain["tolerance"],
        variance_correction=plain["variance_correction"],
        seed=plain["seed"],
    )


def _solution_to_plain(solution: Solution) -> Plain:
    return {
        "loglik_method": solution.loglik_method,
        "failure": solution.failure,
        "boundaries": list(solution.boundaries),
        "cautions": list(solution.cautions),
        "advice": solution.advice,
        "details": dict(solution.details),
        "stages": [iteration.stage for iteration in solution.history],
    }


def _solution_arrays(solution: Solution) -> Arrays:
    """Every estimated number, since JSON has no NaN or infinity."""
    estimates = solution.estimates
    arrays = {
        "theta": estimates.theta,
        "error_scales": estimates.error_scales,
        "eta_scales": estimates.eta_scales,
        "covariance": solution.covariance,
        "flat": solution.flat,
        "loglik": solution.loglik,
        "expansion_size": solution.expansion_size,
        "history_loglik": [iteration.loglik for iteration in solution.history],
        "history_distance": [iteration.distance for iteration in solution.history],
    }
    for group, basis in enumerate(estimates.group_bases):
        arrays[f"basis_{group}"] = basis
        arrays[f"effects_{group}"] = solution.effects[group]
        arrays[f"effect_covariances_{group}"] = solution.effect_covariances[group]
    return {name: np.asarray(values, dtype=float) for name, values in arrays.items()}


def _solution_from_plain(plain: Plain, arrays: Arrays, design: Design) -> Solution:
    def array(name: str, *shape: int) -> np.ndarray:
        if arrays[name].shape != shape:
            raise ValueError(f"the array {name} has the shape {arrays[name].shape}, not {shape}")
        return arrays[name].astype(float)

    size, n_responses, stages = Layout(design).size, len(design.responses), list(map(str, plain["stages"]))
    groups = [(g, len(group.levels), len(group.dimensions)) for g, group in enumerate(design.groups)]
    steps = (array(name, len(stages)).tolist() for name in ("history_loglik", "history_distance"))
    return Solution(
        estimates=Estimates(
            theta=array("theta", size),
            group_bases=tuple(array(f"basis_{g}", k, k) for g, _, k in groups),
            error_scales=tuple(array("error_scales", n_responses).tolist()),
            eta_scales=tuple(array("eta_scales", n_responses).tolist()),
        ),
        covariance=array("covariance", size, size),
        flat=array("flat", size, arrays["flat"].shape[1]),
        loglik=float(array("loglik")),
        loglik_method=str(plain["loglik_method"]),
        effects=tuple(array(f"effects_{g}", levels, k) for g, levels, k in groups),
        effect_covariances=tuple(array(f"effect_covariances_{g}", levels, k, k) for g, levels, k in groups),
        failure=str(plain["failure"]),
        boundaries=tuple(map(str, plain["boundaries"])),
        cautions=tuple(map(str, plain["cautions"])),
        advice=str(plain["advice"]),
        expansion_size=float(array("expansion_size")),
        details=dict(plain["details"]),
        history=tuple(map(Iteration, stages, *steps)),
    )
