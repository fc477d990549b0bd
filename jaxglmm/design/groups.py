"""Gathers the random terms of all responses into groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.covariance import registry
from jaxglmm.covariance.base import Axes, Structure
from jaxglmm.covariance.spatial import Spatial
from jaxglmm.design.arrays import Group, Membership
from jaxglmm.design.level_covariance import matched_levels, read_level_covariance
from jaxglmm.design.pools import pool_levels
from jaxglmm.design.random_terms import Placement, TermRows, dimension_names, membership, roles_of
from jaxglmm.design.raw_arrays import check_levels, sparse_membership
from jaxglmm.design.sites import SpatialLevels, places_among, read_sites
from jaxglmm.design.visits import positions_in_time
from jaxglmm.exceptions import InputError
from jaxglmm.linalg.prior import INDEPENDENT
from jaxglmm.messages import show_some
from jaxglmm.tables.columns import Column, recode
from jaxglmm.tables.labels import as_numbers
from jaxglmm.tables.look_alikes import warn_of_look_alikes


@dataclass(frozen=True)
class BuiltGroup:
    group: Group
    memberships: dict[str, Membership]  # by response
    placements: list[Placement] = field(default_factory=list)  # of each term


def formula_group(name: str, terms: Sequence[TermRows], chosen: Any, known: Any) -> BuiltGroup:
    """`chosen` is the user's structure and `known` the covariance among levels, or None."""
    dimensions = dimension_names(terms)
    _check_dimensions(name, dimensions)
    structure = _structure(name, chosen, diagonal=terms[0].term.diagonal)
    positions = np.arange(len(dimensions), dtype=float)
    places = np.arange(len(dimensions))  # of the terms' columns among the dimensions
    if structure.needs_positions:
        times = _positions(name, terms, structure, positions)
        order = np.argsort(times)
        dimensions, positions, places = tuple(dimensions[j] for j in order), times[order], np.argsort(order)
    ends = np.cumsum([len(rows.effects.names) for rows in terms])
    placements = [Placement(name, tuple(term_places.tolist())) for term_places in np.split(places, ends[:-1])]

    by_response: dict[str, list[int]] = {}
    for position, rows in enumerate(terms):
        by_response.setdefault(rows.response, []).append(position)
    roles = {response: roles_of([terms[j] for j in numbers]) for response, numbers in by_response.items()}
    levels, codes = pool_levels(name, [member for members in roles.values() for member in members.values()])
    structure = structure.bind(dimensions, positions)
    _check_observed(name, levels, structure, positions)
    prior, coordinates = INDEPENDENT, None
    if isinstance(known, Spatial):
        if len(dimensions) > 1 or chosen is not None:
            raise InputError(
                f"The levels of {name!r} are correlated by distance, so each takes one effect, as in (1 | "
                "site), and covariance= gives it no other structure."
            )
        observed, (levels, coordinates) = levels, read_sites(name, known)
        found = places_among(name, observed, levels)
    elif known is not None:
        observed, (levels, prior) = levels, read_level_covariance(name, known, None)
        levels, found = matched_levels(name, observed, levels)
    if known is not None:
        levels, codes = levels.set_names(observed.names), [recode(member, found) for member in codes]

    remaining = iter(codes)
    memberships = {
        response: membership(
            [terms[j] for j in numbers],
            [placements[j] for j in numbers],
            {role: next(remaining) for role in roles[response]},
            len(dimensions),
        )
        for response, numbers in by_response.items()
    }
    group = Group(name, levels, dimensions, structure, positions, prior)
    if coordinates is not None:
        sites = tuple(map(str, levels))
        group = Group(
            name, pd.RangeIndex(1), sites, known.bind(sites, coordinates), coordinates, SpatialLevels(levels)
        )
    return BuiltGroup(group, {key: group.prior.encode(part) for key, part in memberships.items()}, placements)


def array_group(
    name: str, parts: Mapping[str, Mapping[str, Any]], rows: Mapping[str, np.ndarray], chosen: Any, known: Any
) -> BuiltGroup:
    """`parts` holds each response's matrices by dimension, and `rows` its rows that enter the fit."""
    matrices = {dimension: matrix for part in parts.values() for dimension, matrix in part.items()}
    dimensions = tuple(matrices)
    _check_dimensions(name, dimensions)
    levels = pd.RangeIndex(matrices[dimensions[0]].shape[1])
    for part in parts.values():
        check_levels(name, part, len(levels))
    structure = _structure(name, chosen, diagonal=False)
    positions = np.arange(len(dimensions), dtype=float)
    if structure.needs_positions and (times := as_numbers(pd.Index(dimensions))) is not None:
        if len(np.unique(times)) < len(times):
            raise InputError(f"Some dimensions of the group {name!r} name the same time.")
        dimensions, positions = tuple(dimensions[j] for j in np.argsort(times)), np.sort(times)
    structure = structure.bind(dimensions, positions)
    _check_observed(name, levels, structure, positions)
    if isinstance(known, Spatial):
        raise InputError(
            f"The group {name!r} is from arrays, so its levels cannot be correlated by distance."
        )
    prior = INDEPENDENT if known is None else read_level_covariance(name, known, len(levels))[1]
    memberships = {key: sparse_membership(name, part, dimensions, rows[key]) for key, part in parts.items()}
    return BuiltGroup(Group(name, levels, dimensions, structure, positions, prior), memberships)


def _structure(name: str, chosen: Any, diagonal: bool) -> Structure:
    default = "diagonal" if diagonal else "unstructured"
    structure = registry.lookup(default if chosen is None else chosen)
    if isinstance(structure, Spatial):
        raise InputError(
            f"The structure {structure.name!r} correlates levels, not effects. Give it with their "
            f"coordinates: level_covariance={{{name!r}: jaxglmm.covariance.{structure.name}(places)}}."
        )
    if diagonal and not structure.is_diagonal:
        raise InputError(
            f"The group {name!r} is written with ||, which means diagonal, but is given the structure "
            f"{structure.name!r}. Write it with one bar."
        )
    return structure


def _positions(
    name: str, terms: Sequence[TermRows], structure: Structure, as_written: np.ndarray
) -> np.ndarray:
    """The times of a factor's levels. Numeric columns are taken in the order written, a step apart."""
    values = [
        rows.variables.predictor(variable) for rows in terms for variable in rows.term.effects.variables
    ]
    factors = [value for value in values if isinstance(value, Column)]
    if not factors:
        return as_written
    is_one_factor = len(terms) == len(factors) == 1 and len(factors[0].labels) == len(as_written)
    if not is_one_factor or terms[0].term.effects.intercept:
        raise InputError(
            f"The structure {structure.name!r} of the group {name!r} needs one effect for each visit, and no "
            "intercept. Write the term as (0 + C(visit) | g)."
        )
    return positions_in_time(factors[0], structure.name)


def _check_dimensions(name: str, dimensions: Sequence[str]) -> None:
    if len(dimensions) > limits.MAX_DIMENSIONS:
        raise InputError(
            f"The group {name!r} has {len(dimensions):,} effects for each level, and the limit is "
            f"{limits.MAX_DIMENSIONS}. For a factor with many levels, write (1 | g:factor)."
        )


def _check_observed(name: str, levels: pd.Index, structure: Structure, positions: np.ndarray) -> None:
    """One level is enough if it has more effects than their covariance has parameters, as one series has."""
    if not len(levels):
        raise InputError(f"The group {name!r} has no levels in the rows used. Remove the term.")
    size = len(positions)
    if len(levels) == 1 and len(structure.start(Axes(np.eye(size), positions))) >= size:
        raise InputError(
            f"The group {name!r} has only one level, {show_some(levels)}, in the rows used, so its variance "
            "cannot be estimated. Remove the term, hold its variance with jaxglmm.covariance.known, or give "
            "a series of effects a structure such as 'ar1'."
        )
    for labels in levels.levels if isinstance(levels, pd.MultiIndex) else [levels]:
        warn_of_look_alikes(labels, f"the group {name!r}")
