"""The latest estimates of a fit under way, from which the same call can go on."""

import hashlib
import json
import os
from collections.abc import Iterator

import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.layout import Layout
from jaxglmm.storage.archive import replacing
from jaxglmm.storage.paths import path_to_write

_FORMAT = "jaxglmm iterations 1"


class Checkpoint:
    """The file of another fit is refused, since going on would overwrite that fit's progress."""

    def __init__(self, path: str | os.PathLike[str], design: Design, sums: np.ndarray) -> None:
        """`sums` is `data_sums` of all rows, of which the design may hold only some."""
        self.path, (self.sums, self.sizes) = path_to_write(path, "checkpoint="), sums
        responses = [
            (arrays.name, arrays.family.name, arrays.family.link, arrays.predictors.X.names, arrays.n_rows)
            for arrays in design.responses
        ]
        groups = [(g.name, g.structure.name, g.dimensions, len(g.levels)) for g in design.groups]
        self.size = Layout(design).size
        self.model = hashlib.sha256(repr((responses, groups, self.size)).encode()).hexdigest()

    def read(self) -> tuple[Estimates, str] | None:
        """The estimates and the method that had reached them, if there is a file."""
        if not self.path.exists():
            return None
        try:
            plain = json.loads(self.path.read_bytes())
            is_ours, stage = (plain["format"], plain["model"]) == (_FORMAT, self.model), str(plain["stage"])
            sums = np.array(plain.get("data_sums", self.sums), float)  # older files have none
            allowed = tolerances.ROUNDING * self.sizes  # another machine or order of rows changes a sum less
            is_ours &= sums.shape == self.sums.shape and all(abs(sums - self.sums) <= allowed)
            theta = np.array(plain["theta"], float)
            bases = tuple(np.array(basis, float) for basis in plain["group_bases"])
            scales = (tuple(map(float, plain[key])) for key in ("error_scales", "eta_scales"))
            estimates = Estimates(theta, bases, *scales)
        except (ValueError, TypeError, KeyError, RecursionError):
            is_ours = False
        if not is_ours or len(theta) != self.size:
            raise InputError(
                f"{str(self.path)!r} is not a checkpoint of this model and data. Use another path, or delete "
                "the file to start afresh."
            )
        return estimates, stage

    def write(self, estimates: Estimates, stage: str) -> None:
        plain = {"format": _FORMAT, "model": self.model, "data_sums": self.sums, "stage": stage}
        with replacing(self.path) as file:
            file.write(json.dumps(plain | vars(estimates), default=np.ndarray.tolist).encode())


def data_sums(design: Design) -> np.ndarray:
    """Sums over rows that tell data sets apart, and below them the sums of their terms' sizes.

    Unlike a hash, they add over processes and survive rounding, so a fit can go on on other machines.
    """
    sums = []
    for response in design.responses:
        y = _finite(response.y * response.observed)
        y = y.sum(1) if response.family.vector else y
        for column in map(_finite, _columns(response)):
            terms = response.weights * column
            sums += [(part.sum(), np.abs(part).sum()) for part in (terms, terms * y)]
    return np.array(sums).T


def _columns(response: ResponseArrays) -> Iterator[np.ndarray]:
    predictors = response.predictors
    yield from np.atleast_2d((response.y * response.observed).T)
    yield from (predictors.offset, *predictors.parameter_offsets.values())
    for name in sorted(predictors.columns):
        yield from np.atleast_2d(predictors.columns[name].T)
    for matrix in (predictors.X, *predictors.parameter_designs.values()):
        yield from matrix.dense().T
    for _, membership in sorted(predictors.memberships.items()):  # the cosine tells levels apart
        yield from np.einsum("ir,ird->di", np.cos(membership.levels), membership.values)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
