"""The latest estimates of a fit under way, from which the same call can go on."""

import hashlib
import json
import os
from pathlib import Path

import numpy as np

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.layout import Layout
from jaxglmm.storage.archive import replacing

_FORMAT = "jaxglmm iterations 1"


class Checkpoint:
    """It is only a start, so data that differ slightly could not change the answer."""

    def __init__(self, path: str | os.PathLike[str], design: Design) -> None:
        if not isinstance(path, str | os.PathLike) or not Path(path).parent.is_dir() or Path(path).is_dir():
            raise InputError(f"The checkpoint {str(path)!r} must be a file in a folder that exists.")
        responses = [
            (own.name, own.family.name, own.family.link, own.predictors.X.names, own.n_rows)
            for own in design.responses
        ]
        groups = [(own.name, own.structure.name, own.dimensions, len(own.levels)) for own in design.groups]
        self.path, self.size = Path(path), Layout(design).size
        self.model = hashlib.sha256(repr((responses, groups, self.size)).encode()).hexdigest()

    def read(self) -> tuple[Estimates, str] | None:
        """The estimates and the method that had reached them, if there is a file."""
        if not self.path.exists():
            return None
        try:
            plain = json.loads(self.path.read_bytes())
            is_ours, stage = (plain["format"], plain["model"]) == (_FORMAT, self.model), str(plain["stage"])
            theta, bases = (
                np.array(plain["theta"], float),
                tuple(np.array(own, float) for own in plain["group_bases"]),
            )
            estimates = Estimates(
                theta, bases, *(tuple(map(float, plain[key])) for key in ("error_scales", "eta_scales"))
            )
        except (ValueError, TypeError, KeyError, RecursionError):
            is_ours = False
        if not is_ours or len(theta) != self.size:
            raise InputError(
                f"{str(self.path)!r} is not a checkpoint of this model and data. Use another path, or delete "
                "the file to start afresh."
            )
        return estimates, stage

    def write(self, estimates: Estimates, stage: str) -> None:
        plain = {"format": _FORMAT, "model": self.model, "stage": stage, **vars(estimates)}
        with replacing(self.path) as file:
            file.write(json.dumps(plain, default=np.ndarray.tolist).encode())
