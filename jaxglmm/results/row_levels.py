"""The fitted rows by the levels of a group of the model, or else of a column."""

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ABSENT
from jaxglmm.exceptions import InputError
from jaxglmm.results.record import Record


def levels_of_rows(fit: Record, by: str, purpose: str) -> tuple[pd.Index, tuple[np.ndarray, ...]]:
    """The levels, and each response's (rows, roles) places among them, or ABSENT."""
    fit.design.require_whole(purpose.lower())
    responses, group = fit.design.responses, {group.name: group for group in fit.design.groups}.get(by)
    members = [np.full((len(response.y), 1), ABSENT) for response in responses]
    if group is not None and group.labels is group.levels:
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
    # Some levels have no rows, such as a pedigree's ancestors.
    used = np.setdiff1d(np.concatenate([codes.ravel() for codes in members]), [ABSENT])
    if len(used) < 2:
        raise InputError(f"{purpose} needs two or more levels of {by!r}, but the data have {len(used)}.")
    places = tuple(np.where(codes == ABSENT, ABSENT, np.searchsorted(used, codes)) for codes in members)
    levels = levels[used]
    return levels if isinstance(levels, pd.MultiIndex) else levels.rename(by), places


def levels_overlap(members: tuple[np.ndarray, ...]) -> bool:
    """Whether some row belongs to several levels."""
    return any(((places != ABSENT) & (places != places.max(1, keepdims=True))).any() for places in members)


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
                f"The column {name!r} is missing in row {column.index[column.isna()][0]!r}, so that row "
                "belongs nowhere. Fill it in, or drop the row and fit again."
            )
    return columns
