"""A few of a response's rows without effects, on which many coefficients can be tried by values alone."""

from dataclasses import replace
from math import prod

import jax
import numpy as np

from jaxglmm.families.by_row import FamilyRows, logliks_at
from jaxglmm.posterior.conditional import PackedRows

_EXTREMES = 2  # at each end of y: they decide whether a support holds


def sample_of(rows: PackedRows, size: int, wanted: np.ndarray | None = None) -> PackedRows:
    """At most this many real rows: the `wanted` ones, the extremes of y, and others at random."""
    real = np.flatnonzero(rows.weights)
    by_y = real[np.argsort(np.reshape(rows.y, (len(rows.y), -1))[real].sum(1))]
    first = [*([] if wanted is None else [wanted]), by_y[:_EXTREMES], by_y[-_EXTREMES:]]
    order = np.concatenate([*first, np.random.default_rng(0).choice(real, min(size, len(real)), False)])
    chosen = order[np.sort(np.unique(order, return_index=True)[1])][:size]
    return jax.tree.map(lambda array: array[chosen], replace(rows, stand_ins=None))


def blocks_of(rows: PackedRows) -> dict[str, tuple[slice, np.ndarray | None]]:
    """Where the coefficients of "eta" and of each parameter lie, and their model matrix if they have one."""
    blocks: dict = {"eta": (slice(0, end := rows.X.shape[1]), rows.X)}
    for parameter in rows.family.parameters:
        design = rows.parameter_designs.get(parameter.name)
        size = prod(parameter.raw_shape) if design is None else design.shape[1]
        blocks[parameter.name] = slice(end, end := end + size), design
    return blocks


def family_rows(rows: PackedRows, points: np.ndarray) -> FamilyRows:
    """All the rows at the first point, then at the second, and so on."""
    offsets, raw = {"eta": rows.offset, **rows.parameter_offsets}, {}
    for name, (part, design) in blocks_of(rows).items():
        if design is None:
            shape = rows.family.parameter(name).raw_shape
            raw[name] = points[:, part].repeat(len(rows.y), axis=0).reshape(-1, *shape)
        else:
            raw[name] = (points[:, part] @ design.T + np.asarray(offsets.get(name, 0.0))).ravel()
    with np.errstate(all="ignore"):
        values = {each.name: each.constrain(raw[each.name], np) for each in rows.family.parameters}
    y, columns = jax.tree.map(lambda array: np.concatenate([array] * len(points)), (rows.y, rows.columns))
    return FamilyRows(y, raw["eta"], columns | values)


def logliks(rows: PackedRows, points: np.ndarray) -> np.ndarray:
    """At each point; -inf if a row has no finite likelihood there."""
    each = family_rows(rows, points)
    by_row = logliks_at(rows.family, each, each.eta[:, None]).reshape(len(points), -1)
    with np.errstate(all="ignore"):
        return np.nan_to_num(by_row @ np.asarray(rows.weights), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
