"""The rows of a reference grid and their weights, where a factor may be nested in others, as in emmeans."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.exceptions import InputError


class Nest(NamedTuple):
    factor: str
    parents: list[str]


def nests_among(cells: pd.DataFrame, terms: Sequence[set[str]], shown: Collection[str]) -> list[Nest]:
    """`cells` has the combinations of the factors' levels that occur, and `terms` the factors of each term.

    A factor is nested in another if each of its levels occurs with just one of the other's. It is also
    nested if the formula has it only together with the other, as a / b does. Its labels may then mean
    different things in each parent, so it cannot be `shown` without them.
    """
    names, nests = list(cells), []
    sizes = {name: cells[name].nunique() for name in names}

    def is_only_with(inner: str, outer: str) -> bool:
        return all(outer in term for term in terms if inner in term)

    def determines(inner: str, outer: str) -> bool:
        return sizes[inner] >= sizes[outer] and len(cells[[inner, outer]].drop_duplicates()) == sizes[inner]

    for name in names:
        parents = []
        for other in (other for other in names if other != name):
            if determines(name, other):
                is_parent = sizes[name] > sizes[other] or names.index(other) < names.index(name)
            else:
                is_parent = (
                    any(name in term for term in terms)
                    and is_only_with(name, other)
                    and not (is_only_with(other, name) or determines(other, name))
                    and (name not in shown or other in shown)
                )
            parents += [other] * is_parent
        occurring = len(cells[[*parents, name]].drop_duplicates())
        if parents and occurring < len(cells[parents].drop_duplicates()) * sizes[name]:
            nests.append(Nest(name, parents))
    return nests


def weighted_rows(
    codes: dict[str, np.ndarray], cells: pd.DataFrame, nests: Sequence[Nest], shown: Collection[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The combinations of these codes that the nests allow, the last varying fastest; and their weights.

    A nested factor's levels share their parent's weight. Parents that never occur together keep their
    rows, so that a mean over them is found not to be estimable.
    """
    rows, waiting = pd.DataFrame(index=range(1)), list(nests)
    for name, levels in codes.items():
        if (size := len(rows) * len(levels)) > limits.MAX_GRID_ROWS:
            raise InputError(
                f"The factors' levels have {size:,} or more combinations, and the limit is "
                f"{limits.MAX_GRID_ROWS:,}. Choose some levels with at=."
            )
        rows = rows.loc[rows.index.repeat(len(levels))].reset_index(drop=True)
        rows[name] = np.resize(levels, len(rows))
        for nest in [nest for nest in waiting if {nest.factor, *nest.parents} <= set(rows)]:
            waiting.remove(nest)
            is_kept = _occur(rows, cells, [*nest.parents, nest.factor])
            rows = rows[is_kept if nest.factor in shown else is_kept | ~_occur(rows, cells, nest.parents)]
    if not len(rows):
        raise InputError(
            f"{nests[0].factor!r} is nested in {nests[0].parents[0]!r}, "
            "and the levels in at= never occur together."
        )
    weights = np.ones(len(rows))
    for factor, parents in nests:
        weights = weights / rows.groupby(parents)[factor].transform("nunique").to_numpy()
    return rows.reset_index(drop=True), weights


def _occur(rows: pd.DataFrame, cells: pd.DataFrame, names: list[str]) -> np.ndarray:
    return pd.MultiIndex.from_frame(rows[names]).isin(pd.MultiIndex.from_frame(cells[names]))
