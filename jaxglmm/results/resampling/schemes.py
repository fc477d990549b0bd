"""How each replicate's data are made. A replicate depends only on its number, never on who runs it."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ABSENT, Design, ResponseArrays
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
        return simulate_design(
            fit, np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[number]))
        )


@dataclass(frozen=True)
class Deletion:
    """The data without the rows of one level. They get a weight of zero, so that no shape changes."""

    levels: pd.Index
    members: tuple[np.ndarray, ...]  # each response's (rows, roles) places in `levels`, or ABSENT

    @property
    def identity(self) -> str:
        digest = hashlib.sha256(b"".join(places.astype(np.int64).tobytes() for places in self.members))
        return f"jackknife {digest.hexdigest()}"

    @property
    def overlaps(self) -> bool:
        """Whether some row belongs to several levels."""
        return any(
            ((places != ABSENT) & (places != places.max(1, keepdims=True))).any() for places in self.members
        )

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


def deletion(fit: Record, by: str) -> Deletion:
    """By a group of the model, or else by a column. A response that has neither keeps all its rows."""
    responses, group = fit.design.responses, {group.name: group for group in fit.design.groups}.get(by)
    members = [np.full((len(response.y), 1), ABSENT) for response in responses]
    if group is not None:
        levels = group.levels
        for index, response in enumerate(responses):
            if membership := response.predictors.memberships.get(by):
                members[index] = membership.levels
    else:
        columns = _columns(fit, by)
        codes, levels = pd.factorize(pd.concat(columns.values()))
        parts = np.split(codes, np.cumsum([len(column) for column in columns.values()])[:-1])
        for index, part in zip(columns, parts, strict=True):
            members[index] = part[:, None]
    used = np.setdiff1d(
        np.concatenate([codes.ravel() for codes in members]), [ABSENT]
    )  # a pedigree has others
    if len(used) < 2:
        raise InputError(f"A jackknife needs two or more levels of {by!r}, but the data have {len(used)}.")
    places = tuple(np.where(codes == ABSENT, ABSENT, np.searchsorted(used, codes)) for codes in members)
    levels = levels[used]
    return Deletion(levels if isinstance(levels, pd.MultiIndex) else levels.rename(by), places)


def _columns(fit: Record, name: str) -> dict[int, pd.Series]:
    """The column in each response that has it, by the response's place."""
    columns, reason = {}, ""
    for index, response in enumerate(fit.design.responses):
        try:
            columns[index] = fit.encoder.column(response.name, name)
        except InputError as error:
            reason = str(error)
    if not columns:
        groups = [group.name for group in fit.design.groups]
        raise InputError(f"{name!r} is none of the model's groups, {groups}. {reason}")
    for column in columns.values():
        if column.isna().any():
            raise InputError(
                f"The column {name!r} is missing in row {column.index[column.isna()][0]!r}, so it cannot "
                "be deleted. Fill it in, or drop the row and fit again."
            )
    return columns


def _require_estimable(whole: ResponseArrays, rest: ResponseArrays) -> None:
    """A coefficient with no rows behind it would stay at its start, and pass for a precise estimate."""
    kept = rest.weights > 0
    if kept.all():
        return
    if not kept.any():
        raise InputError(f"no row of {rest.name!r} is left")
    for matrix in (whole.predictors.X, *whole.predictors.parameter_designs.values()):
        pivots = np.abs(np.diag(np.linalg.qr(matrix.values * kept[:, None], mode="r")))
        lost = pivots <= 1e-12 * np.linalg.norm(matrix.values, axis=0)
        if lost.any():
            raise InputError(f"the remaining rows do not determine {matrix.names[lost.argmax()]!r}")
