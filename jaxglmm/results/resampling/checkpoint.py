"""Finished replicates on disk: a line of JSON that identifies the run, then a line for each replicate."""

import hashlib
import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.results.resampling.replicate import Job, Replicate
from jaxglmm.storage.paths import path_to_write

_FORMAT = "jaxglmm replicates 1"


class ReplicateLog:
    def __init__(self, path: str | os.PathLike, job: Job, observed: Iterable[float]) -> None:
        self.path, fit = path_to_write(path, "checkpoint="), job.fit
        self._header: dict[str, Any] = {
            "format": _FORMAT,
            "scheme or seed": job.scheme.identity,
            "model or data set": _digest(fit.design),
            "method": [fit.options.method, fit.options.reml],
            "statistic": list(job.names),
            "estimates": [fit.solution.loglik, *observed],
        }

    def resume(self) -> list[Replicate]:
        """What earlier runs finished. Starts the file if there is none."""
        content = self.path.read_bytes() if self.path.exists() else b""
        if not content:
            self.record([self._header])
            return []
        whole, _, torn = content.rpartition(b"\n")
        try:
            header, *rows = map(json.loads, whole.split(b"\n"))
            replicates = [Replicate(int(n), [float(v) for v in values], str(why)) for n, values, why in rows]
            size = len(header["statistic"])
            is_sound = header["format"] == _FORMAT and all(
                replicate.failure or len(replicate.values) == size for replicate in replicates
            )
            difference = self._difference(header)
        except (ValueError, TypeError, KeyError, RecursionError):
            is_sound = False
        if not is_sound:
            raise InputError(
                f"{str(self.path)!r} is not a checkpoint that this version can read. Use another path."
            )
        if difference:
            raise InputError(
                f"The checkpoint {str(self.path)!r} belongs to a different {difference}. "
                "Use another path, or delete the file to start afresh."
            )
        if torn:  # the last run was killed in the middle of a line
            os.truncate(self.path, len(whole) + 1)
        return replicates

    def record(self, lines: Iterable[Any]) -> None:
        with self.path.open("ab") as file:
            file.write("".join(json.dumps(line) + "\n" for line in lines).encode())

    def _difference(self, header: dict[str, Any]) -> str:
        for key, expected in self._header.items():
            if key != "estimates" and header[key] != expected:
                return key
        # The same fit on another machine differs in its last digits.
        same = np.allclose(header["estimates"], self._header["estimates"], rtol=1e-6, atol=0, equal_nan=True)
        return "" if same else "fit or statistic"


def _digest(design: Design) -> str:
    digest = hashlib.sha256(repr([(group.name, group.structure.name) for group in design.groups]).encode())
    for response in design.responses:
        predictors = response.predictors
        digest.update(repr((response.family.name, response.family.link, predictors.X.names)).encode())
        levels = [membership.levels for membership in predictors.memberships.values()]
        for array in (response.y, response.weights, *levels):
            digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
