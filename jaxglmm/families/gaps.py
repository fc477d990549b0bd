"""The numbers that stand in for the missing entries of a vector outcome.

No one number is harmless to every family: a log fails at 0, and a binomial term above its trials. A mask
does not hide that, since 0 times infinity is NaN. So the family is tried on each candidate.
"""

from collections.abc import Mapping

import numpy as np

from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row, scores_by_row
from jaxglmm.families.tracing import traced

_MOST_ROWS = 1024  # with gaps, on which the family is tried
_NUDGE = 0.1  # of the starting values, unconstrained. At 0 or 1, a term may vanish


def filled(
    family: Family, y: np.ndarray, columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """y with numbers in place of NaN, and the columns with the mask, if the family takes one."""
    is_present = ~np.isnan(y)
    data = dict(columns) | ({OBSERVED: is_present.astype(float)} if family.has_mask else {})
    if is_present.all():
        return y, data
    entries = [np.sort(entry[~np.isnan(entry)]) for entry in y.T]
    entries = [entry if len(entry) else np.sort(y[is_present]) for entry in entries]
    least, middle, most = np.transpose([entry[[0, len(entry) // 2, -1]] for entry in entries])
    are_whole = (y[is_present] % 1 == 0).all()
    candidates = [np.where(is_present, y, fill) for fill in ((0.0, least) if are_whole else (middle, 0.0))]
    supported = [each for each in candidates if family.supports(each, data).all()] or candidates[:1]
    family, gaps = traced(family, y, data), np.flatnonzero(~is_present.all(1))
    gaps = gaps[:: -(-len(gaps) // _MOST_ROWS)]
    tried = [_near_start(family, each, data, gaps) for each in supported]
    failures = [np.inf if rows is None else _count_failures(family, rows) for rows in tried]
    best = int(np.argmin(failures))
    if (rows := tried[best]) is not None:
        _require_masked(family, rows, most)
    return supported[best], data


def _near_start(
    family: Family, y: np.ndarray, columns: dict[str, np.ndarray], chosen: np.ndarray
) -> FamilyRows | None:
    """None if the family's `start` fails on this y."""
    if not family.supports(y, columns).all():
        return None
    try:
        with np.errstate(all="ignore"):
            start = family.starting_values(y, columns)
    except InputError:
        return None
    values = {p.name: p.constrain(p.unconstrain(start[p.name]) + _NUDGE, np) for p in family.parameters}
    return FamilyRows.of(family, y, np.full(len(y), start["eta"] + _NUDGE), columns | values).take(chosen)


def _count_failures(family: Family, rows: FamilyRows) -> int:
    parts = [*derivatives_by_row(family, 1, rows), *scores_by_row(family, rows).values()]
    return int((~np.isfinite(np.column_stack(parts)).all(1)).sum())


def _require_masked(family: Family, rows: FamilyRows, largest: np.ndarray) -> None:
    """The log-likelihood must be the same with other numbers in the gaps, wherever it is finite."""
    is_missing = rows.values[OBSERVED] == 0
    changed = rows._replace(y=np.where(is_missing, largest + (largest == rows.y), rows.y))
    both = np.array([derivatives_by_row(family, 0, each)[0] for each in (rows, changed)])
    before, after = both[:, np.isfinite(both).all(0)]
    if np.allclose(before, after, rtol=1e-8, atol=1e-6):
        return
    fault = f"The log-likelihood of the family {family.name!r} depends on the entries of y that are missing"
    remedy = "Leave them out of every term, as in jnp.where(observed, terms, 0.0).sum()."
    if rows.y[is_missing].any():
        raise InputError(f"{fault}. {remedy}")
    warn(f"{fault}, and takes them for 0. {remedy}", DataWarning)  # which is right for a sum of counts
