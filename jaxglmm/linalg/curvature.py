"""Newton steps from an information matrix that may be indefinite, singular or lopsided.

This is small dense algebra on the parameters, in NumPy on the host and in JAX inside a trace.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxglmm import tolerances
from jaxglmm.linalg.tracing import namespace

_SADDLE = -1e-4  # scaled: a curvature that differences of the score cannot give by error
_FLAT_IN_UNITS = 0.1  # information per squared unit: strongly correlated estimates have more


class Curvature(NamedTuple):
    """Minus a score's Jacobian, along the axes of its symmetric part with the diagonal scaled to one."""

    values: Any  # ascending
    directions: Any  # (parameters, axes)
    skew: Any  # among the axes; a score that is no gradient has a skew part

    @staticmethod
    def of(information: Any, units: Any, free: np.ndarray | None = None) -> "Curvature":
        """Among the `free` parameters. One with under a unit of information is not scaled up."""
        xp = namespace(information)
        basis = xp.diag(1 / xp.maximum(xp.sqrt(xp.abs(xp.diag(information))), 1 / units))
        return Curvature.within(information, basis if free is None else basis[:, free])

    @staticmethod
    def within(information: Any, basis: Any) -> "Curvature":
        """Within the span of some directions, which count as orthonormal."""
        scaled = basis.T @ information @ basis
        values, vectors = namespace(scaled).linalg.eigh(0.5 * (scaled + scaled.T))
        return Curvature(values, basis @ vectors, 0.5 * vectors.T @ (scaled - scaled.T) @ vectors)

    def among(self, axes: np.ndarray) -> "Curvature":
        return Curvature(self.values[axes], self.directions[:, axes], self.skew[np.ix_(axes, axes)])

    @property
    def sizes(self) -> Any:
        """The values with negative curvature counted as positive, so that every step leads uphill."""
        xp = namespace(self.values)
        return xp.maximum(xp.abs(self.values), tolerances.ROUNDING)

    @property
    def axes(self) -> Any:
        """Independent directions, each one standard error long."""
        return self.directions / self.sizes**0.5

    @property
    def inverse_axes(self) -> Any:
        """The inverse of `axes`, if no parameter is held. Elimination fails if scales differ by 1e16."""
        scales = namespace(self.values).linalg.norm(self.directions, axis=1, keepdims=True)
        return (self.directions / scales / scales * self.sizes**0.5).T

    @property
    def is_saddle(self) -> Any:
        return self.values < _SADDLE

    def is_flat(self, units: Any, is_location: Any, score: Any) -> Any:
        """Which axes the data do not determine.

        Their information is slight beside that of other axes, and also against a plausible change. A score
        that is not quite zero bends a flat ridge by about its own size. Coefficients alone are never flat,
        since X has full rank: they are only weakly known, or separated.
        """
        xp = namespace(self.values)
        length = xp.max(xp.abs(self.directions) / units[:, None], axis=0, initial=0.0)
        slight = _FLAT_IN_UNITS + xp.linalg.norm(score * units) / _FLAT_IN_UNITS
        is_slight = xp.abs(self.values) < xp.minimum(tolerances.FLAT, slight * length**2)
        return is_slight & self.moves_more_than(is_location, units)

    def moves_more_than(self, parameters: Any, units: Any) -> Any:
        """Which axes move some parameter beyond these."""
        xp = namespace(self.values)
        moves = xp.abs(self.directions) / units[:, None]
        is_involved = moves > tolerances.INVOLVED * xp.max(moves, axis=0, initial=0.0)
        return (is_involved & ~parameters[:, None]).any(0)

    def distance(self, score: Any, is_held: Any = False) -> Any:
        """To the score's root, in standard errors."""
        xp = namespace(self.values)
        return xp.linalg.norm(xp.where(is_held, 0.0, score @ self.axes))

    def uphill(self, score: Any, is_held: Any = False) -> Any:
        """Newton's step, with some axes held fixed."""
        return self._solve(self.sizes, is_held, score)

    def inverse(self, is_held: Any) -> Any:
        """The matrix's own inverse, with some axes held fixed."""
        return self._solve(self.values, is_held, np.eye(len(self.directions)))

    def off_saddle(self, axis: int, score: Any) -> Any:
        """One standard error along an axis, to the side that the score favours."""
        step = self.axes[:, axis]
        return step * namespace(step).where(step @ score < 0, -1.0, 1.0)

    def is_stable(self, jacobian: np.ndarray) -> bool:
        """Whether EM would settle at a root with this Jacobian. For a true gradient that means a maximum."""
        rates = np.linalg.eigvals(self.axes.T @ jacobian @ self.axes).real
        return bool(np.all(rates > tolerances.WEAK_CURVATURE))

    def _solve(self, values: Any, is_held: Any, right: Any) -> Any:
        xp = namespace(values)
        scales = xp.where(is_held, 0.0, self.sizes**-0.5)
        diagonal = xp.where(is_held, 1.0, values / self.sizes)
        axes = self.directions * scales
        matrix = xp.diag(diagonal) + scales[:, None] * self.skew * scales
        return axes @ xp.linalg.solve(matrix, axes.T @ right)
