"""Starting from an earlier fit, of the same model or of one that shares some of its parameters."""

from dataclasses import replace

import numpy as np

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.marginal.coordinates import Coordinates, Estimates
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.exceptions import InputError

_OTHER_UNITS = 100


def borrow(design: Design, earlier_design: Design, earlier: Estimates) -> Estimates:
    """The usual start, with the earlier values wherever a block of parameters means the same."""
    guess = Coordinates(design, None).origin
    theta, bases, scales = guess.theta.copy(), list(guess.group_bases), list(guess.error_scales)
    own_blocks, earlier_blocks = _blocks(design), _blocks(earlier_design)
    shared = own_blocks.keys() & earlier_blocks.keys()
    if not shared:
        raise InputError("start= is a fit that shares no fixed effects, family or group with this model.")
    # Estimates from data in other units would be a bad start, and their bases would misjudge a boundary.
    ratio = max(guess.eta_scales) / max(earlier.eta_scales)
    for key in shared if 1 / _OTHER_UNITS < ratio < _OTHER_UNITS else ():
        (part, index), (earlier_part, earlier_index) = own_blocks[key], earlier_blocks[key]
        if key[0] == "group" and not _are_alike(bases[index], earlier.group_bases[earlier_index]):
            continue
        theta[part] = earlier.theta[earlier_part]
        if key[0] == "group":
            bases[index] = earlier.group_bases[earlier_index]
        elif key[0] == "errors":
            scales[index] = earlier.error_scales[earlier_index]
    return replace(guess, theta=theta, group_bases=tuple(bases), error_scales=tuple(scales))


def _are_alike(basis: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.all(np.abs(np.log(np.diag(basis) / np.diag(other))) < np.log(_OTHER_UNITS)))


def _blocks(design: Design) -> dict[tuple, tuple[slice, int]]:
    """Each block's place in theta and its owner's number, by all that gives it its meaning."""
    layout = Layout(design)
    blocks: dict[tuple, tuple[slice, int]] = {}
    for index, (response, own) in enumerate(zip(design.responses, layout.responses, strict=True)):
        blocks |= {key: (part, index) for key, part in _response_blocks(response, own).items()}
    for index, (group, part) in enumerate(zip(design.groups, layout.groups, strict=True)):
        blocks["group", group.name, group.dimensions, group.structure] = part, index
    return blocks


def _response_blocks(response: ResponseArrays, layout: ResponseLayout) -> dict[tuple, slice]:
    name, family, predictors = response.name, response.family, response.predictors
    blocks: dict[tuple, slice] = {("beta", name, family.link, predictors.X.names): layout.beta}
    for parameter in family.parameters:
        formula = predictors.parameter_designs.get(parameter.name)
        blocks["family", name, family.name, parameter, formula and formula.names] = layout.family[
            parameter.name
        ]
    if response.errors:
        blocks["errors", name, response.errors.structure, response.errors.visit_labels] = layout.errors
    return blocks
