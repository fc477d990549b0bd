"""Separation: coefficients that only perfectly predicted rows have anything to say about."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxglmm import tolerances
from jaxglmm.families.base import Family
from jaxglmm.linalg.tracing import namespace
from jaxglmm.marginal.problem import Point, Problem
from jaxglmm.posterior.conditional import Conditional, Expectation
from jaxglmm.posterior.lines import Lines
from jaxglmm.posterior.mode import Mode

_SPENT_PULL = 1e-4, 0.1  # its least and most


def spent_pull(tolerance: Any) -> Any:
    """The total pull of the perfectly predicted rows, in a fit that stops at this tolerance."""
    return namespace(tolerance).clip(10 * tolerance**2, *_SPENT_PULL)


def row_pulls(
    conditional: Conditional, expectation: Expectation, mode: Mode, units: Sequence[Any]
) -> list[Any]:
    """Each response's rows' pulls on eta: |d1| + |d2| at weight one. Separation takes them to zero."""
    xp, pulls = namespace(mode.weights), []
    responses = conditional.by_response(expectation.offset, mode.weights)
    for (rows, d1, d2), unit in zip(responses, units, strict=False):  # of the responses alone
        if lines := rows.lines:
            lines = Lines(xp.asarray(lines.scales))
            d1, d2 = lines.gradient(xp.asarray(d1))[:, 0], lines.hessian(xp.asarray(d2))[:, 0, 0]
            d1, d2 = d1 / lines.scales[0], d2 / lines.scales[0] ** 2
        unit, d1, d2 = xp.maximum(unit, 1.0), xp.abs(xp.asarray(d1)), xp.abs(xp.asarray(d2))
        pulls.append((unit * d1 + unit**2 * d2) / xp.where(xp.asarray(rows.weights) > 0, rows.weights, 1.0))
    return pulls


def separated_columns(X: Any, pull: Any, spent: Any, family: Family) -> Any:
    """The columns that the rows with any pull left on eta do not determine."""
    return _undetermined_columns(_active_triangle(X, pull, spent, family))[: X.shape[1]]


def separated_at(problem: Problem, point: Point, index: int, spent: float) -> np.ndarray:
    """The same for one response of a fit, whose rows may lie on several devices."""
    parts, evaluation, triangles = problem.parts, point.evaluation, []
    response = (parts.design or problem.design).responses[index]
    X = response.predictors.X.dense()
    devices = parts.apart(
        (evaluation.conditional, evaluation.posterior.expectation, problem.laplace(point).mode)
    )
    blocks = [X[rows[index]] for rows in parts.rows] or [X]
    for (conditional, expectation, mode), block in zip(devices, blocks, strict=True):
        pull = row_pulls(conditional, expectation, mode, problem.coordinates.origin.eta_scales)[index]
        triangles.append(_active_triangle(block, pull[: len(block)], spent, response.family))
    return _undetermined_columns(np.vstack(parts.everywhere(triangles)))[: X.shape[1]]


def _active_triangle(X: Any, pull: Any, spent: Any, family: Family) -> Any:
    """The QR triangle of the rows that still pull. Those of several devices can be stacked."""
    xp = namespace(X, pull)
    ascending = xp.sort(pull)
    is_active = pull > xp.max(xp.where(xp.cumsum(ascending) < spent, ascending, 0.0), initial=0.0)
    columns = xp.column_stack([X, xp.ones(len(X))]) if family.outcome == "ordinal" else X  # thresholds
    return xp.linalg.qr(xp.where(is_active[:, None], columns, 0.0), mode="r")


def _undetermined_columns(triangle: Any) -> Any:
    """The test is of rank, so no origin or unit of a column can sway it."""
    xp = namespace(triangle)
    lengths = xp.linalg.norm(triangle, axis=0)
    _, sizes, directions = xp.linalg.svd(triangle / xp.where(lengths > 0, lengths, np.inf))
    is_null = xp.pad(sizes, (0, len(directions) - len(sizes))) < tolerances.ROUNDING
    return is_null @ directions**2 > tolerances.UNDETERMINED**2
