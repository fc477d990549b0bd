"""Starting from an earlier fit, of the same model or of one that shares some of its parameters."""

from dataclasses import replace

import numpy as np

from jaxglmm import tolerances
from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.coordinates import Coordinates, Estimates
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.marginal.problem import Problem
from jaxglmm.marginal.start.glm import Hint


def borrow(design: Design, earlier_design: Design, earlier: Estimates) -> Estimates:
    """The usual start, with the earlier values wherever a block of parameters means the same."""
    blocks, earlier_blocks = _blocks(design), _blocks(earlier_design)
    shared = blocks.keys() & earlier_blocks.keys()
    if not shared:
        raise InputError("start= is a fit that shares no fixed effects, family or group with this model.")
    known = np.full(Layout(design).size, np.nan)
    for key in shared:
        known[blocks[key][0]] = earlier.theta[earlier_blocks[key][0]]
    guess = Coordinates(design, Hint(known, is_binding=False)).origin
    theta, bases, scales = guess.theta.copy(), list(guess.group_bases), list(guess.error_scales)
    # Estimates from data in other units would be a bad start, and their bases would misjudge a boundary.
    ratio = max(guess.eta_scales) / max(earlier.eta_scales)
    for key in shared if 1 / tolerances.OTHER_UNITS < ratio < tolerances.OTHER_UNITS else ():
        (part, index), (earlier_part, earlier_index) = blocks[key], earlier_blocks[key]
        if key[0] == "group" and not _are_alike(bases[index], earlier.group_bases[earlier_index]):
            continue
        theta[part] = earlier.theta[earlier_part]
        if key[0] == "group":
            bases[index] = earlier.group_bases[earlier_index]
        elif key[0] == "errors":
            scales[index] = earlier.error_scales[earlier_index]
    return replace(guess, theta=theta, group_bases=tuple(bases), error_scales=tuple(scales))


def off_boundary(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """A warm start near theta, with no matrix singular."""
    in_matrix = problem.layout.mask(*(part for part in problem.layout.groups if part.stop - part.start > 1))
    is_zero = in_matrix & (np.abs(theta) < tolerances.ZERO_PARAMETER)
    nudged = np.where(is_zero, np.copysign(tolerances.OFF_BOUNDARY, theta), theta)
    return nudged if all(matrix.is_valid for matrix in problem.matrices(nudged)) else theta


def _are_alike(basis: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.all(np.abs(np.log(np.diag(basis) / np.diag(other))) < np.log(tolerances.OTHER_UNITS)))


def _blocks(design: Design) -> dict[tuple, tuple[slice, int]]:
    """Each block's slice of theta and its response's or group's index, keyed by all that defines it."""
    layout = Layout(design)
    blocks: dict[tuple, tuple[slice, int]] = {}
    for index, (response, parts) in enumerate(zip(design.all_rows, layout.all_rows, strict=True)):
        blocks |= {key: (part, index) for key, part in _response_blocks(response, parts).items()}
    for index, (group, part) in enumerate(zip(design.groups, layout.groups, strict=True)):
        blocks["group", group.name, group.dimensions, group.structure] = part, index
    return blocks


def _response_blocks(response: ResponseArrays, layout: ResponseLayout) -> dict[tuple, slice]:
    name, family, predictors = response.name, response.family, response.predictors
    blocks: dict[tuple, slice] = {("beta", name, family.link, predictors.X.names): layout.beta}
    for parameter in family.parameters:
        formula = predictors.parameter_designs.get(parameter.name)
        key = "family", name, family.name, parameter, formula and formula.names
        blocks[key] = layout.family[parameter.name]
    if errors := response.errors:
        blocks["errors", name, errors.structure, errors.visit_labels, errors.stratum_labels] = layout.errors
    return blocks
