"""How each replicate's data are made. A replicate depends only on its number, never on who runs it."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.results.prediction.simulation import simulate_design
from jaxglmm.results.record import Record


@dataclass(frozen=True)
class Simulation:
    """New effects and outcomes from the fitted model."""

    seed: int

    @property
    def identity(self) -> str:
        return f"bootstrap with seed {self.seed}"

    def template(self, fit: Record) -> Design:
        """A design with the rows of every replicate: weighted rows are expanded, to be drawn one by one."""
        return self.design(fit, 0)

    def design(self, fit: Record, number: int) -> Design:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[number]))
        return simulate_design(fit, rng)


@dataclass(frozen=True)
class Deletion:
    """The data without the rows of one level. They get a weight of zero, so that no shape changes."""

    levels: pd.Index
    members: tuple[np.ndarray, ...]  # each response's (rows, roles) places in `levels`, or ABSENT

    @property
    def identity(self) -> str:
        digest = hashlib.sha256(b"".join(places.astype(np.int64).tobytes() for places in self.members))
        return f"jackknife {digest.hexdigest()}"

    def template(self, fit: Record) -> Design:
        return fit.design

    def design(self, fit: Record, number: int) -> Design:
        responses = tuple(
            replace(response, weights=np.where((members == number).any(1), 0.0, response.weights))
            for response, members in zip(fit.design.responses, self.members, strict=True)
        )
        for whole, rest in zip(fit.design.responses, responses, strict=True):
            _require_estimable(whole, rest)
        return replace(fit.design, responses=responses)


Scheme = Simulation | Deletion


def _require_estimable(whole: ResponseArrays, rest: ResponseArrays) -> None:
    """A coefficient with no rows behind it would stay at its start, and pass for a precise estimate."""
    kept = rest.weights > 0
    if kept.all():
        return
    if not kept.any():
        raise InputError(f"no row of {rest.name!r} is left")
    for matrix in (whole.predictors.X, *whole.predictors.parameter_designs.values()):
        pivots = np.abs(np.diag(matrix.triangle(kept)))
        lost = pivots <= 1e-12 * np.linalg.norm(matrix.triangle(np.ones(len(kept))), axis=0)
        if lost.any():
            raise InputError(f"the remaining rows do not determine {matrix.names[lost.argmax()]!r}")
