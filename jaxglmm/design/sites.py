"""A group whose levels are correlated by distance."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.covariance.spatial import Spatial
from jaxglmm.design.arrays import ABSENT, Membership
from jaxglmm.design.raw_arrays import empty_membership
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.prior import LevelPrior
from jaxglmm.messages import show, show_some
from jaxglmm.tables.labels import find, tidy


class SpatialLevels(LevelPrior):
    """To the kernels they are one level, with a dimension for each site and a `Spatial` structure."""

    takes_new_levels = False

    def __init__(self, sites: pd.Index) -> None:
        self.sites = sites

    def labels(self, levels: pd.Index) -> pd.Index:
        return self.sites

    def encode(self, membership: Membership) -> Membership:
        one = empty_membership("correlated by distance", len(membership.levels), 1, len(self.sites))
        rows, roles = np.nonzero(membership.levels != ABSENT)
        one.levels[rows] = 0
        np.add.at(one.values[:, 0], (rows, membership.levels[rows, roles]), membership.values[rows, roles, 0])
        targets = None if membership.targets is None else np.repeat(membership.targets, len(self.sites))
        return Membership(one.levels, one.values, targets)

    def decode(self, effects: np.ndarray, dimensions: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...]]:
        return effects.T, ("effect",)

    def saved(self) -> dict[str, Any]:
        return {"sites": self.sites}


def read_sites(name: str, structure: Spatial) -> tuple[pd.Index, np.ndarray]:
    """The labels and their coordinates."""
    where, places = f"level_covariance[{name!r}]", structure.places
    if not isinstance(places, pd.DataFrame | pd.Series):
        raise InputError(
            f"{where} needs the levels' coordinates: give {structure.name}() a DataFrame with a row for each "
            "level, such as data.groupby('site')[['x', 'y']].first()."
        )
    if len(places) > limits.MAX_DIMENSIONS:
        raise InputError(f"{where} has {len(places):,} places, and the limit is {limits.MAX_DIMENSIONS}.")
    if places.index.has_duplicates:
        raise InputError(f"{where} has two rows for {show(places.index[places.index.duplicated()][0])}.")
    coordinates = pd.DataFrame(places).apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if not (is_known := np.isfinite(coordinates).all(1)).all():
        raise InputError(
            f"{where} needs finite numbers, but lacks them for {show_some(places.index[~is_known])}."
        )
    return places.index if isinstance(places.index, pd.MultiIndex) else tidy(places.index), coordinates


def places_among(name: str, labels: pd.Index, sites: Any) -> np.ndarray:
    places = find(labels, sites, f"level_covariance[{name!r}]")
    if (places < 0).any():
        raise InputError(
            f"level_covariance[{name!r}] has no coordinates for {show_some(labels[places < 0])}. Add them "
            "and fit again: a place without rows gets an effect too."
        )
    return places
